"""Planned work: the rows of a maintenance table."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from oncewatch.rules.network.recurrence import Repeat, spans_of

Edges = tuple[int, ...]
"""The starts and ends, in turn, of spans that do not touch."""


class Work(NamedTuple):
    """One row. `rule` is a folded name or empty, and `place` has folded columns with values."""

    start: int
    end: int
    rule: str
    place: dict[str, str]
    source: str
    note: str = ""
    repeat: Repeat | None = None

    @property
    def spans(self) -> Sequence[tuple[int, int]]:
        """The start and the end of each of its windows."""
        return spans_of(self.start, self.end, *self.repeat) if self.repeat else [self[:2]]

    def windows(self, period: range) -> list["Work"]:
        """Return a row for each of its windows that touches a period."""
        inside = ((a, b) for a, b in self.spans if a < period.stop and b > period.start)
        return [self._replace(start=start, end=end, repeat=None) for start, end in inside]


@dataclass(frozen=True)
class Maintenance:
    """A maintenance table's rows, and the warnings from reading it."""

    rows: Sequence[Work]
    warnings: Sequence[str] = ()

    @cached_property
    def rules(self) -> set[str]:
        """Those that have rows of their own."""
        return {row.rule for row in self.rows if row.rule}


def covers(edges: Edges, time: int) -> bool:
    return bisect_right(edges, time) % 2 == 1
