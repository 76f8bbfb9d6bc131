"""Which `per` group an occurrence belongs to."""

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.rows import OCCURRENCE, Rows, with_steps
from oncewatch.rules.model import KeyColumns, Rule
from oncewatch.rules.network.inventory import Inventory
from oncewatch.rules.network.keys import location_key, strings
from oncewatch.rules.selectors import Where

_Grouping = tuple[KeyColumns, KeyColumns, Where, bool]
"""A rule's `grouping`, and whether its incident is on a share."""


class GroupAssigner:
    """Finds each occurrence's group: for a share in the inventory, and for a count in its alarm."""

    def __init__(self, rules: Sequence[Rule], inventory: Inventory | None) -> None:
        self._inventory = inventory
        # An inventory is indexed at its first use, which should not hold up an occurrence.
        for grouping in set(filter(None, map(_grouping, rules))):
            self._groups(grouping, pa.array([], pa.string()), pa.array([], pa.string()))

    def occurrences(
        self,
        lasts: Rows,
        rules: Sequence[Rule],
        numbers: Numbers,
        times: Numbers | None,
        stops: Numbers | None = None,
    ) -> Iterator[Rows]:
        """Yield rows of `OCCURRENCE` for those that are in a group.

        Each is given by its last alarm, its index into `rules` and, for evidence, its steps'
        `times`.
        """
        groupings = list(map(_grouping, rules))
        names = pa.array([json.dumps(rule.state_id) for rule in rules])
        for grouping in dict.fromkeys(filter(None, groupings)):
            picked = np.flatnonzero(np.array([other == grouping for other in groupings])[numbers])
            keys, contexts = (lasts.texts.take(lasts.data[n][picked]) for n in ("key", "context"))
            groups = self._groups(grouping, keys, contexts)
            is_grouped = groups.is_valid()
            if not len(picked := picked[is_grouped.to_numpy(zero_copy_only=False)]):
                continue
            alarms, data = lasts.data.take(picked), np.empty(len(picked), OCCURRENCE)
            data["time"], data["name"] = alarms["moment"], numbers[picked]
            data["stops"] = 0 if stops is None else stops[picked]
            for name in ("arrival", "sent"):
                data[name] = alarms[name]
            data["key"] = len(names) + np.arange(len(picked))
            data["context"] = len(names) + len(picked) + np.arange(len(picked))
            keys = keys.filter(is_grouped)
            if times is not None:
                keys = with_steps(
                    keys, alarms["time"][:, None] - times[picked], data["stops"].astype(bool)
                )
            yield Rows(data, pa.concat_arrays([names, groups.filter(is_grouped), keys]))

    def complete(self, rule: Rule, key: str, context: str) -> str:
        """Add what a rule's `per` needs to a context from before it had that.

        A column that the inventory cannot give is blank, since the record is gone.
        """
        wider, known = json.loads(context), json.loads(key) | json.loads(context)
        for column in (
            rule.incident.key_columns if rule.incident and not rule.incident.share else ()
        ):
            if column not in known:
                given = {name: pa.array([value]) for name, value in known.items()}
                found = self._inventory and self._inventory.look_up(given, column, 1)[0].as_py()
                wider[column] = found or ""
        return location_key(wider)

    def complete_rows(self, rule: Rule, rows: Rows) -> None:
        """Apply `complete` to the buffered alarms at the rule's level."""
        data, texts = rows.data, strings(rows.texts)
        pairs, indexes = np.unique([data["key"], data["context"]], axis=1, return_inverse=True)
        contexts = [
            self.complete(rule, texts[key], texts[context])
            if tuple(json.loads(texts[key])) == rule.key_columns
            else texts[context]
            for key, context in pairs.T.tolist()
        ]
        data["context"] = len(texts) + indexes.ravel()
        rows.texts = pa.array([*texts, *contexts], pa.string())

    def _groups(self, grouping: _Grouping, keys: pa.Array, contexts: pa.Array) -> pa.Array:
        level, wider, of, is_share = grouping
        if is_share and self._inventory:
            listed = self._inventory.grouping(level, wider, of)
            numbers = listed.groups_of(keys)
            return listed.groups.keys.take(pa.array(numbers, mask=numbers < 0))
        if wider == level:
            return keys
        known = ["{}"] * len(keys) if set(level).isdisjoint(wider) else strings(keys)
        return pa.array(map(_group, known, strings(contexts), [wider] * len(keys)), pa.string())


def _grouping(rule: Rule) -> _Grouping | None:
    return (*rule.grouping, rule.incident.share) if rule.incident else None


@lru_cache(maxsize=1 << 16)
def _group(key: str, context: str, wider: KeyColumns) -> str | None:
    known = json.loads(key) | json.loads(context)
    return location_key({c: known[c] for c in wider}) if known.keys() >= set(wider) else None
