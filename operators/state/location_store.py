"""Reading and writing the state of many locations."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from oncewatch.operators.state import migrations, names
from oncewatch.operators.state.location import LOCATION_FORMAT, LocationState, LocationStates
from oncewatch.operators.state.occmap_lists import OccMapLists
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.network.keys import buffers, strings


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
        pairs = zip(strings(keys.take(older)), strings(stored.take(older)), strict=True)
        states = [migrations.location_state(*pair, self.occmaps, wall) for pair in pairs]
        self.save(keys.take(older), states)
        return self.store.values(names.LOCATION, keys)

    def decode(self, stored: pa.Array) -> list[LocationState]:
        return list(LocationStates.load(stored).each(self.occmaps.state_ids))

    def load(self, keys: pa.Array, wall: int) -> list[LocationState]:
        return self.decode(self.read(keys, wall))

    def save(self, keys: pa.Array, states: Sequence[LocationState]) -> None:
        """Store the states, with the OccMaps that have changed."""
        for key, state in zip(strings(keys), states, strict=True):
            for state_id, occmap in state.occmaps.items():
                self.store.select(key)
                self.occmaps.save(state_id, occmap)
        self.store.set_values(names.LOCATION, keys, LocationStates.of(states, self._timing).dump())

    def remove(self, key: str) -> None:
        """Remove the state of a location that has no OccMap."""
        self.store.select(key)
        self.store.set_value(names.LOCATION, None)
