"""Counting every rule at one location."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from oncewatch.operators.counter import Tally, matcher_for
from oncewatch.operators.events import Events
from oncewatch.operators.kinds import Kinds
from oncewatch.operators.occmap import FOREVER, MAX_PENDING, Layers, Times
from oncewatch.operators.routing import Router
from oncewatch.rules.model import Level, Rule

_CHUNK = 1 << 18


class OccMaps(Protocol):
    """Where a location's OccMaps are kept, by the rule's state id."""

    def load(self, state_id: str) -> Layers: ...

    def save(self, state_id: str, layers: Layers) -> None: ...


class MemoryOccMaps:
    """OccMaps that are written to memory only, and read from `base` until then."""

    def __init__(self, base: OccMaps | None = None) -> None:
        self._base = base
        self._layers: dict[str, Layers] = {}

    def load(self, state_id: str) -> Layers:
        if self._base and state_id not in self._layers:
            return self._base.load(state_id)
        return self._layers[state_id]

    def save(self, state_id: str, layers: Layers) -> None:
        self._layers[state_id] = layers


@dataclass(eq=False)
class Ledger:
    """What a location has counted, and when each of its OccMaps expires.

    An event at or before `done` can no longer be counted correctly.
    """

    done: int = -FOREVER
    tallies: dict[str, Tally] = field(default_factory=dict)
    expiries: dict[str, int] = field(default_factory=dict)


class Counted(NamedTuple):
    """New occurrences of a rule, each with its running count and whether that is exact."""

    rule: Rule
    found: list[Times]
    marks: list[tuple[int, bool]]
    overflowed: bool


class LevelCounter:
    """Counts the rules that share a `by` level, touching only those that the events concern."""

    def __init__(self, rules: Sequence[Rule], max_pending: int = MAX_PENDING) -> None:
        self._rules = list(rules)
        self._matchers = [matcher_for(rule.episode) for rule in rules]
        self._max_pending = max_pending
        self._router = Router(self._matchers)
        self._kinds = Kinds()

    def learn(self, kinds: Kinds) -> None:
        """Take those of the events that come next."""
        self._kinds = kinds
        self._router.learn(kinds.members)

    def count(self, events: Events, ledger: Ledger, occmaps: OccMaps) -> Iterator[list[Counted]]:
        """Count sorted events that are all later than `ledger.done`, a chunk at a time."""
        times, start = events["time"], 0
        while start < len(times):
            stop = start + max(1, _CHUNK // self._router.fan_out)
            if stop < len(times):
                stop += int(times[stop:].searchsorted(times[stop - 1], "right"))
            if results := list(self._count_sorted(events[start:stop], ledger, occmaps)):
                yield results
            start = stop

    def expire(self, ledger: Ledger, occmaps: OccMaps) -> None:
        """Drop the OccMaps that no later event can use."""
        for state_id, expiry in list(ledger.expiries.items()):
            if expiry <= ledger.done:
                occmaps.save(state_id, [])
                del ledger.expiries[state_id]

    def _count_sorted(self, events: Events, ledger: Ledger, occmaps: OccMaps) -> Iterator[Counted]:
        after, ledger.done = ledger.done, int(events["time"][-1])
        bounds = np.array([after]), events["time"][-1:]
        places = np.zeros(len(events), np.int8)
        routed = self._router.route(events["time"], self._kinds.of(events), places, *bounds)
        all_times, all_symbols = routed.times.tolist(), routed.symbols.tolist()
        for index, span in zip(routed.rules.tolist(), pairwise(routed.edges.tolist()), strict=True):
            times, symbols = all_times[slice(*span)], all_symbols[slice(*span)]
            rule, matcher = self._rules[index], self._matchers[index]
            state_id = rule.state_id
            stored = ledger.expiries.pop(state_id, None) is not None
            before = occmaps.load(state_id) if stored else []
            layers, found, inexact_from = matcher.feed(before, times, symbols)
            overflowed = sum(map(len, layers)) > self._max_pending
            if overflowed or (layers and matcher.expiry(layers) <= ledger.done):
                layers = []
            if layers:
                ledger.expiries[state_id] = matcher.expiry(layers)
            if layers != before:
                occmaps.save(state_id, layers)
            if found or overflowed or inexact_from is not None:
                tally = ledger.tallies.setdefault(state_id, Tally())
                marks = tally.add(found, inexact_from)
                tally.exact &= not overflowed
                yield Counted(rule, found, marks, overflowed)


def by_level(rules: Sequence[Rule]) -> dict[Level, list[Rule]]:
    levels: dict[Level, list[Rule]] = {}
    for rule in rules:
        levels.setdefault(rule.level, []).append(rule)
    return levels
