"""The reorder buffer: rows that wait for earlier ones of their key."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.network.keys import numbered


class ReorderBuffer:
    """Rows that wait for their turn. Whenever one leaves, the earlier ones of its key leave too.

    `moments` gives the order of rows. A row is also earlier if it is so by its own time, and its
    clock is at most `lateness_ms` from that of the row that leaves.
    """

    def __init__(
        self, dtype: np.dtype[Any], moments: Callable[[NDArray[Any]], Numbers], lateness_ms: int = 0
    ) -> None:
        self._moments, self._lateness_ms = moments, lateness_ms
        self._none = Rows(np.empty(0, dtype), pa.array([], pa.string()))
        self._parts: list[Rows] = []
        self.dtype, self.size, self.first_arrival = dtype, 0, FOREVER
        self.has_new = self.has_changed = False
        """Whether rows have come, and whether any have come or gone. Their readers reset these."""

    @property
    def rows(self) -> Rows:
        if self._parts[1:]:
            self._parts = [Rows.join(self._parts)]
        return self._parts[0] if self._parts else self._none

    def add(self, rows: Rows) -> None:
        self._keep(rows)
        self.has_new = self.has_changed = True

    def _keep(self, rows: Rows) -> None:
        self._parts.append(rows)
        self.first_arrival = min(self.first_arrival, int(rows.data["arrival"].min()))
        self.size += len(rows)

    def take_arrived(self, wall: int) -> Rows | None:
        """Remove and return the rows that had arrived by `wall`."""
        if wall < self.first_arrival:
            return None
        return self.take(self._with_earlier(self.rows.data["arrival"] <= wall))

    def take_until(self, moment: int) -> Rows | None:
        return self.take(self._with_earlier(self._moments(self.rows.data) <= moment))

    def take_crowded(self, limit: int) -> Rows | None:
        """Remove and return all rows of the keys that have more than `limit`."""
        if self.size <= limit:
            return None
        keys, _ = self.rows.numbered("key")
        return self.take(np.bincount(keys)[keys] > limit)

    def earliest(self, keys: pa.Array) -> Numbers:
        """Return, for the rows that wait at each key, the least own time, moment and arrival."""
        data, (key_numbers, different) = self.rows.data, numbered(keys)
        locations = pc.index_in(self.rows.texts, different).fill_null(-1).to_numpy()[data["key"]]
        data, locations = data.compress(locations >= 0), locations[locations >= 0]
        least = np.full((3, len(different)), FOREVER)
        for row, column in enumerate([data["time"], self._moments(data), data["arrival"]]):
            np.minimum.at(least[row], locations, column)
        return least[:, key_numbers]

    def median_moment(self) -> int:
        return int(np.partition(self._moments(self.rows.data), self.size // 2)[self.size // 2])

    def take(self, leaving: Marks) -> Rows | None:
        if not leaving.any():
            return None
        rows = self.rows
        self._parts, self.first_arrival, self.size, self.has_changed = [], FOREVER, 0, True
        if leaving.all():
            return rows
        self._keep(rows.take(np.flatnonzero(~leaving)))
        return Rows(rows.data.compress(leaving), rows.texts)

    def _with_earlier(self, leaving: Marks) -> Marks:
        if leaving.all() or not leaving.any():
            return leaving
        data = self.rows.data
        times, moments = data["time"], self._moments(data)
        errors = times - moments
        if not errors.any() and moments[~leaving].min() > moments[leaving].max():
            return leaving
        keys, _ = self.rows.numbered("key")
        by_moment = _latest(keys, leaving, moments)
        earlier = leaving | ((by_moment >= 0) & (moments <= moments[by_moment]))
        if errors.any():
            for leader in (by_moment, _latest(keys, leaving, times)):
                is_alike = (leader >= 0) & (abs(errors - errors[leader]) <= self._lateness_ms)
                earlier |= is_alike & (times <= times[leader])
            # Such a row must not overtake those of its key whose clocks are right.
            by_moment = _latest(keys, earlier, moments)
            earlier |= (by_moment >= 0) & (errors == 0) & (moments <= moments[by_moment])
        return np.asarray(earlier)


def _latest(keys: Numbers, marks: Marks, times: Numbers) -> Numbers:
    """Return, for each row, the latest of its key's marked rows, or -1."""
    rows, latest = np.flatnonzero(marks), np.full(keys.max() + 1, -1)
    rows = rows[times[rows].argsort(kind="stable")]
    latest[keys[rows]] = rows
    return np.asarray(latest[keys])
