"""Which locations planned work covers, and when."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.rules.model import KeyColumns
from oncewatch.rules.network.index import hashes
from oncewatch.rules.network.inventory import Grouping, Inventory, Numbers, Values
from oncewatch.rules.network.keys import filled, location_key, location_keys, strings
from oncewatch.rules.network.maintenance import Edges, Work
from oncewatch.rules.selectors import Where


class Steps(NamedTuple):
    """How many of a group's members have gone under maintenance, and come out, by each time.

    The counts have one more entry, a zero for before the first time.
    """

    times: list[int]
    entered: list[int]
    left: list[int]


class _Members(dict[str, Edges]):
    def __missing__(self, location: str) -> Edges:
        return ()


class _Shares(NamedTuple):
    """The steps and the digest of each group that a row touches, and its members' edges."""

    groups: dict[str, tuple[Steps, int]]
    members: _Members


_UNTOUCHED = Steps([], [0], [0]), 0


def _summed(members: Sequence[tuple[Edges, int, int]]) -> tuple[Steps, int]:
    """Return a group's steps and digest, from edges with their members' number and digest."""
    moves: defaultdict[int, list[int]] = defaultdict(lambda: [0, 0])
    for edges, size, _ in members:
        for index, time in enumerate(edges):
            moves[time][index % 2] += size
    times = sorted(moves)
    sums = (list(accumulate((moves[t][way] for t in times), initial=0)) for way in (0, 1))
    return Steps(times, *sums), sum(hash(edges) * keys for edges, _, keys in members) % (1 << 61)


class Schedule:
    """Some rows, held against the locations of one level and the `wider` groups they are in.

    A location lies under a row if its own values, its group's, and what the inventory makes of
    them, are the row's. So a cell's row does not cover its base station.
    """

    def __init__(
        self,
        rows: Sequence[Work],
        level: KeyColumns,
        wider: KeyColumns,
        is_share: bool,
        inventory: Inventory | None,
        of: Where = (),
    ) -> None:
        self._rows, self._level, self._wider = rows, level, wider
        self._is_share, self._inventory, self._of = is_share, inventory, of
        self._shapes: dict[KeyColumns, dict[Values, list[int]]] = {}
        for number, row in enumerate(rows):
            columns = tuple(sorted(row.place))
            values = tuple(row.place[column] for column in columns)
            self._shapes.setdefault(columns, {}).setdefault(values, []).append(number)
        self._lacking = sorted(set(chain(*self._shapes)) - {*level, *wider})
        self._merged = lru_cache(maxsize=1 << 16)(self._merge)
        self.edges = lru_cache(maxsize=1 << 18)(self._edges)
        """Take the keys of a location and of its group."""

    def digest(self, group: str) -> object:
        """Return something that changes if what is covered in a group may have."""
        if self._is_share:
            return self._shares.groups.get(group, _UNTOUCHED)[1]
        return hash(self.edges(group, group)) if self._level == self._wider else self._digest

    @property
    def untold(self) -> list[str]:
        """The rows' columns that nothing gives for these locations."""
        rows = [row for _, implied in self._implied for row in implied.values()]
        return [column for n, column in enumerate(self._lacking) if not any(r[n] for r in rows)]

    def rows_over(self, known: Mapping[str, str]) -> list[Work]:
        """Return the rows that cover a location, given its values and any of its group's."""
        return [self._rows[number] for number in sorted(self._numbers(dict(known)))]

    def steps(self, group: str) -> Steps:
        """Return how maintenance shrinks a group's total. Only a share has one."""
        return self._shares.groups.get(group, _UNTOUCHED)[0]

    def edges_in(self, group: str) -> Callable[[str], Edges]:
        """Return `edges` for one group."""
        return (
            self._shares.members.__getitem__ if self._is_share else partial(self.edges, group=group)
        )

    @cached_property
    def _digest(self) -> str:
        rows = [(row.start, row.end, row.place, *(row.repeat or ())) for row in self._rows]
        listed = self._inventory.digest if self._inventory and self._lacking else None
        return hashlib.sha256(json.dumps([rows, listed]).encode()).hexdigest()[:12]

    @cached_property
    def _shares(self) -> _Shares:
        """A share has all its locations listed, and needs them all, so they are done at once."""
        if not (self._is_share and self._inventory and self._rows):
            return _Shares({}, _Members())
        grouping = self._inventory.grouping(self._level, self._wider, self._of)
        matches = self._matches(self._inventory, grouping)
        if not len(members := np.flatnonzero((grouping.parents >= 0) & (matches >= 0).any(axis=0))):
            return _Shares({}, _Members())
        # Members are alike if they have the same group, and the same rows of each shape.
        table = np.vstack([grouping.parents, matches])[:, members]
        order = np.lexsort(table[::-1])
        firsts = np.flatnonzero(np.diff(table[:, order], prepend=-2).any(axis=0))
        names = grouping.locations.keys.take(members[order])
        sums = np.add.reduceat(hashes(names), firsts)
        sizes, keys = np.diff(firsts, append=len(order)), strings(grouping.groups.keys)
        shapes = [[*rows.values(), []] for rows in self._shapes.values()]
        found, each = defaultdict(list), list[Edges]()
        alike_members = table[:, order[firsts]].T.tolist()
        for (group, *own), size, named in zip(
            alike_members, sizes.tolist(), sums.tolist(), strict=True
        ):
            numbers = chain(*(rows[n] for rows, n in zip(shapes, own, strict=True)))
            found[keys[group]].append((edges := self._merged(tuple(numbers)), size, named))
            each += [edges] * size
        groups = {key: _summed(alike) for key, alike in found.items()}
        return _Shares(groups, _Members(zip(strings(names), each, strict=True)))

    def _matches(self, inventory: Inventory, grouping: Grouping) -> Numbers:
        """Return, for each shape and location, the index of the values that it has, or -1."""
        locations, matches = grouping.locations, []
        own = dict(zip(self._level, locations.columns(locations.numbers), strict=True))
        known = dict(zip(self._wider, grouping.groups.columns(grouping.parents), strict=True)) | own
        known |= {
            column: inventory.look_up(own, column, len(locations)) for column in self._lacking
        }
        for columns, rows in self._shapes.items():
            wanted = pa.array(location_key(dict(zip(columns, x, strict=True))) for x in rows)
            keys = location_keys({c: filled(known[c], "") for c in columns}, len(locations))
            matches.append(pc.index_in(keys, wanted).fill_null(-1).to_numpy())
        return np.array(matches)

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
        for start, end in sorted(span for number in numbers for span in self._rows[number].spans):
            if edges and start <= edges[-1]:
                edges[-1] = max(edges[-1], end)
            elif start < end:
                edges += start, end
        return tuple(edges)

    @cached_property
    def _implied(self) -> list[tuple[KeyColumns, dict[tuple[str | None, ...], Values]]]:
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
