"""A location's state beside its lists: its counts, its clock, and when its OccMaps expire."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import (
    Marks,
    Numbers,
    binaries,
    offsets_of,
    order_by,
    owners,
    ranges,
)
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.clocks import LocationClock, OtherClock
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.network.keys import buffers

LOCATION_FORMAT = 7
HEAD = np.dtype(
    [("format", "i1"), ("clock", "i1"), ("uneven", "<i2"), ("recent", "<i2"), ("entries", "<i2")]
    + [(name, "<i8") for name in ("time", "shift", "sent", "skew", "cleared", "arrival")]
)
"""How the stored value begins.

    time     how far the location has been counted; an alarm at or before this is late
    cleared  the time of its latest alarm that fits an `until` or a `not_followed_by`
    arrival  when its last alarm arrived
    entries  the number of its `ENTRY`s

The other fields are those of its `LocationClock`, which is `uneven` unless it `is_steady`.
"""

ENTRY = np.dtype([("rule", "<i8"), ("tally", "<i8"), ("expiry", "<i8")])
"""The digest of a rule's state id; twice its count, plus one if inexact; its OccMap's expiry."""

_HEAD_WORDS, _ENTRY_WORDS = HEAD.itemsize // 8, ENTRY.itemsize // 8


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

    @property
    def entry_locations(self) -> Numbers:
        return owners(self.heads["entries"])

    def keep_entries(self, entries: Numbers, locations: Numbers) -> None:
        """Replace all entries by these, each of which is for one of the `locations`."""
        self.entries = entries.take(order_by(locations))
        self.heads["entries"] = np.bincount(locations, minlength=len(self.heads))

    def add_counts(self, rule: int, locations: Numbers) -> tuple[Numbers, Marks]:
        """Count an occurrence of the rule with this digest at each of some sorted locations.

        Returns the running counts, and whether each is exact.
        """
        counted, sizes = np.unique(locations, return_counts=True)
        missing = np.setdiff1d(counted, self.entry_locations[self.entries["rule"] == rule])
        new = np.zeros(len(missing), ENTRY)
        new["rule"], new["expiry"] = rule, -FOREVER
        self.keep_entries(np.append(self.entries, new), np.append(self.entry_locations, missing))
        is_counted = (self.entries["rule"] == rule) & np.isin(self.entry_locations, counted)
        counts, inexact = np.divmod(self.entries["tally"][is_counted], 2)
        self.entries["tally"][is_counted] += 2 * sizes
        return ranges(counts + 1, sizes), inexact.repeat(sizes) == 0

    def clocks(self) -> Iterator[LocationClock]:
        """Yield each location's clock."""
        recent, rest = self.recent, self.rest
        heads = self.heads[["time", "shift", "sent", "clock", "skew", "recent"]].tolist()
        for (*fields, alarms), words in zip(heads, self.rest_sizes.tolist(), strict=True):
            clock = LocationClock(*fields)
            if words:
                others, clock.shifts = json.loads(rest[:words].tobytes())
                clock.others = [OtherClock(*other) for other in others]
            clock.recent, recent, rest = recent[:alarms].tobytes(), recent[alarms:], rest[words:]
            yield clock

    def set_clocks(self, clocks: Sequence[LocationClock], timing: Timing) -> None:
        """Replace each location's clock. Its time is stored only as that location is counted."""
        for name in ("shift", "sent", "clock", "skew"):
            self.heads[name] = [getattr(clock, name) for clock in clocks]
        self.heads["uneven"] = [not clock.is_steady(timing) for clock in clocks]
        self.heads["recent"] = [len(clock.recent) // 8 for clock in clocks]
        self.recent = np.frombuffer(b"".join(clock.recent for clock in clocks), "<i8")
        rests = list(map(_rest_of, clocks))
        self.rest = np.frombuffer(b"".join(rests), "<i8")
        self.rest_sizes = np.array([len(rest) // 8 for rest in rests])

    def forget_idle_clocks(self, have_occmaps: Marks, timing: Timing) -> None:
        """Keep of each clock only its last reading, and the shifts that an OccMap may need."""
        if not len(self.rest):
            self.recent, self.heads["recent"] = self.recent[:0], 0
            return
        clocks = list(self.clocks())
        for clock, has_occmap in zip(clocks, have_occmaps.tolist(), strict=True):
            clock.recent, clock.others, clock.shifts = b"", [], clock.shifts if has_occmap else []
        self.set_clocks(clocks, timing)


def _rest_of(clock: LocationClock) -> bytes:
    if not (clock.others or clock.shifts):
        return b""
    text = json.dumps([clock.others, clock.shifts], separators=(",", ":")).encode()
    return text + b" " * (-len(text) % 8)
