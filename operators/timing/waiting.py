"""Rows that wait for earlier ones of their key."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Marks, Numbers, Timeline, changes, order_by_time
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Rows
from oncewatch.rules.keys import numbered


class Waiting:
    """Whenever a row leaves, the earlier ones of its key leave with it.

    The exception is a row whose clock is more than `far_ms` ahead. It can share no occurrence with
    those beyond a gap of that length, and must not cut their wait short.
    """

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.far_ms = FOREVER
        self._none = Rows(np.empty(0, dtype), pa.array([], pa.string()))
        self._parts: list[Rows] = []
        self._first_arrival = FOREVER
        self.size = 0

    @property
    def rows(self) -> Rows:
        if self._parts[1:]:
            self._parts = [Rows.join(self._parts)]
        return self._parts[0] if self._parts else self._none

    def add(self, rows: Rows) -> None:
        self._parts.append(rows)
        self._first_arrival = min(self._first_arrival, int(rows.data["arrival"].min()))
        self.size += len(rows)

    def take_arrived(self, wall: int) -> Rows | None:
        """Take the rows that had arrived by `wall`."""
        if wall < self._first_arrival:
            return None
        data = self.rows.data
        leaving = data["arrival"] <= wall
        if not leaving.all():
            far = leaving & (data["skew"] > self.far_ms)
            leaving |= _earlier(self.rows, leaving & ~far, ~leaving, FOREVER)
            leaving |= _earlier(self.rows, far, ~leaving, self.far_ms)
        return self.take(leaving)

    def take_until(self, time: int) -> Rows | None:
        """Take the rows up to an event time."""
        return self.take(self.rows.data["time"] <= time)

    def take_crowded(self, limit: int) -> Rows | None:
        """Take all rows of the keys that have more than `limit`."""
        if self.size <= limit:
            return None
        keys, _ = self.rows.numbered("key")
        return self.take(np.bincount(keys)[keys] > limit)

    def arrival_within(self, keys: pa.Array, firsts: Numbers, lasts: Numbers) -> Numbers:
        """Return the arrival of a row that waits at each key and in its span, or else -FOREVER."""
        data = self.rows.data
        data = data.compress((data["time"] >= firsts.min()) & (data["time"] <= lasts.max()))
        own, different = numbered(keys)
        places = pc.index_in(self.rows.texts.take(data["key"]), different).fill_null(len(different))
        rows, times = Timeline(places.to_numpy(), data["time"]).first_from(own, firsts)
        return np.append(data["arrival"], -FOREVER).take(np.where(times <= lasts, rows, -1))

    def median_time(self) -> int:
        return int(np.partition(self.rows.data["time"], self.size // 2)[self.size // 2])

    def take(self, leaving: Marks) -> Rows | None:
        if not leaving.any():
            return None
        rows = self.rows
        self._parts, self._first_arrival, self.size = [], FOREVER, 0
        if leaving.all():
            return rows
        self.add(rows.take(np.flatnonzero(~leaving)))
        return Rows(rows.data.compress(leaving), rows.texts)


def _earlier(rows: Rows, leaders: Marks, candidates: Marks, gap_ms: int) -> Marks:
    """Mark the candidates that a leader of their key follows, with no longer gap between them."""
    marks, times = np.zeros(len(rows), bool), rows.data["time"]
    candidates = candidates & (times <= times[leaders].max(initial=-FOREVER))
    if not candidates.any():
        return marks
    # Among ties, the leaders come last.
    leaders = leaders & (times >= times[candidates].min())
    both = np.concatenate([np.flatnonzero(candidates), np.flatnonzero(leaders)])
    keys, _ = Rows(rows.data.take(both), rows.texts).numbered("key")
    order = order_by_time(keys, times[both])
    both, firsts = both[order], changes(keys[order])
    firsts[1:] |= np.diff(times[both]) > gap_ms
    runs = firsts.cumsum()
    next_led = np.minimum.accumulate(np.where(leaders[both], runs, FOREVER)[::-1])[::-1]
    marks[both] = next_led == runs
    return marks
