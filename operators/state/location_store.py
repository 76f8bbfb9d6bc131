"""Reading and writing the state of many locations."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from oncewatch.operators.state import migrations, names
from oncewatch.operators.state.location import LOCATION_FORMAT, LocationStates
from oncewatch.operators.state.occmap_lists import OccMapLists
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.network.keys import buffers


class LocationStore:
    """The location states and OccMaps of the rules in `list_names`."""

    def __init__(self, store: Store, list_names: Mapping[str, str], timing: Timing) -> None:
        self.store, self.occmaps, self._timing = store, OccMapLists(store, list_names), timing

    def read(self, keys: pa.Array, wall: int) -> pa.Array:
        """Return the stored values, having migrated those of earlier formats at this wall time."""
        stored = self.store.values(names.LOCATION, keys)
        offsets, data = buffers(stored)
        present = np.flatnonzero(offsets[1:] > offsets[:-1])
        if not len(older := present[data[offsets[present]] != LOCATION_FORMAT]):
            return stored
        old = keys.take(older), stored.take(older)
        converted = migrations.location_states(*old, self.occmaps, wall, self._timing)
        self.store.set_values(names.LOCATION, keys.take(older), converted.dump())
        return self.store.values(names.LOCATION, keys)

    def write(self, keys: pa.Array, states: LocationStates) -> None:
        self.store.set_values(names.LOCATION, keys, states.dump())
