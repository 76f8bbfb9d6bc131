"""The inventory: which locations exist, and what they belong to."""

import pickle
import zlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.rules import fitting
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import KeyColumns, Rule, columns_of, location_columns, refuse_shares
from oncewatch.rules.names import did_you_mean, fold, quoted
from oncewatch.rules.network.index import Index, hashes
from oncewatch.rules.network.keys import buffers, location_keys, numbered, strings
from oncewatch.rules.selectors import Where

Values = tuple[str, ...]
"""A location's value in each column of a level."""

Numbers = NDArray[Any]
"""Positions in a listing, where -1 means none."""


class Lines(NamedTuple):
    """Where each row was read, for error messages."""

    prefix: str
    numbers: Sequence[int] | NDArray[np.int64]


class Listing:
    """The different locations of one level, numbered in the order of their first rows."""

    def __init__(self, columns: Mapping[str, pa.Array], size: int) -> None:
        complete = np.ones(size, bool)
        for column in columns.values():
            complete &= pc.binary_length(column).to_numpy() > 0
        rows = np.flatnonzero(complete)
        self.of_rows = np.full(size, -1, np.int32)
        names = next(iter(columns.values())) if len(columns) == 1 else location_keys(columns, size)
        self.of_rows[rows], _ = numbered(names if len(rows) == size else names.take(rows))
        rows = rows[np.diff(np.maximum.accumulate(self.of_rows[rows]), prepend=-1) > 0]
        self.keys = location_keys(
            {n: column.take(rows) for n, column in columns.items()}, len(rows)
        )
        self._rows = np.append(rows, 0)
        self._columns = columns

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def numbers(self) -> Numbers:
        return np.arange(len(self))

    def columns(self, numbers: Numbers) -> list[pa.Array]:
        """Return these locations' values, column by column. They are null for -1."""
        rows = pa.array(self._rows[numbers], mask=numbers < 0)
        return [column.take(rows) for column in self._columns.values()]

    def values(self, numbers: Numbers) -> list[Values]:
        return list(zip(*map(strings, self.columns(numbers)), strict=True)) or [()] * len(numbers)

    @cached_property
    def index(self) -> Index:
        return Index(self.keys)


class Grouping:
    """Which group each location belongs to."""

    def __init__(
        self, locations: Listing, groups: Listing, parents: Numbers, ambiguous: int, conflict: str
    ) -> None:
        self.locations = locations
        self.groups = groups
        self.parents = parents
        self.ambiguous, self.conflict = ambiguous, conflict
        """How many locations are listed under several groups, and so have none; and the first."""
        self.grouped = int(np.count_nonzero(parents >= 0))
        # The last entries answer for -1.
        self._parents = np.append(parents, -1)
        self._sizes = np.bincount(parents[parents >= 0], minlength=len(groups) + 1)

    def groups_of(self, keys: pa.Array) -> Numbers:
        return self._parents[self.locations.index.find(keys)]

    def sizes(self, group_keys: pa.Array) -> Numbers:
        return self._sizes[self.groups.index.find(group_keys)]

    def members(self, group_key: str) -> set[str]:
        (group,) = self.groups.index.find(pa.array([group_key]))
        order, stops = self._by_group
        own = order[stops[group] - self._sizes[group] : stops[group]]
        return set(strings(self.locations.keys.take(own)))

    def roster(self, group_key: str) -> tuple[int, int]:
        """Count and digest the members: a new inventory may change them and keep their number."""
        return self._rosters.get(group_key, (0, 0))

    @cached_property
    def _by_group(self) -> tuple[Numbers, Numbers]:
        order = self.parents.argsort(kind="stable")[np.count_nonzero(self.parents < 0) :]
        return order, self._sizes.cumsum()

    @cached_property
    def _rosters(self) -> dict[str, tuple[int, int]]:
        sums = np.zeros(len(self._sizes), np.uint64)
        np.add.at(sums, self.parents, hashes(self.locations.keys))
        rosters = zip(self._sizes.tolist(), sums.tolist(), strict=True)
        return dict(zip(strings(self.groups.keys), rosters, strict=False))


