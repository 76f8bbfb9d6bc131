"""Planned work: the rows of a maintenance table."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

Edges = tuple[int, ...]
"""The starts and ends, in turn, of spans that do not touch."""


class Work(NamedTuple):
    """One row. `rule` is a folded name or empty, and `place` has folded columns with values."""

    start: int
    end: int
    rule: str
    place: dict[str, str]
    source: str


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
