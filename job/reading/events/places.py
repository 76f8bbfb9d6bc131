"""Where an event lies at each level that a rule counts by, with the inventory filling the gaps."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.events.columns import missing_column
from oncewatch.job.reading.options import MAX_LOCATION_CHARS
from oncewatch.operators.arrays import Marks
from oncewatch.operators.counting.watches import is_watched
from oncewatch.operators.events import digest
from oncewatch.operators.location import by_level
from oncewatch.rules.inventory import Inventory, describe
from oncewatch.rules.keys import location_keys
from oncewatch.rules.model import Level, Rule
from oncewatch.rules.names import quoted


class Places(NamedTuple):
    """`slots` are as in a Batch. `unknown` has, for each level, the key of what the inventory
    should list and does not, or else null."""

    slots: pa.Table
    unknown: list[pa.Array]
    too_long: Marks

    def lack(self, level: int, number: int) -> str:
        """Describe what the inventory lacks for a place, if anything."""
        key = self.unknown[level][number].as_py()
        return describe(*zip(*json.loads(key).items(), strict=True)) if key else ""


class Locator:
    def __init__(self, rules: Sequence[Rule], inventory: Inventory | None) -> None:
        self._inventory = inventory
        self.rules = rules
        self._levels = by_level(rules)
        self.levels = list(self._levels)
        self.alarms = {
            level: {digest(name) for rule in level_rules for name in rule.named}
            for level, level_rules in self._levels.items()
        }
        """For each level, the digests of its rules' names and selectors."""
        self._wider = {level: _wider_columns(level, rules) for level, rules in self._levels.items()}
        self._needed = sorted({c for level, wider in self._wider.items() for c in (*level, *wider)})
        self._watched = {rule.level for rule in rules if is_watched(rule)}
        self.listed = inventory.columns if inventory else ()
        self.columns = list(dict.fromkeys([*self._needed, *self.listed]))
        tested = (c for rule in rules for step in rule.selectors for c, _ in step.where)
        self.fields = list(dict.fromkeys(tested))
        """The columns that a `where` names."""

    def supplies(self, present: Collection[str], column: str) -> bool:
        return bool(self._inventory and self._inventory.supplies(present, column))

    def look_up(self, known: Mapping[str, pa.Array], column: str) -> pa.Array:
        """Return a `listed` column's values for some locations, and null where there is none."""
        assert self._inventory is not None
        others = {name: values for name, values in known.items() if name != column}
        return self._inventory.look_up(others, column, len(next(iter(others.values()))))

    def missing(self, present: Collection[str]) -> list[str]:
        """Return the columns that neither those in `present` nor the inventory can give."""
        return [c for c in self._needed if c not in present and not self.supplies(present, c)]

    def check(self, present: Collection[str], found: Sequence[str]) -> None:
        """Raise a UsageError unless the location columns in `present` can give every level."""
        for column in self.missing(present):
            names = [
                rule.name
                for level, rules in self._levels.items()
                for rule in rules
                if column in (*level, *_wider_columns(level, [rule]))
            ]
            advice = (
                f"It is needed by {quoted(names[:5])}{' and others' if names[5:] else ''}; "
                f"name it with --map {column}=COLUMN, or supply it with --inventory."
            )
            raise missing_column(column, found, advice)

    def place(self, columns: Mapping[str, pa.Array], size: int) -> Places:
        """Take so many combinations of values. Empty text is no value."""
        too_long, shapes = np.zeros(size, bool), np.zeros(size, np.int64)
        filled = {}
        for name, column in columns.items():
            lengths = pc.binary_length(column).to_numpy()
            if lengths.max(initial=0) > MAX_LOCATION_CHARS:
                too_long |= pc.utf8_length(column).to_numpy() > MAX_LOCATION_CHARS
            filled[name] = lengths > 0
            if 0 < np.count_nonzero(lengths) < size:
                shapes = np.unique(2 * shapes + filled[name], return_inverse=True)[1]
        if not (shapes.any() or too_long.any()):
            given = {name: column for name, column in columns.items() if filled[name].all()}
            found = self._place_alike(given, size)
        else:
            parts, indexes, done = [], np.zeros(size, np.int64), 0
            for shape in np.unique(shapes).tolist():
                rows = np.flatnonzero(shapes == shape)
                given = {
                    n: column.take(rows) for n, column in columns.items() if filled[n][rows[0]]
                }
                parts.append(self._place_alike(given, len(rows)))
                indexes[rows], done = done + np.arange(len(rows)), done + len(rows)
            order = pa.array(indexes, mask=too_long)
            found = [pa.concat_arrays(list(part)).take(order) for part in zip(*parts, strict=True)]
        slots = [column for index, column in enumerate(found) if index % 3 < 2]
        return Places(pa.table(slots, list(map(str, range(len(slots))))), found[2::3], too_long)

    def _place_alike(self, given: Mapping[str, pa.Array], size: int) -> list[pa.Array]:
        """Return each level's keys, contexts and unknown keys, where all have the same columns."""
        inventory, nothing = self._inventory, pa.nulls(size, pa.string())
        known = dict.fromkeys(self._needed, nothing) | dict(given)
        if inventory:
            known |= {c: inventory.look_up(given, c, size) for c in self._needed if c not in given}
        found = []
        for level, wider in self._wider.items():
            keys = location_keys({column: known[column] for column in level}, size)
            if inventory and level in self._watched and not given.keys() >= set(level):
                # What waits or stands remembers its device, which the inventory may move elsewhere.
                wider = [*wider, *(c for c in given if c in inventory.columns and c not in level)]
            contexts = _contexts({column: known[column] for column in wider}) if wider else nothing
            unknown = nothing
            if inventory and level and inventory.has(level):
                unknown = _unlisted(inventory, level, keys)
                listed = {c: given[c] for c in sorted(given) if c in inventory.columns}
                if keys.null_count and listed:
                    own = _unlisted(inventory, tuple(listed), location_keys(listed, size))
                    unknown = pc.if_else(keys.is_null(), own, unknown)
            found += [keys, contexts, unknown]
        return found


def _contexts(columns: Mapping[str, pa.Array]) -> pa.Array:
    """Return keys that leave out the columns which are null."""
    keys = (location_keys({name: columns[name]}, len(columns[name])) for name in sorted(columns))
    pairs = (pc.binary_replace_slice(pc.utf8_rtrim(key, "}"), 0, 1, ", ") for key in keys)
    joined = pc.binary_join_element_wise(*pairs, "", null_handling="replace")
    return pc.binary_join_element_wise("{", pc.utf8_ltrim(joined, ", "), "}", "")


def _unlisted(inventory: Inventory, level: Level, keys: pa.Array) -> pa.Array:
    is_listed = inventory.listing(level).index.guess(keys) >= 0
    if is_listed.all():
        return pa.nulls(len(keys), pa.string())
    return pc.if_else(is_listed, pa.scalar(None, pa.string()), keys)


def _wider_columns(level: Level, rules: Sequence[Rule]) -> list[str]:
    """A share takes its group from the inventory. A count takes it from the events."""
    counts = [rule.incident for rule in rules if rule.incident and not rule.incident.share]
    return sorted({column for threshold in counts for column in threshold.level} - set(level))
