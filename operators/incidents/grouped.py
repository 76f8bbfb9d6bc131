"""Sorting a batch of occurrences into their incidents' windows."""

import json
from collections.abc import Iterator
from itertools import groupby, pairwise
from operator import itemgetter
from typing import NamedTuple

import pyarrow as pa

from oncewatch.operators.arrays import Numbers, changes, edges_of, order_by, order_by_time
from oncewatch.operators.batches.rows import Rows, split_steps
from oncewatch.operators.incidents.evidence import GroupEvent
from oncewatch.rules.network.keys import strings

_EVENT_COLUMNS = ("time", "sent", "arrival", "stops")


class GroupedOccurrences(NamedTuple):
    """Occurrences by group, rule and time, with each one's index into `keys` and `state_ids`."""

    rows: Rows
    groups: Numbers
    rules: Numbers
    keys: pa.Array
    state_ids: list[str]

    @classmethod
    def of(cls, rows: Rows) -> "GroupedOccurrences":
        (groups, keys), (rules, names) = rows.numbered("key"), rows.numbered("name")
        order = order_by_time(rules, rows.data["time"])
        grouped = cls(rows, groups, rules, keys, list(map(json.loads, strings(names))))
        return grouped.take(order[order_by(groups[order])])

    def take(self, indexes: Numbers) -> "GroupedOccurrences":
        rows = Rows(self.rows.data.take(indexes), self.rows.texts)
        return self._replace(rows=rows, groups=self.groups[indexes], rules=self.rules[indexes])

    def by_group(self) -> Iterator[tuple[str, dict[str, list[GroupEvent]]]]:
        data, edges = self.rows.data, edges_of(changes(self.groups, self.rules))
        columns = (data[name].tolist() for name in _EVENT_COLUMNS)
        locations, steps = map(strings, split_steps(self.rows.texts.take(data["context"])))
        rows = list(zip(locations, *columns, steps, strict=True))
        keys, rules = strings(self.keys.take(self.groups[edges[:-1]])), self.rules[edges[:-1]]
        grouped = zip(keys, rules.tolist(), pairwise(edges.tolist()), strict=True)
        for key, runs in groupby(grouped, itemgetter(0)):
            yield key, {self.state_ids[rule]: rows[start:stop] for _, rule, (start, stop) in runs}
