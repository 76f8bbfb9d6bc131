"""`inspect --all`: a whole input's top talkers, its storms, and how long its alarms last."""

import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.events.decoder import Decoded
from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of, order_by
from oncewatch.rules.network.keys import numbered
from oncewatch.rules.selectors import Cleared, token

STORM_FACTOR, STORM_ALARMS, STORM_GAP_MINUTES = 5, 10, 5
"""A storm's minutes have so many times the usual number of raises, and at least so many. They are
at most so far apart."""

_MINUTE_MS = 60_000


class Storm(NamedTuple):
    """A stretch of whole minutes with far more raises than usual."""

    start: int
    minutes: int
    raises: int
    peak: int
    """The most in one minute."""
    locations: int
    commonest: str


class Overview:
    """Every alarm of an input, with its location and its name as numbers."""

    def __init__(self, blocks: Iterable[Decoded]) -> None:
        spelled, numbers = dict[str, str](), dict[str, int]()
        parts, keys, offset, self._rows = [], [], 0, list[tuple[Numbers, Numbers]]()
        for block in blocks:
            events, codes = block.batch.events, {}
            for digest, alarm in sorted(block.alarms.items()):
                name = alarm.alarm if isinstance(alarm, Cleared) else alarm
                spelled.setdefault(token(name), name)
                number = numbers.setdefault(token(name), len(numbers))
                codes[digest] = 2 * number + isinstance(alarm, Cleared)
            at = np.array(list(codes), np.int64).searchsorted(events["alarm"])
            own = np.array(list(codes.values()), np.int32)[at]
            of_rows = self._note_rows(events["position"], events["time"], own)
            parts.append([c[~of_rows] for c in (events["time"], own, block.batch.slot_numbers)])
            parts[-1][2] += offset
            keys.append(block.batch.keys(0))
            offset += len(keys[-1])
        times, alarms, slots = map(np.concatenate, zip(*parts, strict=True))
        locations, self._keys = numbered(pa.concat_arrays(keys))
        self.names = list(spelled.values())
        self._all = times, alarms, locations[slots]
        raises = np.flatnonzero(alarms % 2 == 0)
        raises = raises[times[raises].argsort(kind="stable")]
        self.times, self.alarms = times[raises], alarms[raises] // 2
        self.locations = self._all[2][raises]

    def place(self, location: int) -> str:
        return ", ".join(json.loads(self._keys[location].as_py()).values()) or "the whole stream"

    def talkers(self, size: int) -> Iterator[tuple[str, int, str]]:
        """Yield the locations with the most raises: each, their number, and its commonest."""
        counts = np.bincount(self.locations)
        for location in (-counts).argsort(kind="stable")[:size].tolist():
            if counts[location]:
                own = self._commonest(self.alarms[self.locations == location])
                yield self.place(location), int(counts[location]), own

    @property
    def usual_rate(self) -> int:
        """The median number of raises in the minutes that have any."""
        return int(np.median(np.diff(edges_of(changes(self.times // _MINUTE_MS)))))

    def storms(self) -> list[Storm]:
        """Return them with the largest first."""
        edges = edges_of(changes(self.times // _MINUTE_MS))
        minutes, sizes = self.times[edges[:-1]] // _MINUTE_MS, np.diff(edges)
        busy = np.flatnonzero(sizes >= max(STORM_ALARMS, STORM_FACTOR * self.usual_rate))
        found = []
        for own in np.split(busy, np.flatnonzero(np.diff(minutes[busy]) > STORM_GAP_MINUTES) + 1):
            if len(own):
                rows, (first, last) = (
                    slice(edges[own[0]], edges[own[-1] + 1]),
                    minutes[own[[0, -1]]],
                )
                figures = first * _MINUTE_MS, last - first + 1, rows.stop - rows.start
                start, length, raises = map(int, figures)
                peak, places = int(sizes[own].max()), len(np.unique(self.locations[rows]))
                found.append(
                    Storm(start, length, raises, peak, places, self._commonest(self.alarms[rows]))
                )
        return sorted(found, key=lambda storm: -storm.raises)

    def durations(self) -> dict[int, Numbers]:
        """Return, by alarm, how long each that has ended lasted, in rising order.

        A row of a history has its own end. Any other alarm lasts from its first raise at a location
        until the next clear there.
        """
        times, codes, locations = self._all
        order = np.lexsort((codes, times, codes // 2, locations)) if (codes % 2).any() else []
        times, codes, locations = times[order], codes[order], locations[order]
        starts = np.flatnonzero(changes(locations, codes))
        raised, cleared = starts[:-1], starts[1:]
        is_pair = (codes[raised] % 2 == 0) & (codes[cleared] == codes[raised] + 1)
        is_pair &= locations[raised] == locations[cleared]
        paired = codes[raised][is_pair] // 2, (times[cleared] - times[raised])[is_pair]
        alarms, lengths = map(np.concatenate, zip(paired, *self._rows, strict=True))
        edges = edges_of(changes(alarms[order := order_by(alarms)]))
        return {
            int(alarms[own[0]]): np.sort(lengths[own])
            for own in np.split(order, edges[1:-1])
            if len(own)
        }

    def _note_rows(self, positions: Numbers, times: Numbers, codes: Numbers) -> Marks:
        """Note the lengths of a history's rows, and mark the clears that ended them."""
        of_rows: Marks = positions < 0
        if of_rows.any():
            firsts = np.flatnonzero(~of_rows)
            firsts = firsts[positions[firsts].argsort(kind="stable")]
            own = firsts[positions[firsts].searchsorted(~positions[of_rows])]
            self._rows.append((codes[of_rows] // 2, (times[of_rows] - times[own]).clip(0)))
        return of_rows

    def _commonest(self, alarms: Numbers) -> str:
        return self.names[int(np.bincount(alarms).argmax())]
