"""A location's state, with a lane for each clock that its alarms follow."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from oncewatch.operators import codec
from oncewatch.operators.counter import Tally
from oncewatch.operators.events import digest
from oncewatch.operators.location import Counted, Ledger, OccMaps
from oncewatch.operators.occmap import FOREVER, Layers
from oncewatch.operators.store import Store
from oncewatch.operators.timing.limits import KEEP_MS

MAX_LANES = 64
MAX_SPARES = 4

LEDGER_FORMAT = 3
HEAD = np.dtype(
    [("format", "<i2"), ("recent", "<i2"), ("entries", "<i4")]
    + [(name, "<i8") for name in ("done", "skew", "used_at", "shared_until")]
)
"""How a stored ledger begins: with the lane that has come furthest. An alarm up to `shared_until`
may concern the other lanes too."""

ENTRY = np.dtype([("rule", "<i8"), ("tally", "<i8"), ("expiry", "<i8")])
"""The digest of a rule's state id; twice its count, plus one if inexact; its OccMap's expiry."""

_digest = lru_cache(maxsize=1 << 14)(digest)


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
def occmap_name(state_id: str) -> str:
    return f"occmap/{json.dumps(state_id)[1:-1]}"


class _ListedOccMaps:
    """Each rule's OccMap in a list of its own, with one element for each layer."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def load(self, state_id: str) -> Layers:
        return [codec.load_times(layer) for layer in self._store.elements(occmap_name(state_id))]

    def save(self, state_id: str, layers: Layers) -> None:
        stored = [codec.dump_times(layer) for layer in layers]
        self._store.set_elements(occmap_name(state_id), stored)


class _MappedOccMaps:
    """Further lanes share one map, since every named state costs RocksDB a column family."""

    def __init__(self, store: Store, slot: int) -> None:
        self._store = store
        self._slot = slot

    def load(self, state_id: str) -> Layers:
        stored = self._store.entry("lanes", f"{self._slot}/{occmap_name(state_id)}")
        return codec.load_json(stored) if stored else []

    def save(self, state_id: str, layers: Layers) -> None:
        stored = codec.dump_json([list(layer) for layer in layers], 2) if layers else None
        self._store.set_entry("lanes", f"{self._slot}/{occmap_name(state_id)}", stored)


@dataclass
class Location:
    """The state under the store's selected key. `recent` digests its last alarms.

    `state_ids` has, by its digest, that of every rule which a ledger may name.
    """

    store: Store
    state_ids: Mapping[int, str]
    tallies: dict[str, Tally] = field(default_factory=dict)
    lanes: list[Lane] = field(default_factory=list)
    recent: bytes = b""
    is_of_old_format: bool = False

    @classmethod
    def load(cls, store: Store, state_ids: Mapping[int, str], wall: int) -> "Location":
        location = cls(store, state_ids)
        if (stored := store.value("ledger")) and stored[0] == LEDGER_FORMAT:
            location._read(stored)
        elif stored:
            location._read_json(stored, wall)
        return location

    def save(self) -> None:
        head = self.head
        others = [lane for lane in self.lanes if lane is not head]
        if not head.expiries and not any(x.expiries for x in others if x.slot == 0):
            # Only the first slot is counted in bulk, and nothing has to move for it now.
            for lane in [x for x in others if x.slot == 0]:
                lane.slot = head.slot
            head.slot = 0
        entries = [
            (_digest(name), 2 * t.count + (not t.exact), head.expiries.get(name, -FOREVER))
            for name, t in (dict.fromkeys(head.expiries, Tally()) | self.tallies).items()
        ]
        shared_until = max((e for x in others for e in x.expiries.values()), default=-FOREVER)
        rest = b""
        if others or head.slot or head.spare:
            lanes = [(x.done, x.expiries, x.slot, x.skew, x.used_at, x.spare) for x in others]
            rest = json.dumps([self.lanes.index(head), head.slot, head.spare, lanes]).encode()
            shared_until = FOREVER if head.slot or head.spare else shared_until
        sizes = LEDGER_FORMAT, len(self.recent) // 8, len(entries)
        first = np.array([(*sizes, head.done, head.skew, head.used_at, shared_until)], HEAD)
        parts = first.tobytes(), np.array(entries, ENTRY).tobytes(), self.recent, rest
        self.store.set_value("ledger", b"".join(parts) + b" " * (-len(rest) % 8))

    def _read(self, stored: bytes) -> None:
        _, recent, entries, done, skew, used_at, _ = np.frombuffer(stored, HEAD, 1).item()
        head = Lane(done, self.tallies, {}, 0, skew, used_at)
        for rule, tally, expiry in np.frombuffer(stored, ENTRY, entries, HEAD.itemsize).tolist():
            if tally:
                self.tallies[self.state_ids[rule]] = Tally(tally // 2, tally % 2 == 0)
            if expiry > -FOREVER:
                head.expiries[self.state_ids[rule]] = expiry
        start, position = HEAD.itemsize + entries * ENTRY.itemsize, 0
        self.recent = stored[start : start + 8 * recent]
        if rest := stored[start + 8 * recent :]:
            position, head.slot, head.spare, lanes = json.loads(rest)
            self.lanes = [Lane(done, self.tallies, *fields) for done, *fields in lanes]
        self.lanes.insert(position, head)

    def _read_json(self, stored: bytes, wall: int) -> None:
        """Formats 1 and 2 spell out state ids, perhaps of rules that were gone before format 3."""
        head, _, self.recent = stored.partition(b"\n")
        lanes: list[Any]
        if stored[0] == 1:
            done, counts, expiries = codec.load_json(head)
            lanes = [(done, expiries, 0, 0, wall)]
        else:
            counts, lanes = codec.load_json(head)
        self.tallies = {n: Tally(*t) for n, t in counts.items() if _digest(n) in self.state_ids}
        self.lanes = [Lane(done, self.tallies, *fields) for done, *fields in lanes]
        for lane in self.lanes:
            self._drop(lane, [n for n in lane.expiries if _digest(n) not in self.state_ids])
        self.is_of_old_format = True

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