class Inventory:
    """A table with one column per location level. An empty cell means "none"."""

    def __init__(self, columns: Sequence[str], values: Sequence[Any], lines: Lines) -> None:
        """Make it from each column's texts, in a list or an Arrow array."""
        self.columns = tuple(map(fold, columns))
        self.warnings: list[str] = []
        self._values = [v if isinstance(v, pa.Array) else pa.array(v, pa.string()) for v in values]
        self._lines = lines
        self._listings: dict[KeyColumns, Listing] = {}
        self._groupings: dict[tuple[KeyColumns, KeyColumns, Where], Grouping] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """What is worked out from the table is larger than the table, so it does not travel."""
        table = pickle.dumps((self.columns, self._values, self._lines))
        return _unpacked, (pa.compress(table, "zstd", asbytes=True), len(table))

    @cached_property
    def digest(self) -> int:
        digest = zlib.crc32(repr(self.columns).encode())
        for part in (part for values in self._values for part in buffers(values)):
            digest = zlib.crc32(part.data, digest)
        return digest

    def table(self, columns: Sequence[str]) -> dict[str, list[str]]:
        """Return those of the `columns` that it has."""
        pairs = zip(self.columns, self._values, strict=True)
        return {column: strings(values) for column, values in pairs if column in columns}

    def levels(self, wanted: Collection[str]) -> dict[str, pa.Array]:
        """Return the `wanted` columns, and those whose values repeat, as a wider level's do."""
        pairs = zip(self.columns, self._values, strict=True)
        return {c: own for c, own in pairs if c in wanted or len(own.unique()) < len(own)}

    def has(self, level: KeyColumns) -> bool:
        return set(level) <= set(self.columns)

    def listing(self, level: KeyColumns) -> Listing:
        if level not in self._listings:
            columns = {column: self._values[self.columns.index(column)] for column in level}
            self._listings[level] = Listing(columns, len(self._lines.numbers))
        return self._listings[level]

    def grouping(self, level: KeyColumns, wider: KeyColumns, of: Where = ()) -> Grouping:
        """Return each location's group, by the rows that meet `of`. Two are a UsageError."""
        if (grouping := self._grouping(level, wider, of)).conflict:
            raise UsageError(grouping.conflict)
        return grouping

    def conflict(self, level: KeyColumns, column: str) -> str:
        """Describe a location that has two values in a column, if most of its level have one.

        If the inventory has none of the `level`, that is taken to be its finest column.
        """
        others = [name for name in self.columns if name != column]
        if column not in self.columns or not others:
            return ""
        known = tuple(name for name in level if name in others)
        known = known or (max(others, key=lambda name: len(self.listing((name,)))),)
        return self._grouping(known, (column,)).conflict * self._mostly_determines(known, column)

    def _grouping(self, level: KeyColumns, wider: KeyColumns, of: Where = ()) -> Grouping:
        if (level, wider, of) not in self._groupings:
            locations, groups = self.listing(level), self.listing(wider)
            is_wanted = (locations.of_rows >= 0) & (groups.of_rows >= 0)
            for column, condition in of:
                numbers, values = numbered(self._values[self.columns.index(column)])
                is_wanted &= fitting.Values(values).meet(condition)[numbers]
            rows = np.flatnonzero(is_wanted)
            own, theirs = locations.of_rows[rows], groups.of_rows[rows]
            parents = np.full(len(locations), -1, np.int32)
            parents[own[::-1]] = theirs[::-1]
            conflict, strays = "", np.flatnonzero(parents[own] != theirs)
            for other in strays[:1]:
                both = rows[[np.argmax(own == own[other]), other]]
                (location,) = locations.values(own[[other]])
                under = [
                    f"under {describe(wider, group)} ({self._lines.prefix}{self._lines.numbers[n]})"
                    for n, group in zip(both, groups.values(groups.of_rows[both]), strict=True)
                ]
                conflict = (
                    f"the inventory lists {describe(level, location)} {' and '.join(under)}; keep "
                    "one of the rows or, if names repeat between groups, put both columns in the "
                    "rule's 'by'"
                )
            parents[ambiguous := np.unique(own[strays])] = -1
            self._groupings[level, wider, of] = Grouping(
                locations, groups, parents, len(ambiguous), conflict
            )
        return self._groupings[level, wider, of]

    def sole_parents(self, by: Sequence[str], per: Sequence[str], of: Where) -> list[pa.Array]:
        """Return the columns of a table of locations with their groups, for columns as typed.

        There are none where those give no single answer.
        """
        level, wider = tuple(map(fold, by)), tuple(map(fold, per))
        with suppress(UsageError):
            if self.has((*level, *wider)):
                grouping = self.grouping(level, wider, of)
                if len(grouped := np.flatnonzero(grouping.parents >= 0)):
                    groups = grouping.groups.columns(grouping.parents[grouped])
                    return grouping.locations.columns(grouped) + groups
        return []

    def orphans(self, level: KeyColumns, wider: KeyColumns, of: Where) -> list[Values]:
        """Return the locations that are listed and meet `of`, but are under no group."""
        is_orphan = self.grouping(level, wider, of).parents < 0
        is_orphan &= self.grouping(level, level, of).parents >= 0 if of else True
        return self.listing(level).values(np.flatnonzero(is_orphan))

    def supplies(self, present: Collection[str], column: str) -> bool:
        """Tell whether events with the `present` columns can get `column` from here.

        It is a UsageError if they could, but for a location that is listed under two groups.
        """
        known = tuple(sorted(set(present) & set(self.columns)))
        if column not in self.columns or not known:
            return False
        if any(self._determines(level, column) for level in _sources(known)):
            return True
        for level in _sources(known):
            if len(self.listing(level)) >= len(self.listing((column,))):
                self.grouping(level, (column,))
        return False

    def look_up(self, known: Mapping[str, pa.Array], column: str, size: int) -> pa.Array:
        """Return the values in `column` that the `known` ones imply, and null where none do."""
        found = pa.nulls(size, pa.string())
        levels = _sources(tuple(sorted(known.keys() & self.columns)))
        for level in levels if column in self.columns else ():
            if found.null_count and self._mostly_determines(level, column):
                grouping = self._grouping(level, (column,))
                keys = location_keys({name: known[name] for name in level}, size)
                found = pc.coalesce(found, *grouping.groups.columns(grouping.groups_of(keys)))
        return found

    def _determines(self, level: KeyColumns, column: str) -> bool:
        grouping = self._grouping(level, (column,))
        return grouping.grouped > 0 and not grouping.ambiguous

    def _mostly_determines(self, level: KeyColumns, column: str) -> bool:
        """Otherwise the level is the wider one, and a few of its locations are merely small."""
        grouping = self._grouping(level, (column,))
        is_finer = not grouping.ambiguous or len(grouping.locations) >= len(grouping.groups)
        return is_finer and grouping.grouped >= max(1, grouping.ambiguous)


