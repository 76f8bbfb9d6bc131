"""What is stored about one location: its counts, its clock and each rule's OccMap."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from oncewatch.operators import codec
from oncewatch.operators.counter import Tally
from oncewatch.operators.events import digest
from oncewatch.operators.location import Ledger
from oncewatch.operators.occmap import FOREVER, Layers
from oncewatch.operators.store import Store
from oncewatch.operators.time.limits import Timing
from oncewatch.operators.time.moments import LocationClock

LEDGER_FORMAT = 7
HEAD = np.dtype(
    [("format", "i1"), ("clock", "i1"), ("uneven", "<i2"), ("recent", "<i2"), ("entries", "<i2")]
    + [(name, "<i8") for name in ("time", "shift", "sent", "skew", "cleared", "arrival")]
)
"""How a stored ledger begins. An `uneven` location cannot be counted in bulk."""

ENTRY = np.dtype([("rule", "<i8"), ("tally", "<i8"), ("expiry", "<i8")])
"""The digest of a rule's state id; twice its count, plus one if inexact; its OccMap's expiry."""

_digest = lru_cache(maxsize=1 << 14)(digest)


class OccMapLists:
    """Each rule's OccMap as a `ListState` under the selected key, with an element for each layer.

    `names` has, by each loaded rule's state id, what its lists are called after their kind.
    """

    def __init__(self, store: Store, names: Mapping[str, str]) -> None:
        self.store, self._names = store, names
        self.state_ids = {digest(state_id): state_id for state_id in names}

    def load(self, state_id: str) -> Layers:
        stored = self.store.elements(f"occmap/{self._names[state_id]}")
        return [codec.load_times(layer) for layer in stored]

    def save(self, state_id: str, layers: Layers) -> None:
        stored = [codec.dump_times(layer) for layer in layers]
        self.store.set_elements(f"occmap/{self._names[state_id]}", stored)


@dataclass
class LocationState:
    """A location's ledger. `recent` digests its last alarms, and `arrival` is the latest one's."""

    ledger: Ledger = field(default_factory=Ledger)
    clock: LocationClock = field(default_factory=LocationClock)
    recent: bytes = b""
    cleared: int = -FOREVER
    """The time of the latest alarm that fits an `until` or a `not_followed_by`."""
    arrival: int = 0

    @classmethod
    def load(cls, stored: bytes, state_ids: Mapping[int, str]) -> "LocationState":
        """What it has of rules that are not in `state_ids` is left out."""
        codec.unstamp(stored)
        head = np.frombuffer(stored, HEAD, 1).item()
        _, clock, _, recent, entries, time, shift, sent, skew, cleared, arrival = head
        start = HEAD.itemsize + entries * ENTRY.itemsize
        rest = json.loads(stored[start + 8 * recent :] or b"[]")
        return cls(
            ledger_of(time, stored[HEAD.itemsize : start], state_ids),
            LocationClock(time, shift, sent, clock, skew, *rest),
            stored[start : start + 8 * recent],
            cleared,
            arrival,
        )

    def dump(self, timing: Timing) -> bytes:
        ledger, clock, rest = self.ledger, self.clock, b""
        entries = [
            (_digest(name), 2 * t.count + (not t.exact), ledger.expiries.get(name, -FOREVER))
            for name, t in (dict.fromkeys(ledger.expiries, Tally()) | ledger.tallies).items()
        ]
        if clock.others or clock.shifts:
            rest = json.dumps([clock.others, clock.shifts], separators=(",", ":")).encode()
        sizes = not clock.is_steady(timing), len(self.recent) // 8, len(entries)
        times = clock.time, clock.shift, clock.sent, clock.skew, self.cleared, self.arrival
        head = np.array([(LEDGER_FORMAT, clock.clock, *sizes, *times)], HEAD)
        parts = head.tobytes(), np.array(entries, ENTRY).tobytes(), self.recent, rest
        return b"".join(parts) + b" " * (-len(rest) % 8)


def ledger_of(done: int, entries: bytes, state_ids: Mapping[int, str]) -> Ledger:
    ledger = Ledger(done)
    for rule, tally, expiry in np.frombuffer(entries, ENTRY).tolist():
        if tally and rule in state_ids:
            ledger.tallies[state_ids[rule]] = Tally(tally // 2, tally % 2 == 0)
        if expiry > -FOREVER and rule in state_ids:
            ledger.expiries[state_ids[rule]] = expiry
    return ledger
