"""Deciding, a batch at a time, which rule must see which events."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from oncewatch.operators.arrays import Numbers, changes, edges_of, offsets_of, order_by, ranges
from oncewatch.operators.batches.events import digest
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.episodes.matcher import Matcher
from oncewatch.operators.episodes.series import Series
from oncewatch.operators.limits import FOREVER

_MAX_MATCH_IDS = 5000


class Router:
    """Splits events by rule, and thins them.

    A gap longer than a rule's window cuts its events into bursts that no occurrence spans. Most
    alarms are alone in theirs, and a burst with fewer events than the rule has steps is left out.
    """

    def __init__(self, matchers: Sequence[Matcher[Any]]) -> None:
        self._matchers = matchers
        self._named: dict[int, list[tuple[int, int]]] = {}
        for rule, matcher in enumerate(matchers):
            for name, symbol in matcher.symbols.items():
                self._named.setdefault(digest(name), []).append((rule, symbol))
        self._within_ms = np.array([min(m.reach_ms, FOREVER // 2) for m in matchers], np.int64)
        self._shortest = np.array([matcher.shortest for matcher in matchers], np.int64)
        self._routes = dict(self._named)
        self._tabulate()

    def add_routes(self, matches: SelectorMatches) -> bool:
        """Add the routes of alarms that fit selectors. Returns whether any were new."""
        by_id = matches.by_id
        if by_id.keys() <= self._routes.keys():
            return False
        if len(self._routes) > len(self._named) + _MAX_MATCH_IDS:
            self._routes = dict(self._named)
        for match_id in by_id.keys() - self._routes.keys():
            fits: dict[int, set[int]] = {}
            for rule, symbol in chain.from_iterable(
                self._named.get(m, ()) for m in by_id[match_id]
            ):
                fits.setdefault(rule, set()).add(symbol)
            self._routes[match_id] = [
                (r, self._matchers[r].symbol(frozenset(fits[r]))) for r in fits
            ]
        self._tabulate()
        return True

    def _tabulate(self) -> None:
        routes = sorted(
            (match_id, *route) for match_id, own in self._routes.items() for route in own
        )
        alarms, self._rules, self._symbols = np.array(routes, np.int64).reshape(-1, 3).T.copy()
        known, sizes = np.unique(alarms, return_counts=True)
        # The last entry stands for the alarms that sort after all others.
        self._alarms, self._sizes = np.append(known, 0), np.append(sizes, 0)
        self._firsts = offsets_of(sizes)
        self.fan_out = int(sizes.max(initial=1))
        """The most rules that one event goes to."""

    def _not_alone(
        self, times: Numbers, locations: Numbers, after: Numbers, horizon: Numbers
    ) -> Numbers:
        """Leave out the events that are too far from all others to be part of any occurrence."""
        if not len(self._shortest) or self._shortest.min() < 2:
            return np.arange(len(times))
        reach_ms = self._within_ms.max()
        wanted = times - reach_ms <= after.take(locations)
        wanted |= times + reach_ms > horizon.take(locations)
        is_near = (np.diff(times) <= reach_ms) & (locations[1:] == locations[:-1])
        wanted[1:] |= is_near
        wanted[:-1] |= is_near
        return np.flatnonzero(wanted)

    def route(
        self, times: Numbers, alarms: Numbers, locations: Numbers, after: Numbers, horizon: Numbers
    ) -> Series:
        """Split events that are sorted by location and time into series. `alarms` are match ids.

        Other events may lie up to a location's time in `after`, and beyond its `horizon`. A burst
        within a window of either stays, since it may go on there.
        """
        rows = self._not_alone(times, locations, after, horizon)
        known = self._alarms[:-1].searchsorted(alarms := alarms[rows])
        sizes = self._sizes[known] * (self._alarms[known] == alarms)
        routes = self._firsts[known]
        if self.fan_out > 1 or not sizes.all():
            routes, rows = ranges(routes, sizes), rows.repeat(sizes)
        order = order_by(self._rules[routes])
        routes, rows = routes[order], rows[order]
        rules, times, locations = self._rules[routes], times[rows], locations[rows]

        firsts = changes(rules, locations)
        firsts[1:] |= times[1:] - times[:-1] > self._within_ms[rules[1:]]
        edges = edges_of(firsts)
        starts, sizes = edges[:-1], edges[1:] - edges[:-1]
        within_ms, own = self._within_ms[rules[starts]], locations[starts]
        wanted = sizes >= self._shortest[rules[starts]]
        wanted |= times[starts] - within_ms <= after[own]
        wanted |= times[edges[1:] - 1] + within_ms > horizon[own]

        kept = np.flatnonzero(wanted.repeat(sizes))
        rules, locations = rules[kept], locations[kept]
        edges = edges_of(changes(rules, locations))
        each = rules[edges[:-1]], locations[edges[:-1]], edges
        return Series(rows[kept], times[kept], self._symbols[routes[kept]], *each)
