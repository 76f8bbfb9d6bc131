"""Sorting a batch of occurrences into their incidents' windows."""

import json
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Numbers, changes, edges_of, order_by, order_by_time
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Rows
from oncewatch.operators.timing.placing import Arrival
from oncewatch.rules.inventory import Inventory
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Rule

_OF_AN_ARRIVAL = ("time", "end", "skew", "clock", "arrival", "stops")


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
        rows = list(zip(strings(self.rows.texts.take(data["context"])), *columns, strict=True))
        keys, rules = strings(self.keys.take(self.groups[edges[:-1]])), self.rules[edges[:-1]]
        windows = zip(keys, rules.tolist(), pairwise(edges.tolist()), strict=True)
        for key, own in groupby(windows, itemgetter(0)):
            yield key, {self.state_ids[rule]: rows[start:stop] for _, rule, (start, stop) in own}


def keep_turns(rows: Rows) -> None:
    """Let no row overtake one of its rule and location, since a stop ends all before it.

    Their times are in order, but their arrivals, and so their corrected times, need not be.
    """
    (locations, _), (rules, _) = rows.numbered("context"), rows.numbered("name")
    order = np.lexsort([locations, rules])
    goes_on = ~changes(locations[order], rules[order])
    for name in ("time", "arrival"):
        values = rows.data[name][order]
        if (goes_on[1:] & (values[1:] < values[:-1])).any():
            edges = edges_of(~goes_on).tolist()
            runs = (np.maximum.accumulate(values[start:stop]) for start, stop in pairwise(edges))
            rows.data[name][order] = np.concatenate(list(runs))


class Sieve:
    """Leaves out the occurrences of a replay that can be part of no incident.

    A gap longer than `over` and `keep_for` empties a window, so each burst between two such gaps
    stands alone. In most of them there are never as many occurrences at once as the threshold
    needs.
    """

    def __init__(self, rules: Sequence[Rule], inventory: Inventory | None) -> None:
        self._rules = {rule.state_id: rule for rule in rules}
        self._inventory = inventory

    def sift(self, windows: Windows, start: int, end: int) -> Windows:
        """Other occurrences may lie before the time `start`, and from `end` on."""
        times = windows.rows.data["time"].copy()
        overs, needed = self._thresholds(windows)
        firsts = changes(windows.groups, windows.rules)
        firsts[1:] |= np.diff(times) > overs[1:]
        edges = edges_of(firsts)
        starts, sizes = edges[:-1], np.diff(edges)
        lasts = np.arange(len(times)) + needed - 1
        is_dense = lasts < edges[1:].repeat(sizes)
        is_dense &= times.take(lasts, mode="clip") - times <= overs
        wanted = np.logical_or.reduceat(is_dense, starts)
        wanted |= times[starts] - overs[starts] <= start
        wanted |= times[edges[1:] - 1] + overs[starts] >= end
        return windows.take(np.flatnonzero(wanted.repeat(sizes)))

    def _thresholds(self, windows: Windows) -> tuple[Numbers, Numbers]:
        """Return how long each occurrence matters, and the value that opens its incident."""
        overs, needed = np.empty((2, len(windows.rules)), np.int64)
        order = order_by(windows.rules)
        totals = {}
        for first, stop in pairwise(edges_of(changes(windows.rules[order])).tolist()):
            own = order[first:stop]
            rule = self._rules[windows.state_ids[windows.rules[own[0]]]]
            threshold = rule.incident
            assert threshold is not None
            sizes = np.zeros(len(own), np.int64)
            if threshold.share and self._inventory:
                if (levels := (rule.level, threshold.level)) not in totals:
                    totals[levels] = self._inventory.grouping(*levels).sizes(windows.keys)
                sizes = totals[levels][windows.groups[own]]
            sizes, indexes = np.unique(sizes, return_inverse=True)
            bounds = [min(threshold.needed(size), len(order) + 1) for size in sizes.tolist()]
            needed[own] = np.array(bounds)[indexes]
            overs[own] = min(threshold.over_ms or FOREVER, FOREVER // 2) + threshold.keep_for_ms
        return overs, needed
