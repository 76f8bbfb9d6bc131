"""What each of a batch's alarms fits, beside its own name.

A reader holds each record against the rules' selectors, since only it has the columns. It notes
the digests of all that the record fits in the alarm's `Source`, where they outlive a change of
rules.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of
from oncewatch.operators.events import digest, suspects
from oncewatch.operators.rows import Rows, Source


class Kinds:
    """An alarm's kind is its own digest if it fits no selector, and else a key of `members`."""

    def __init__(self, rows: Rows | None = None) -> None:
        self.members: dict[int, frozenset[int]] = {}
        self._by_text = np.zeros(len(rows.texts) if rows else 0, np.int64)
        if rows:
            numbers, sources = rows.numbered("name")
            fits = [Source.load(source).fits for source in sources.to_pylist()]
            kinds = [digest(repr(own)) if own else 0 for own in fits]
            self.members = {k: frozenset(own) for k, own in zip(kinds, fits, strict=True) if own}
            self._by_text[rows.data["name"]] = np.array(kinds, np.int64)[numbers]

    def of(self, data: NDArray[Any]) -> Numbers:
        if not self.members:
            return data["alarm"].copy()
        kinds = self._by_text[data["name"]]
        return np.where(kinds, kinds, data["alarm"])

    def fitting(self, kinds: Numbers, wanted: Collection[int]) -> Marks:
        """Mark the kinds that fit any of these names or selectors."""
        others = [kind for kind, own in self.members.items() if not own.isdisjoint(wanted)]
        return np.isin(kinds, [*wanted, *others])

    def parts(self, kind: int) -> frozenset[int]:
        return self.members.get(kind) or frozenset([kind])


Members = Mapping[int, frozenset[int]]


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
