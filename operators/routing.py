"""Deciding, a batch at a time, which rule must see which events."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from oncewatch.operators.arrays import Numbers, changes, edges_of, offsets_of, order_by, ranges
from oncewatch.operators.events import digest
from oncewatch.operators.kinds import Members
from oncewatch.operators.occmap import FOREVER, Matcher

_MAX_KINDS = 5000


class Routed(NamedTuple):
    """Events in strands: one for each rule and place, sorted by those and each by time.

    For each event there is its index in the batch, its time and its symbol. For each strand
    there is its rule and place, and its offset among the events.
    """

    rows: Numbers
    times: Numbers
    symbols: Numbers
    rules: Numbers
    places: Numbers
    edges: Numbers

    def part(self, first: int, stop: int) -> "Routed":
        """Return these strands."""
        edges = self.edges[first : stop + 1]
        own = slice(edges[0], edges[-1])
        strands = self.rules[first:stop], self.places[first:stop], edges - edges[0]
        return Routed(self.rows[own], self.times[own], self.symbols[own], *strands)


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

    def learn(self, members: Members) -> bool:
        """Add the routes of alarms that fit selectors. Returns whether any were new."""
        if members.keys() <= self._routes.keys():
            return False
        if len(self._routes) > len(self._named) + _MAX_KINDS:
            self._routes = dict(self._named)
        for kind in members.keys() - self._routes.keys():
            fits: dict[int, set[int]] = {}
            for rule, symbol in chain.from_iterable(self._named.get(m, ()) for m in members[kind]):
                fits.setdefault(rule, set()).add(symbol)
            self._routes[kind] = [(r, self._matchers[r].symbol(frozenset(fits[r]))) for r in fits]
        self._tabulate()
        return True

    def _tabulate(self) -> None:
        routes = sorted((kind, *route) for kind, own in self._routes.items() for route in own)
        alarms, self._rules, self._symbols = np.array(routes, np.int64).reshape(-1, 3).T.copy()
        known, sizes = np.unique(alarms, return_counts=True)
        # The last entry stands for the alarms that sort after all others.
        self._alarms, self._sizes = np.append(known, 0), np.append(sizes, 0)
        self._firsts = offsets_of(sizes)
        self.fan_out = int(sizes.max(initial=1))
        """The most rules that one event goes to."""

    def route(
        self, times: Numbers, alarms: Numbers, places: Numbers, after: Numbers, horizon: Numbers
    ) -> Routed:
        """Take events that are sorted by place and time, each with its kind in `alarms`.

        Others may lie up to a place's time in `after`, and beyond its `horizon`. A burst within a
        window of either stays, since it may go on there.
        """
        kinds = self._alarms[:-1].searchsorted(alarms)
        sizes = self._sizes[kinds] * (self._alarms[kinds] == alarms)
        routes, rows = self._firsts[kinds], None
        if self.fan_out > 1 or not sizes.all():
            routes, rows = ranges(routes, sizes), np.arange(len(sizes)).repeat(sizes)
        order = order_by(self._rules[routes])
        routes, rows = routes[order], order if rows is None else rows[order]
        rules, times, places = self._rules[routes], times[rows], places[rows]

        firsts = changes(rules, places)
        firsts[1:] |= times[1:] - times[:-1] > self._within_ms[rules[1:]]
        edges = edges_of(firsts)
        starts, sizes = edges[:-1], edges[1:] - edges[:-1]
        within_ms, own = self._within_ms[rules[starts]], places[starts]
        wanted = sizes >= self._shortest[rules[starts]]
        wanted |= times[starts] - within_ms <= after[own]
        wanted |= times[edges[1:] - 1] + within_ms > horizon[own]

        kept = np.flatnonzero(wanted.repeat(sizes))
        rules, places = rules[kept], places[kept]
        edges = edges_of(changes(rules, places))
        strands = rules[edges[:-1]], places[edges[:-1]], edges
        return Routed(rows[kept], times[kept], self._symbols[routes[kept]], *strands)
