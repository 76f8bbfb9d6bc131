"""Each rule's OccMap as a `ListState` under a location's key."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Numbers, binaries, offsets_of
from oncewatch.operators.batches.events import digest
from oncewatch.operators.episodes.flat_occmaps import FlatOccMaps
from oncewatch.operators.episodes.occmap import OccMap
from oncewatch.operators.state import codec, names
from oncewatch.operators.state.store import Store, formats_of
from oncewatch.rules.network.keys import buffers


class OccMapLists:
    """The OccMaps under the selected key. `list_names` has those of the rules, by state id."""

    def __init__(self, store: Store, list_names: Mapping[str, str]) -> None:
        self.store = store
        self.names = {state_id: names.OCCMAP + name for state_id, name in list_names.items()}
        self.state_ids = {digest(state_id): state_id for state_id in list_names}

    def load(self, state_id: str) -> OccMap:
        return OccMap(map(codec.load_times, self.store.elements(self.names[state_id])))

    def save(self, state_id: str, occmap: OccMap) -> None:
        self.store.set_elements(self.names[state_id], list(map(codec.dump_times, occmap)))


def unpack_layers(elements: pa.Array) -> tuple[Numbers, Numbers]:
    """Return the number of times in each of many stored layers, and all those times."""
    formats_of(elements)
    offsets, data = buffers(pc.binary_replace_slice(elements, 0, 1, b""))
    return np.diff(offsets) // 8, data.view("<i8")


def pack_layers(occmaps: FlatOccMaps) -> pa.Array:
    layers = binaries(8 * offsets_of(occmaps.widths), occmaps.times)
    return pc.binary_replace_slice(layers, 0, 0, codec.stamp(b""))
