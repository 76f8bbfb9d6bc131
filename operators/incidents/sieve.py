"""Sparing a replay the occurrences that are too sparse to matter."""

from bisect import bisect_right
from itertools import pairwise

import numpy as np

from oncewatch.operators.arrays import Numbers, changes, edges_of, order_by
from oncewatch.operators.incidents.batch import Windows
from oncewatch.operators.occmap import FOREVER
from oncewatch.rules.keys import strings
from oncewatch.rules.rulebook import Rulebook
from oncewatch.rules.schedule import Schedule


class Sieve:
    """Leaves out the occurrences of a replay that can be part of no incident.

    A gap longer than `over` and `keep_for` empties a window, so each burst between two such gaps
    stands alone. In most of them there are never as many occurrences at once as the threshold
    needs.
    """

    def __init__(self, book: Rulebook) -> None:
        self._book, self._inventory = book, book.inventory
        self._rules = {rule.state_id: rule for rule in book.rules}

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
            over_ms = min(threshold.over_ms or FOREVER, FOREVER // 2) + threshold.keep_for_ms
            if threshold.share and self._inventory:
                if (levels := (rule.level, threshold.level)) not in totals:
                    totals[levels] = self._inventory.grouping(*levels).sizes(windows.keys)
                sizes = totals[levels][windows.groups[own]]
                if schedule := self._book.schedule(rule):
                    sizes = (sizes - _most_covered(windows, own, schedule, over_ms)).clip(0)
            sizes, indexes = np.unique(sizes, return_inverse=True)
            bounds = [min(threshold.needed(size), len(order) + 1) for size in sizes.tolist()]
            needed[own] = np.array(bounds)[indexes]
            overs[own] = over_ms
        return overs, needed


def _most_covered(windows: Windows, own: Numbers, schedule: Schedule, over_ms: int) -> Numbers:
    """Bound how far maintenance shrinks each occurrence's total while that counts."""
    groups, times = windows.groups[own], windows.rows.data["time"][own].tolist()
    edges, most = edges_of(changes(groups)), list[int]()
    keys = strings(windows.keys.take(groups[edges[:-1]]))
    for key, (start, stop) in zip(keys, pairwise(edges.tolist()), strict=True):
        moments, entered, left = schedule.steps(key)
        most += [
            entered[bisect_right(moments, time + over_ms)] - left[bisect_right(moments, time)]
            for time in times[start:stop]
        ]
    return np.array(most, np.int64)
