"""Sorting a batch of occurrences into their incidents' windows."""

import json
from collections.abc import Iterator
from itertools import groupby, pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Numbers, changes, edges_of, order_by, order_by_time
from oncewatch.operators.incidents.evidence import Arrival, parted
from oncewatch.operators.rows import Rows
from oncewatch.rules.keys import numbered, strings

_OF_AN_ARRIVAL = ("time", "sent", "clock", "stops")


class Windows(NamedTuple):
    """Occurrences by group, rule and time, with each one's index into `keys` and `state_ids`."""

    rows: Rows
    groups: Numbers
    rules: Numbers
    keys: pa.Array
    state_ids: list[str]

    @classmethod
    def of(cls, rows: Rows) -> "Windows":
        (groups, keys), (rules, names) = rows.numbered("key"), rows.numbered("name")
        order = order_by_time(rules, rows.data["time"])
        windows = cls(rows, groups, rules, keys, list(map(json.loads, strings(names))))
        return windows.take(order[order_by(groups[order])])

    def take(self, indexes: Numbers) -> "Windows":
        rows = Rows(self.rows.data.take(indexes), self.rows.texts)
        return self._replace(rows=rows, groups=self.groups[indexes], rules=self.rules[indexes])

    def by_group(self) -> Iterator[tuple[str, dict[str, list[Arrival]]]]:
        data, edges = self.rows.data, edges_of(changes(self.groups, self.rules))
        columns = (data[name].tolist() for name in _OF_AN_ARRIVAL)
        locations, steps = map(strings, parted(self.rows.texts.take(data["context"])))
        rows = list(zip(locations, *columns, steps, strict=True))
        keys, rules = strings(self.keys.take(self.groups[edges[:-1]])), self.rules[edges[:-1]]
        windows = zip(keys, rules.tolist(), pairwise(edges.tolist()), strict=True)
        for key, own in groupby(windows, itemgetter(0)):
            yield key, {self.state_ids[rule]: rows[start:stop] for _, rule, (start, stop) in own}


def keep_turns(rows: Rows) -> None:
    """Let no row overtake one of its rule and location, since a stop ends all before it.

    They come in order, but their moments and arrivals need not: a clear may have been late.
    """
    locations, _ = numbered(parted(rows.texts.take(rows.data["context"]))[0])
    rules, _ = rows.numbered("name")
    order = np.lexsort([locations, rules])
    goes_on = ~changes(locations[order], rules[order])
    for name in ("time", "arrival"):
        values = rows.data[name][order]
        if (goes_on[1:] & (values[1:] < values[:-1])).any():
            edges = edges_of(~goes_on).tolist()
            runs = (np.maximum.accumulate(values[start:stop]) for start, stop in pairwise(edges))
            rows.data[name][order] = np.concatenate(list(runs))
