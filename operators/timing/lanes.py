"""A location's state, with a lane for each clock that its alarms follow."""

import json
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count
from typing import Any

from oncewatch.operators import codec
from oncewatch.operators.counter import Tally
from oncewatch.operators.location import Counted, Ledger, OccMaps
from oncewatch.operators.occmap import FOREVER, Layers
from oncewatch.operators.store import Store
from oncewatch.operators.timing.limits import KEEP_MS

MAX_LANES = 64
MAX_SPARES = 4


@dataclass(eq=False)
class Lane(Ledger):
    """A ledger with OccMaps of its own. The lanes of a location share their tallies."""

    slot: int = 0
    skew: int = 0
    used_at: int = 0
    spare: bool = False
    """Whether it is a copy, left behind for a clock that has not been heard from since."""

    def fits(self, skew: int, tolerance_ms: int) -> bool:
        return are_alike(skew, self.skew, tolerance_ms)


def are_alike(skew: int, other: int, tolerance_ms: int) -> bool:
    """A clock that is ahead by any amount would make those that are not look late."""
    return (skew > 0) == (other > 0) and abs(skew - other) <= tolerance_ms


@lru_cache(maxsize=1 << 14)
def _state_name(state_id: str) -> str:
    return f"occmap/{json.dumps(state_id)[1:-1]}"


class _ListedOccMaps:
    """Each rule's OccMap in a list of its own, with one element for each layer."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def load(self, state_id: str) -> Layers:
        return [codec.load_times(layer) for layer in self._store.elements(_state_name(state_id))]

    def save(self, state_id: str, layers: Layers) -> None:
        stored = [codec.dump_times(layer) for layer in layers]
        self._store.set_elements(_state_name(state_id), stored)


class _MappedOccMaps:
    """Further lanes share one map, since every named state costs RocksDB a column family."""

    def __init__(self, store: Store, slot: int) -> None:
        self._store = store
        self._slot = slot

    def load(self, state_id: str) -> Layers:
        stored = self._store.entry("lanes", f"{self._slot}/{_state_name(state_id)}")
        return codec.load_json(stored) if stored else []

    def save(self, state_id: str, layers: Layers) -> None:
        stored = codec.dump_json([list(layer) for layer in layers], 2) if layers else None
        self._store.set_entry("lanes", f"{self._slot}/{_state_name(state_id)}", stored)


@dataclass
class Location:
    """The state under the store's selected key. `recent` digests its last alarms."""

    store: Store
    tallies: dict[str, Tally] = field(default_factory=dict)
    lanes: list[Lane] = field(default_factory=list)
    recent: bytes = b""
    is_of_format_1: bool = False

    @classmethod
    def load(cls, store: Store, wall: int) -> "Location":
        if (stored := store.value("ledger")) is None:
            return cls(store)
        head, _, recent = stored.partition(b"\n")
        lanes: list[Any]
        if stored[0] == 1:
            done, counts, expiries = codec.load_json(head)
            lanes = [(done, expiries, 0, 0, wall)]
        else:
            counts, lanes = codec.load_json(head)
        tallies = {name: Tally(*tally) for name, tally in counts.items()}
        loaded = [Lane(done, tallies, *rest) for done, *rest in lanes]
        return cls(store, tallies, loaded, recent, stored[0] == 1)

    def save(self) -> None:
        counts = {name: (tally.count, tally.exact) for name, tally in self.tallies.items()}
        lanes = [(x.done, x.expiries, x.slot, x.skew, x.used_at, x.spare) for x in self.lanes]
        self.store.set_value("ledger", codec.dump_json([counts, lanes], 2) + b"\n" + self.recent)

    @property
    def head(self) -> Lane:
        """The lane that has come furthest."""
        return max(self.lanes, key=lambda lane: (lane.done, not lane.spare))

    def occmaps(self, lane: Lane) -> OccMaps:
        return _MappedOccMaps(self.store, lane.slot) if lane.slot else _ListedOccMaps(self.store)

    def open_lane(self, skew: int, wall: int) -> Lane:
        taken = {lane.slot for lane in self.lanes}
        slot = next(slot for slot in count() if slot not in taken)
        self.lanes.append(Lane(-FOREVER, self.tallies, {}, slot, skew, wall))
        return self.lanes[-1]

    def leave_spare(self, lane: Lane, tolerance_ms: int) -> None:
        """Copy a lane before another clock takes it further. It replaces those of its clock."""
        for other in [x for x in self.lanes if x is not lane and x.fits(lane.skew, tolerance_ms)]:
            self._close(other)
        slot = self.open_lane(lane.skew, lane.used_at).slot
        spare = self.lanes[-1] = replace(lane, slot=slot, expiries=dict(lane.expiries), spare=True)
        for state_id in spare.expiries:
            self.occmaps(spare).save(state_id, self.occmaps(lane).load(state_id))

    def spend(self, lane: Lane, counted: Counted) -> None:
        """Keep the other lanes from using again the alarms that were copied to or from them."""
        state_id = counted.rule.state_id
        for other in self.lanes:
            if other is not lane and state_id in other.expiries:
                starts = self.occmaps(other).load(state_id)[0]
                if any(t[0] <= start <= t[-1] for t in counted.found for start in starts):
                    self._drop(other, [state_id])

    def trim(self) -> None:
        """Close the lanes that were used longest ago, if there are too many."""
        head = self.head
        others = sorted((x for x in self.lanes if x is not head), key=lambda lane: lane.used_at)
        spares = [lane for lane in others if lane.spare][:-MAX_SPARES]
        for lane in spares + [lane for lane in others if not lane.spare][:-MAX_LANES]:
            self._close(lane)

    def sweep(self, wall: int) -> bool:
        """Drop what has been of no use for long. Returns whether there was any."""
        before = [len(lane.expiries) for lane in self.lanes]
        latest = max(self.lanes, key=lambda lane: (lane.used_at, not lane.spare))
        for lane in list(self.lanes):
            reached = lane.done + wall - lane.used_at - KEEP_MS
            self._drop(lane, [name for name, expiry in lane.expiries.items() if expiry < reached])
            if lane is not latest and reached > lane.done and not lane.expiries:
                self._close(lane)
        return before != [len(lane.expiries) for lane in self.lanes]

    def _close(self, lane: Lane) -> None:
        self._drop(lane, list(lane.expiries))
        self.lanes.remove(lane)

    def _drop(self, lane: Lane, state_ids: list[str]) -> None:
        for state_id in state_ids:
            self.occmaps(lane).save(state_id, [])
            del lane.expiries[state_id]
