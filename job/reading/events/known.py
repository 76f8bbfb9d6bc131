"""The locations that a bounded input has shown so far, so that each is worked out only once."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.job.reading.formats.cells import trimmed
from oncewatch.operators.counting.locator import Locations, Locator
from oncewatch.rules.network.index import Index
from oncewatch.rules.network.keys import location_keys, numbered

_MOST = 3_000_000
"""Past this many it starts afresh, so that ever-new locations do not fill the memory."""


class KnownLocations:
    """A table of `Locations` that only grows, so the blocks of one `edition` can share its rows."""

    def __init__(self, locator: Locator) -> None:
        self._locator = locator
        self._table: Locations | None = None
        self._start(())

    def locate(self, columns: Mapping[str, pa.Array]) -> tuple[NDArray[np.int32], Locations]:
        """Return the table, and the number of each record's row in it."""
        if tuple(columns) != self._columns or len(self._index) > _MOST:
            self._start(tuple(columns))
        values = {name: trimmed(column) for name, column in columns.items()}
        first, *others = values.values()
        names = location_keys(values, len(first)) if others else first
        numbers = self._index.find(names)
        if len(rows := np.flatnonzero(numbers < 0)) or not self._table:
            own, new = numbered(names.take(rows))
            numbers[rows], examples = len(self._index) + own, np.empty(len(new), np.intp)
            examples[own] = rows
            self._index.add(new)
            added = self._locator.locate({n: v.take(examples) for n, v in values.items()}, len(new))
            self._table = _joined(self._table, added) if self._table else added
        return numbers, self._table

    def _start(self, columns: tuple[str, ...]) -> None:
        self._columns, self._index = columns, Index(pa.array([], pa.string()))
        self._table, self.edition = None, object()


def _joined(old: Locations, new: Locations) -> Locations:
    unknown = [
        pa.chunked_array([*getattr(own, "chunks", [own]), more])
        for own, more in zip(old.unknown, new.unknown, strict=True)
    ]
    too_long = np.append(old.too_long, new.too_long)
    return Locations(pa.concat_tables([old.slots, new.slots]), unknown, too_long)
