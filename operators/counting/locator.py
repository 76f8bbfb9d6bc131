"""Where an event lies at each level that a rule counts by, with the inventory filling the gaps."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Marks
from oncewatch.operators.batches.events import digest
from oncewatch.operators.counting.after_match import has_after_match
from oncewatch.operators.limits import MAX_LOCATION_CHARS
from oncewatch.rules.model import KeyColumns, Rule, by_key_columns
from oncewatch.rules.names import quoted
from oncewatch.rules.network.inventory import Inventory, describe
from oncewatch.rules.network.keys import location_keys


class Locations(NamedTuple):
    """Where some records lie at each level.

    `slots` has two columns for each level: the location's key, and its context. Either is null if
    there is none. `unknown` has, for each level, the key of what the inventory should list and does
    not, or else null.
    """

    slots: pa.Table
    unknown: list[pa.Array]
    too_long: Marks

    def lack(self, level: int, number: int) -> str:
        """Describe what the inventory lacks for a row, if anything."""
        key = self.unknown[level][number].as_py()
        return describe(*zip(*json.loads(key).items(), strict=True)) if key else ""

    def notice(self, level: int, number: int) -> tuple[str, str] | None:
        """Return the reason and the detail of a notice, if the inventory lacks a location."""
        if lack := self.lack(level, number):
            return (
                "unknown-location",
                f"the inventory lacks {lack}: it is counted, but not in shares",
            )
        return None


class Locator:
    """Works out the key of a record's location at each level, which it numbers as in `levels`."""

    def __init__(self, rules: Sequence[Rule], inventory: Inventory | None) -> None:
        self._inventory = inventory
        self.rules = rules
        self._levels = by_key_columns(rules)
        self.levels = list(self._levels)
        self.alarms = {
            level: {digest(name) for rule in level_rules for name in rule.named}
            for level, level_rules in self._levels.items()
        }
        """For each level, the digests of its rules' names and selectors."""
        self._wider = {level: _wider_columns(level, rules) for level, rules in self._levels.items()}
        self._needed = sorted({c for level, wider in self._wider.items() for c in (*level, *wider)})
        self._with_after_match = {rule.key_columns for rule in rules if has_after_match(rule)}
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

    def needing(self, column: str) -> list[str]:
        """Return the names of the rules that count by a column, group by it or test it."""
        return [
            rule.name
            for rule in self.rules
            if column in (*rule.key_columns, *_wider_columns((), [rule]))
            or any(column in dict(step.where) for step in rule.selectors)
        ]

    def why_not(self, found: Locations, number: int, level: int) -> tuple[str, str]:
        """Return the reason and the detail of a reject, for what has no location at a level."""
        if found.too_long[number]:
            return "too-long", f"a location is longer than {MAX_LOCATION_CHARS} characters"
        needed = quoted(self.levels[level])
        if lack := found.lack(level, number):
            return "unknown-location", f"the inventory lacks {lack}, so gives no {needed}"
        return "missing-location", f"the record has no value for {needed}"

    def locate(self, columns: Mapping[str, pa.Array], size: int) -> Locations:
        """Return the locations for so many combinations of values. Empty text is no value."""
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
            found = self._locate_alike(given, size)
        else:
            parts, indexes, done = [], np.zeros(size, np.int64), 0
            for shape in np.unique(shapes).tolist():
                rows = np.flatnonzero(shapes == shape)
                given = {
                    n: column.take(rows) for n, column in columns.items() if filled[n][rows[0]]
                }
                parts.append(self._locate_alike(given, len(rows)))
                indexes[rows], done = done + np.arange(len(rows)), done + len(rows)
            order = pa.array(indexes, mask=too_long)
            found = [pa.concat_arrays(list(part)).take(order) for part in zip(*parts, strict=True)]
        slots = [column for index, column in enumerate(found) if index % 3 < 2]
        return Locations(pa.table(slots, list(map(str, range(len(slots))))), found[2::3], too_long)

    def _locate_alike(self, given: Mapping[str, pa.Array], size: int) -> list[pa.Array]:
        """Return each level's keys, contexts and unknown keys, where all have the same columns."""
        inventory, nothing = self._inventory, pa.nulls(size, pa.string())
        known = dict.fromkeys(self._needed, nothing) | dict(given)
        if inventory:
            known |= {c: inventory.look_up(given, c, size) for c in self._needed if c not in given}
        found = []
        for level, wider in self._wider.items():
            keys = location_keys({column: known[column] for column in level}, size)
            if inventory and level in self._with_after_match and not given.keys() >= set(level):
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


def _unlisted(inventory: Inventory, level: KeyColumns, keys: pa.Array) -> pa.Array:
    is_listed = inventory.listing(level).index.guess(keys) >= 0
    if is_listed.all():
        return pa.nulls(len(keys), pa.string())
    return pc.if_else(is_listed, pa.scalar(None, pa.string()), keys)


def _wider_columns(level: KeyColumns, rules: Sequence[Rule]) -> list[str]:
    """Return the further columns that counts are grouped by. A share's are in the inventory."""
    counts = [rule.incident for rule in rules if rule.incident and not rule.incident.share]
    return sorted({column for threshold in counts for column in threshold.key_columns} - set(level))
