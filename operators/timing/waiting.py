"""Rows that wait for earlier ones of their key."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.events import concatenate
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Label, Rows


class Waiting:
    """Whenever a row leaves, the earlier ones of its key leave with it.

    The exception is a row whose clock is more than `far_ms` ahead. It can share no occurrence with
    those whose clocks are not ahead, and must not cut their wait short.
    """

    def __init__(self, dtype: np.dtype[Any], far_ms: int = FOREVER) -> None:
        self._far_ms = far_ms
        self._parts: list[NDArray[Any]] = [np.empty(0, dtype)]
        self._labels: dict[int, Label] = {}
        self._first_arrival = FOREVER
        self.size = 0

    @property
    def rows(self) -> Rows:
        self._parts = [concatenate([part for part in self._parts if len(part)] or self._parts)]
        return Rows(self._parts[0], self._labels)

    def add(self, rows: Rows) -> None:
        self._parts.append(rows.data)
        self._labels.update(rows.labels)
        self._first_arrival = min(self._first_arrival, int(rows.data["arrival"].min()))
        self.size += len(rows)

    def take_arrived(self, wall: int) -> Rows | None:
        """Take the rows that had arrived by `wall`."""
        if wall < self._first_arrival:
            return None
        data = self.rows.data
        leaving = data["arrival"] <= wall
        if not leaving.all():
            far = leaving & (data["skew"] > self._far_ms)
            leaving |= _earlier(data, leaving & ~far, ~leaving)
            leaving |= _earlier(data, far, ~leaving & (data["skew"] > 0))
        return self._take(leaving)

    def take_until(self, time: int) -> Rows | None:
        """Take the rows up to an event time."""
        return self._take(self.rows.data["time"] <= time)

    def take_crowded(self, limit: int) -> Rows | None:
        """Take all rows of the keys that have more than `limit`."""
        if self.size <= limit:
            return None
        keys = self.rows.data["key"]
        _, indexes, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return self._take(sizes[indexes] > limit)

    def median_time(self) -> int:
        return int(np.partition(self.rows.data["time"], self.size // 2)[self.size // 2])

    def _take(self, leaving: NDArray[np.bool_]) -> Rows | None:
        if not leaving.any():
            return None
        rows = self.rows
        rest = Rows(rows.data.compress(~leaving), rows.labels)
        if len(rest.labels) > 2 * len(rest):
            rest = rest.take(np.arange(len(rest)))
        self._parts, self._labels, self.size = [rest.data], rest.labels, len(rest)
        self._first_arrival = int(rest.data["arrival"].min(initial=FOREVER))
        return Rows(rows.data.compress(leaving), rows.labels) if self.size else rows


def _earlier(
    data: NDArray[Any], leaders: NDArray[np.bool_], candidates: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Mark the candidates that are no later than a leader of the same key."""
    marks = np.zeros(len(data), bool)
    times = data["time"][leaders]
    rows = np.flatnonzero(candidates & (data["time"] <= times.max(initial=-FOREVER)))
    if len(rows):
        keys, indexes = np.unique(data["key"][leaders], return_inverse=True)
        latest = np.full(len(keys), -FOREVER)
        np.maximum.at(latest, indexes, times)
        theirs = data["key"][rows]
        found = np.minimum(keys.searchsorted(theirs), len(keys) - 1)
        marks[rows] = (keys[found] == theirs) & (data["time"][rows] <= latest[found])
    return marks