def _unpacked(table: bytes, size: int) -> Inventory:
    """The operators of one process share it."""
    with _unpacking:
        if not (inventory := _shared.get(table)):
            fields = pickle.loads(pa.decompress(table, size, "zstd"))
            inventory = _shared[table] = Inventory(*fields)
        return inventory


_shared, _unpacking = WeakValueDictionary[bytes, Inventory](), Lock()


def _sources(known: KeyColumns) -> list[KeyColumns]:
    return list(dict.fromkeys([known, *((column,) for column in known)])) if known else []


def describe(columns: Sequence[str], values: Values) -> str:
    pairs = (f"{column} {value!r}" for column, value in zip(columns, values, strict=True))
    return ", ".join(pairs) or "the whole stream"


def check_inventory(rules: Sequence[Rule], inventory: Inventory | None) -> None:
    """Raise a UsageError unless every share has its totals, and every location one group."""
    shares = [(rule, rule.incident) for rule in rules if rule.incident and rule.incident.share]
    if inventory is None:
        refuse_shares(rules)
    for rule, threshold in shares:
        assert inventory is not None
        for column in (*rule.key_columns, *threshold.key_columns, *dict(threshold.of)):
            if column not in inventory.columns:
                raise UsageError(
                    f"rule {rule.name!r} needs the column {column!r} in the inventory, which has "
                    f"{quoted(inventory.columns)}{did_you_mean(column, inventory.columns) or '.'} "
                    f"Name it with --inventory-map {column}=COLUMN."
                )
    for rule in rules:
        if (
            inventory
            and rule.incident
            and inventory.has((*rule.key_columns, *rule.incident.key_columns))
        ):
            finer = len(inventory.listing(rule.key_columns)) >= len(
                inventory.listing(rule.incident.key_columns)
            )
            if rule.incident.share or finer:
                inventory.grouping(*rule.grouping)


def conflicts(rules: Sequence[Rule], inventory: Inventory) -> list[str]:
    """Describe, for each column that the rules may look up, a location that has two values."""
    needs = {
        (rule.key_columns, column)
        for rule in rules
        for column in columns_of([rule])
        if not (rule.incident and rule.incident.share and column in location_columns([rule]))
    }
    return list(dict.fromkeys(filter(None, (inventory.conflict(*need) for need in sorted(needs)))))
