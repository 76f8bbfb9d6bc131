"""A batch of alarms in the order in which they are counted: by location, and then by time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers, offsets_of, order_by_time, owners, pieces
from oncewatch.operators.batches.events import duplicates
from oncewatch.operators.batches.rows import Rows


class SortedAlarms(NamedTuple):
    """Alarms in the order of their location and time, with each location's size and key."""

    rows: Rows
    sizes: Numbers
    keys: pa.Array

    @property
    def location_of_row(self) -> Numbers:
        return owners(self.sizes)

    def at_locations(self, marks: Marks) -> "SortedAlarms":
        """Return only the marked locations."""
        rows = Rows(self.rows.data.compress(marks.repeat(self.sizes)), self.rows.texts)
        return SortedAlarms(rows, self.sizes[marks], self.keys.filter(pa.array(marks)))

    def only(self, marks: Marks) -> "SortedAlarms":
        """Return only the marked alarms, and all locations."""
        sizes = np.bincount(self.location_of_row[marks], minlength=len(self.sizes))
        return SortedAlarms(Rows(self.rows.data.compress(marks), self.rows.texts), sizes, self.keys)

    def in_chunks(self, limit: int) -> Iterator["SortedAlarms"]:
        """Cut one location's storm into chunks of whole instants. Others are left as they are."""
        if len(self.keys) > 1 or len(self.rows) <= limit:
            yield self
            return
        times, start = self.rows.data["time"].copy(), 0
        while start < len(times):
            stop = int(times.searchsorted(times[min(start + limit, len(times)) - 1], "right"))
            rows = Rows(self.rows.data[start:stop], self.rows.texts)
            yield SortedAlarms(rows, np.array([stop - start]), self.keys)
            start = stop


def by_location(alarms: Rows, limit: int) -> Iterator[SortedAlarms]:
    """Sort alarms, leave out the duplicates, and yield them in pieces of whole locations.

    A piece has at most `limit` alarms, or else only one location.
    """
    locations, keys = alarms.numbered("key")
    order = order_by_time(locations, alarms.data["time"].copy())
    sizes, is_sorted = np.bincount(locations), (order[1:] > order[:-1]).all()
    for first, stop in pieces(edges := offsets_of(sizes), limit):
        span = slice(edges[first], edges[stop])
        data = alarms.data[span] if is_sorted else alarms.data.take(order[span])
        piece = SortedAlarms(Rows(data, alarms.texts), sizes[first:stop], keys[first:stop])
        is_duplicate = duplicates(data, piece.location_of_row)
        yield piece.only(~is_duplicate) if is_duplicate.any() else piece
