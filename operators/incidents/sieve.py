"""Sparing a replay the occurrences that are too sparse to matter."""

from bisect import bisect_right
from itertools import pairwise

import numpy as np

from oncewatch.operators.arrays import Numbers, changes, edges_of, order_by
from oncewatch.operators.incidents.grouped import GroupedOccurrences
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.network.keys import strings
from oncewatch.rules.network.schedule import Schedule
from oncewatch.rules.rulebook import Rulebook


class Sieve:
    """Leaves out the occurrences of a replay that can be part of no incident.

    A gap longer than `over` and `keep_for` empties a window, so each burst between two such gaps
    stands alone. In most of them there are never as many occurrences at once as the threshold
    needs.
    """

    def __init__(self, book: Rulebook) -> None:
        self._book, self._inventory = book, book.inventory
        self._rules = {rule.state_id: rule for rule in book.rules}

    def sift(self, grouped: GroupedOccurrences, start: int, end: int) -> GroupedOccurrences:
        """Return the occurrences that may matter. Others may lie before `start`, or from `end`."""
        times = grouped.rows.data["time"].copy()
        overs, needed = self._thresholds(grouped)
        firsts = changes(grouped.groups, grouped.rules)
        firsts[1:] |= np.diff(times) > overs[1:]
        edges = edges_of(firsts)
        starts, sizes = edges[:-1], np.diff(edges)
        lasts = np.arange(len(times)) + needed - 1
        is_dense = lasts < edges[1:].repeat(sizes)
        is_dense &= times.take(lasts, mode="clip") - times <= overs
        wanted = np.logical_or.reduceat(is_dense, starts)
        wanted |= times[starts] - overs[starts] <= start
        wanted |= times[edges[1:] - 1] + overs[starts] >= end
        return grouped.take(np.flatnonzero(wanted.repeat(sizes)))

    def _thresholds(self, grouped: GroupedOccurrences) -> tuple[Numbers, Numbers]:
        """Return how long each occurrence matters, and the value that opens its incident."""
        overs, needed = np.empty((2, len(grouped.rules)), np.int64)
        order = order_by(grouped.rules)
        totals = {}
        for first, stop in pairwise(edges_of(changes(grouped.rules[order])).tolist()):
            own = order[first:stop]
            rule = self._rules[grouped.state_ids[grouped.rules[own[0]]]]
            threshold = rule.incident
            assert threshold is not None
            sizes = np.zeros(len(own), np.int64)
            over_ms = min(threshold.over_ms or FOREVER, FOREVER // 2) + threshold.keep_for_ms
            if threshold.share and self._inventory:
                if (levels := rule.grouping) not in totals:
                    totals[levels] = self._inventory.grouping(*levels).sizes(grouped.keys)
                sizes = totals[levels][grouped.groups[own]]
                if schedule := self._book.schedule(rule):
                    sizes = (sizes - _most_covered(grouped, own, schedule, over_ms)).clip(0)
            sizes, indexes = np.unique(sizes, return_inverse=True)
            bounds = [min(threshold.needed(size), len(order) + 1) for size in sizes.tolist()]
            needed[own] = np.array(bounds)[indexes]
            overs[own] = over_ms
        return overs, needed


def _most_covered(
    grouped: GroupedOccurrences, own: Numbers, schedule: Schedule, over_ms: int
) -> Numbers:
    """Bound how far maintenance shrinks each occurrence's total while that counts."""
    groups, times = grouped.groups[own], grouped.rows.data["time"][own].tolist()
    edges, most = edges_of(changes(groups)), list[int]()
    keys = strings(grouped.keys.take(groups[edges[:-1]]))
    for key, (start, stop) in zip(keys, pairwise(edges.tolist()), strict=True):
        moments, entered, left = schedule.steps(key)
        most += [
            entered[bisect_right(moments, time + over_ms)] - left[bisect_right(moments, time)]
            for time in times[start:stop]
        ]
    return np.array(most, np.int64)
