"""Which names and selectors each alarm of a batch fits.

A reader holds each record against the rules' selectors, since only it has the columns. It notes
the digests of all that the record fits in the alarm's `Source`, where they outlive a change of
rules.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of
from oncewatch.operators.batches.events import digest, suspects
from oncewatch.operators.batches.rows import Rows, Source


class SelectorMatches:
    """Gives alarms that fit the same a common match id. With no selector, that is their digest."""

    def __init__(self, alarms: Rows | None = None) -> None:
        self.by_id: dict[int, frozenset[int]] = {}
        """For each match id of an alarm that fits a selector, the digests of all that it fits."""
        self._by_text = np.zeros(len(alarms.texts) if alarms else 0, np.int64)
        if alarms:
            numbers, sources = alarms.numbered("name")
            fits = [Source.load(source).fits for source in sources.to_pylist()]
            ids = [digest(repr(own)) if own else 0 for own in fits]
            self.by_id = {n: frozenset(own) for n, own in zip(ids, fits, strict=True) if own}
            self._by_text[alarms.data["name"]] = np.array(ids, np.int64)[numbers]

    def ids(self, data: NDArray[Any]) -> Numbers:
        """Return the match id of each of these alarms."""
        if not self.by_id:
            return data["alarm"].copy()
        ids = self._by_text[data["name"]]
        return np.where(ids, ids, data["alarm"])

    def fitting(self, ids: Numbers, wanted: Collection[int]) -> Marks:
        """Mark the match ids that fit any of the `wanted` names or selectors."""
        others = [number for number, own in self.by_id.items() if not own.isdisjoint(wanted)]
        return np.isin(ids, [*wanted, *others])

    def fits(self, match_id: int) -> frozenset[int]:
        return self.by_id.get(match_id) or frozenset([match_id])


def with_repeats_joined(rows: Rows) -> Rows:
    """Let each copy of a repeated record fit all that any does, since only one of them counts."""
    if not len(some := suspects(rows.data)):
        return rows
    part = Rows(rows.data.take(some), rows.texts)
    names, sources = part.numbered("name")
    identity = [part.numbered("key")[0], *(part.data[name] for name in ("id", "alarm", "time"))]
    order = np.lexsort([names, *identity])
    firsts = changes(*(column[order] for column in identity))
    differing = np.unique(firsts.cumsum()[changes(names[order]) & ~firsts]) - 1
    edges, added = edges_of(firsts), dict[str, int]()
    loaded, data = [Source.load(source) for source in sources.to_pylist()], rows.data.copy()
    for copies in (order[edges[n] : edges[n + 1]] for n in differing.tolist()):
        own = [loaded[name] for name in names[copies].tolist()]
        fits = tuple(sorted({number for source in own for number in source.fits}))
        text = own[0]._replace(fits=fits).dump()
        data["name"][some[copies]] = added.setdefault(text, len(rows.texts) + len(added))
    return Rows(data, pa.concat_arrays([rows.texts, pa.array(list(added), pa.string())]))
