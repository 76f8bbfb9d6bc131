"""A window whose locations can be under maintenance."""

from array import array
from bisect import bisect_right
from collections.abc import Callable, Container, Iterable, Iterator
from heapq import heappop, heappush
from itertools import groupby
from typing import NamedTuple

import numpy as np

from oncewatch.operators.incidents.window import Change, Entry, Window
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Threshold
from oncewatch.rules.network.maintenance import Edges, covers
from oncewatch.rules.network.schedule import Steps


class Cover(NamedTuple):
    """One group's maintenance: each location's edges by its key, and a share's steps."""

    edges_of: Callable[[str], Edges]
    steps: Steps


class MaintainedWindow(Window):
    """A window that sets aside the occurrences of locations while they are under maintenance.

    They come back if they have not left the window by then. What is stored has them all together,
    so it does not depend on the maintenance table.
    """

    def __init__(
        self, threshold: Threshold, total: int | None, cover: Cover, is_firing: bool = False
    ) -> None:
        super().__init__(threshold, threshold.needed(total), is_firing)
        self._keeps_own = True
        self._total = total
        self._edges_of, self._steps = cover
        self._aside: dict[str, tuple[int, list[int]]] = {}  # a location's `_latest` and `_own`
        self._crossings: list[tuple[int, str]] = []  # a heap of each location's next edge
        self._awaited: set[str] = set()  # the locations in that heap
        self._crossed = self._newest = -FOREVER
        self._upcoming = self._steps.times[0] if self._steps.times else FOREVER  # the next edge
        self._had_stops = True
        self._coming: list[int] = []  # ends that `_sort` will put into `_ends`...
        self._going: list[int] = []  # ...and take out, since one at a time is quadratic

    @property
    def is_empty(self) -> bool:
        return not (self._latest or self._aside)

    @property
    def can_stop(self) -> bool:
        return super().can_stop and self._had_stops

    def add(self, entries: Iterable[Entry]) -> Iterator[Change]:
        reached, untested = self.now, None
        for time, together in groupby(entries, lambda entry: max(entry[0], reached)):
            if self.is_firing or self._pending_since is not None or self._upcoming < time:
                yield from self.advance(time - 1)
            self._cross(time)
            for end, location, stops in together:
                if stops:
                    self._aside.pop(location, None)
                    self._take_stop(location, stops)
                else:
                    self._admit(end, location)
            if self._coming or self._going:
                self._sort()
            # Until it is tested, the value may be too high but is never too low.
            untested = time
            if self.is_firing or self._pending_since is not None or self.value >= self._needed:
                yield from filter(None, [self.test(time)])
                untested = None
        if untested is not None:
            self.test(untested)

    def test(self, time: int) -> Change | None:
        self._cross(max(time, self.now))
        self._sort()
        return super().test(time)

    def due(self) -> int:
        if self._aside and not self.is_firing and self._pending_since is None:
            return min(FOREVER, self._last_expiry)
        return super().due()

    def takes(self, end: int, location: str) -> bool:
        return self.has_stops or not covers(self._edges_of(location), end)

    def next_edge(self) -> int:
        edge, is_active = self._upcoming, self.is_firing or self._pending_since is not None
        return edge if is_active or (not self.is_empty and edge < self._last_expiry) else FOREVER

    def shift(self, by_ms: int) -> None:
        self._gather()
        super().shift(by_ms)
        self._sort_out()

    def keep_only(self, locations: Container[str]) -> None:
        self._aside = {key: own for key, own in self._aside.items() if key in locations}
        super().keep_only(locations)

    def dump(self) -> bytes:
        aside = list(self._aside)
        self._gather()
        stored = super().dump()
        for location in aside:
            self._set_aside(location)
        self._sort()
        return stored

    def load(self, stored: bytes) -> None:
        super().load(stored)
        if not (had_own := super().can_stop):
            self._guess_own()
        self._had_stops = had_own
        self._sort_out()

    @property
    def _last_expiry(self) -> int:
        return FOREVER if self._threshold.over_ms is None else self._newest + self.over_ms

    def _admit(self, end: int, location: str) -> None:
        edges = self._edges_of(location)
        if self.has_stops or not (edges and covers(edges, end)):
            if location in self._aside:
                self._bring_back(location)
            self._insert(end, location)
            self._newest = max(self._newest, end)
            if edges:
                self._file(location)

    def _cross(self, time: int) -> None:
        """Apply the edges up to `time`."""
        if time > self._crossed:
            self._crossed = time
        if (time := self._crossed) < self._upcoming:
            return
        while self._crossings and self._crossings[0][0] <= time:
            self._awaited.remove(location := heappop(self._crossings)[1])
            was_counted = location in self._latest
            self._bring_back(location)
            if location in self._latest:
                self._file(location)
            if was_counted and location in self._aside:
                self.note("maintenance")
        times, entered, left = self._steps
        index = bisect_right(times, time)
        self._upcoming = times[index] if index < len(times) else FOREVER
        if self._crossings:
            self._upcoming = min(self._upcoming, self._crossings[0][0])
        if self._total is not None and self.covered != entered[index] - left[index]:
            self.covered = entered[index] - left[index]
            before, self._needed = self._needed, self._threshold.needed(self._total - self.covered)
            if self._needed > before:
                self.note("maintenance")

    def _file(self, location: str) -> None:
        """Set a location aside if it is covered, and await its next edge."""
        edges = self._edges_of(location)
        index = bisect_right(edges, self._crossed)
        if index % 2:
            self._set_aside(location)
        if index < len(edges) and location not in self._awaited:
            self._awaited.add(location)
            heappush(self._crossings, (edges[index], location))
            self._upcoming = min(self._upcoming, edges[index])

    def _set_aside(self, location: str) -> None:
        self._aside[location] = self._latest[location], self._own[location]
        self._stop(location)

    def _bring_back(self, location: str) -> None:
        if location in self._aside:
            self._latest[location], own = self._aside.pop(location)
            self._own[location], self._is_sorted = own, False
            self._untimed += own[0]
            self._coming += own[1:]

    def _stop(self, location: str) -> None:
        untimed, *ends = self._own.pop(location, [0])
        self._latest.pop(location, None)
        self._untimed -= untimed
        self._going += ends

    def _sort(self) -> None:
        super()._sort()
        if self._coming or self._going:
            ends = np.append(self._ends[self._expired :], np.array(self._coming, np.int64))
            ends, going = np.sort(ends.astype(np.int64)), np.sort(np.array(self._going, np.int64))
            indexes = ends.searchsorted(going) + np.arange(len(going)) - going.searchsorted(going)
            ends = np.delete(ends, indexes[indexes < ends.searchsorted(going, "right")])
            self._ends, self._expired = array("q", ends.tobytes()), 0
            self._coming, self._going = [], []

    def _gather(self) -> None:
        for location in list(self._aside):
            self._bring_back(location)
        self._sort()

    def _sort_out(self) -> None:
        self._crossings, self._awaited, self._crossed = [], set(), self.now
        self._newest = max(self._latest.values(), default=-FOREVER)
        for location in filter(self._edges_of, list(self._latest)):
            if self.has_stops or self._drop_covered(location):
                self._file(location)
        self._sort()
        self._upcoming = -FOREVER
        self._cross(self.now)

    def _guess_own(self) -> None:
        """A job that had no maintenance table kept only each location's last end."""
        is_timed, is_alone = self._threshold.over_ms is not None, len(self._latest) == 1
        for location in self._latest.keys() - self._own.keys():
            last = [0, self._latest[location]] if is_timed else [min(1, self._untimed)]
            self._own[location] = [self._untimed, *self._ends] if is_alone else last

    def _drop_covered(self, location: str) -> bool:
        """A window may be entered after it has started. Returns whether any occurrence is left."""
        edges, (untimed, *ends) = self._edges_of(location), self._own[location]
        if not untimed and len(kept := [end for end in ends if not covers(edges, end)]) < len(ends):
            self._stop(location)
            if kept:
                self._aside[location] = max(kept), [0, *kept]
                self._bring_back(location)
        return location in self._latest
