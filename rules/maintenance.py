"""Planned work: which locations it covers, and when."""

import hashlib
import json
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, chain
from typing import NamedTuple

from oncewatch.rules.inventory import Inventory, Values
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Level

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
    """`warnings` are about the table that the `rows` were read from."""

    rows: Sequence[Work]
    warnings: Sequence[str] = ()

    @cached_property
    def rules(self) -> set[str]:
        """Those that have rows of their own."""
        return {row.rule for row in self.rows if row.rule}


def covers(edges: Edges, time: int) -> bool:
    return bisect_right(edges, time) % 2 == 1


class Steps(NamedTuple):
    """How many of a group's members have gone under maintenance, and come out, by each time.

    The counts have one more entry, a zero for before the first time.
    """

    times: list[int]
    entered: list[int]
    left: list[int]


class Schedule:
    """Some rows, held against the locations of one level and the `wider` groups they are in.

    A location lies under a row if its own values, its group's, and what the inventory makes of
    them, are the row's. So a cell's row does not cover its base station.
    """

    def __init__(
        self,
        rows: Sequence[Work],
        level: Level,
        wider: Level,
        is_share: bool,
        inventory: Inventory | None,
    ) -> None:
        self._rows, self._level, self._wider = rows, level, wider
        self._is_share, self._inventory = is_share, inventory
        self._shapes: dict[Level, dict[Values, list[int]]] = {}
        for number, row in enumerate(rows):
            columns = tuple(sorted(row.place))
            values = tuple(row.place[column] for column in columns)
            self._shapes.setdefault(columns, {}).setdefault(values, []).append(number)
        self._lacking = sorted(set(chain(*self._shapes)) - {*level, *wider})
        self._merged = lru_cache(maxsize=1 << 16)(self._merge)
        self.edges = lru_cache(maxsize=1 << 18)(self._edges)
        """Take the keys of a location and of its group."""
        self._steps: dict[str, Steps] = {}

    @cached_property
    def digest(self) -> str:
        """It changes if what is covered may have."""
        rows = [(row.start, row.end, row.place) for row in self._rows]
        listed = self._inventory.digest if self._inventory and self._lacking else None
        return hashlib.sha256(json.dumps([rows, listed]).encode()).hexdigest()[:12]

    @property
    def untold(self) -> list[str]:
        """The rows' columns that nothing gives for these locations."""
        rows = [row for _, implied in self._implied for row in implied.values()]
        return [column for n, column in enumerate(self._lacking) if not any(r[n] for r in rows)]

    def rows_over(self, known: Mapping[str, str]) -> list[Work]:
        """Take a location's values, with any of its group's."""
        return [self._rows[number] for number in sorted(self._numbers(dict(known)))]

    def steps(self, group: str) -> Steps:
        """Only a share has members, and so a total that can shrink."""
        if group not in self._steps:
            moves: defaultdict[int, list[int]] = defaultdict(lambda: [0, 0])
            for edges, size in Counter(self._of_members(group)).items():
                for index, time in enumerate(edges):
                    moves[time][index % 2] += size
            times = sorted(moves)
            sums = (list(accumulate((moves[t][way] for t in times), initial=0)) for way in (0, 1))
            self._steps[group] = Steps(times, *sums)
        return self._steps[group]

    def _of_members(self, group: str) -> Iterator[Edges]:
        if self._is_share and self._inventory and self._rows:
            grouping, shared = self._inventory.grouping(self._level, self._wider), json.loads(group)
            for values in grouping.locations.values(grouping.member_numbers(group)):
                known = dict(zip(self._level, values, strict=True), **shared)
                yield self._merged(self._numbers(known))

    def _edges(self, location: str, group: str) -> Edges:
        if not self._rows:
            return ()
        return self._merged(self._numbers(json.loads(group) | json.loads(location)))

    def _numbers(self, known: dict[str, str]) -> tuple[int, ...]:
        for level, implied in self._implied:
            if values := implied.get(tuple(map(known.get, level))):
                known.update(zip(self._lacking, values, strict=True))
                break
        numbers: list[int] = []
        for columns, rows in self._shapes.items():
            numbers += rows.get(tuple([known.get(column, "") for column in columns]), ())
        return tuple(numbers)

    def _merge(self, numbers: tuple[int, ...]) -> Edges:
        edges: list[int] = []
        for start, end in sorted(self._rows[number][:2] for number in numbers):
            if edges and start <= edges[-1]:
                edges[-1] = max(edges[-1], end)
            elif start < end:
                edges += start, end
        return tuple(edges)

    @cached_property
    def _implied(self) -> list[tuple[Level, dict[tuple[str | None, ...], Values]]]:
        """The lacking columns' values by a location's or, if that is not listed, by a group's."""
        inventory, found = self._inventory, []
        if inventory is None or not self._lacking:
            return []
        levels = (tuple(c for c in x if c in inventory.columns) for x in (self._level, self._wider))
        for level in filter(None, dict.fromkeys(levels)):
            listing = inventory.listing(level)
            known = dict(zip(level, listing.columns(listing.numbers), strict=True))
            lacking = (inventory.look_up(known, column, len(listing)) for column in self._lacking)
            keys, rows = (zip(*map(strings, x), strict=True) for x in (known.values(), lacking))
            found.append((level, dict(zip(keys, rows, strict=True))))
        return found
