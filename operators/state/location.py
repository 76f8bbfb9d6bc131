"""A location's state beside its lists: its counts, its clock, and when its OccMaps expire."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Numbers, binaries, offsets_of, owners, ranges
from oncewatch.operators.batches.events import digest
from oncewatch.operators.episodes.counts import Tally
from oncewatch.operators.episodes.occmap import OccMap
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.moments import LocationClock
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.network.keys import buffers

LOCATION_FORMAT = 7
HEAD = np.dtype(
    [("format", "i1"), ("clock", "i1"), ("uneven", "<i2"), ("recent", "<i2"), ("entries", "<i2")]
    + [(name, "<i8") for name in ("time", "shift", "sent", "skew", "cleared", "arrival")]
)
"""How the stored value begins. An `uneven` location cannot be counted in bulk."""

ENTRY = np.dtype([("rule", "<i8"), ("tally", "<i8"), ("expiry", "<i8")])
"""The digest of a rule's state id; twice its count, plus one if inexact; its OccMap's expiry."""

_HEAD_WORDS, _ENTRY_WORDS = HEAD.itemsize // 8, ENTRY.itemsize // 8
_digest = lru_cache(maxsize=1 << 14)(digest)


@dataclass
class LocationState:
    """One location's state. Rules are given by their state ids."""

    counted_to: int = -FOREVER
    """An alarm at or before this time is late."""
    tallies: dict[str, Tally] = field(default_factory=dict)
    expiries: dict[str, int] = field(default_factory=dict)
    """For each rule that has an OccMap here, the last time at which an alarm could use it."""
    clock: LocationClock = field(default_factory=LocationClock)
    cleared: int = -FOREVER
    """The time of the latest alarm that fits an `until` or a `not_followed_by`."""
    occmaps: dict[str, OccMap] = field(default_factory=dict)
    """Those that have changed since it was loaded."""

    def add_entries(self, entries: NDArray[Any], state_ids: Mapping[int, str]) -> None:
        """Take up stored entries, but for those of rules that are not in `state_ids`."""
        for rule, tally, expiry in entries.tolist():
            if tally and rule in state_ids:
                self.tallies[state_ids[rule]] = Tally(tally // 2, tally % 2 == 0)
            if expiry > -FOREVER and rule in state_ids:
                self.expiries[state_ids[rule]] = expiry

    def drop_occmaps(self, until: int) -> None:
        """Drop the OccMaps that no alarm after this time can use."""
        for state_id in [own for own, expiry in self.expiries.items() if expiry <= until]:
            self.occmaps[state_id] = OccMap()
            del self.expiries[state_id]


@dataclass
class LocationStates:
    """Many locations' states in flat arrays, and the codec of their stored values.

    A value is a head, and then as many entries and recent alarms as that says. The rest of it is
    JSON of the location's other clocks, padded to whole words.
    """

    heads: Numbers
    entries: Numbers
    recent: Numbers
    rest: Numbers
    rest_sizes: Numbers

    @classmethod
    def load(cls, stored: pa.Array) -> "LocationStates":
        """Decode values of the present format. A location without one gets a blank state."""
        offsets, data = buffers(stored)
        words, starts = data.view("<i8"), offsets[:-1] // 8
        present = np.flatnonzero(offsets[1:] > offsets[:-1])
        heads: Numbers = np.zeros(len(stored), HEAD)
        heads["format"], heads["time"], heads["cleared"] = LOCATION_FORMAT, -FOREVER, -FOREVER
        table = heads.view("<i8").reshape(-1, _HEAD_WORDS)
        table[present] = words[starts[present, None] + np.arange(_HEAD_WORDS)]
        starts = starts + _HEAD_WORDS
        entries = words[ranges(starts, sizes := heads["entries"] * _ENTRY_WORDS)].view(ENTRY)
        recent = words[ranges(starts := starts + sizes, heads["recent"])]
        sizes = np.maximum(offsets[1:] // 8 - starts - heads["recent"], 0)
        return cls(heads, entries, recent, words[ranges(starts + heads["recent"], sizes)], sizes)

    def dump(self) -> pa.Array:
        parts = [
            (self.heads.view("<i8"), np.full(len(self.heads), _HEAD_WORDS)),
            (self.entries.view("<i8"), self.heads["entries"] * _ENTRY_WORDS),
            (self.recent, self.heads["recent"]),
            (self.rest, self.rest_sizes),
        ]
        offsets = offsets_of(np.sum([sizes for _, sizes in parts], axis=0))
        words, starts = np.empty(offsets[-1], "<i8"), offsets[:-1]
        for part, sizes in (pair for pair in parts if len(pair[0])):
            words[ranges(starts, sizes)] = part
            starts = starts + sizes
        return binaries(8 * offsets, words)

    @classmethod
    def of(cls, states: Sequence[LocationState], timing: Timing) -> "LocationStates":
        heads, entries, rests = [], [], []
        for state in states:
            clock, tallies = state.clock, dict.fromkeys(state.expiries, Tally()) | state.tallies
            entries += [
                (_digest(name), 2 * t.count + (not t.exact), state.expiries.get(name, -FOREVER))
                for name, t in tallies.items()
            ]
            sizes = not clock.is_steady(timing), len(clock.recent) // 8, len(tallies)
            times = state.counted_to, clock.shift, clock.sent, clock.skew, state.cleared
            heads.append((LOCATION_FORMAT, clock.clock, *sizes, *times, clock.arrival))
            others = [clock.others, clock.shifts]
            rest = json.dumps(others, separators=(",", ":")).encode() if any(others) else b""
            rests.append(rest + b" " * (-len(rest) % 8))
        recent = np.frombuffer(b"".join(state.clock.recent for state in states), "<i8")
        rest_words = np.frombuffer(b"".join(rests), "<i8"), np.array([len(r) // 8 for r in rests])
        return cls(np.array(heads, HEAD), np.array(entries, ENTRY), recent, *rest_words)

    def each(self, state_ids: Mapping[int, str]) -> Iterator[LocationState]:
        """Yield each location's state. `state_ids` has those of the loaded rules, by digest."""
        entries, recent, rest = self.entries, self.recent, self.rest
        for head, words in zip(self.heads.tolist(), self.rest_sizes.tolist(), strict=True):
            _, believed, _, alarms, rules, time, shift, sent, skew, cleared, arrival = head
            others = json.loads(rest[:words].tobytes()) if words else ()
            clock = LocationClock(time, shift, sent, believed, skew, *others)
            clock.recent, clock.arrival = recent[:alarms].tobytes(), arrival
            state = LocationState(time, clock=clock, cleared=cleared)
            state.add_entries(entries[:rules], state_ids)
            entries, recent, rest = entries[rules:], recent[alarms:], rest[words:]
            yield state

    @property
    def entry_locations(self) -> Numbers:
        return owners(self.heads["entries"])
