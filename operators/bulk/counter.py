"""Counting every rule of a level at many locations."""

from collections.abc import Sequence
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, offsets_of, owners
from oncewatch.operators.bulk.chains import Chains, Shape, can_trace
from oncewatch.operators.bulk.occmaps import FlatOccMaps
from oncewatch.operators.counter import matcher_for
from oncewatch.operators.kinds import Members
from oncewatch.operators.occmap import FOREVER, MAX_PENDING, Matcher
from oncewatch.operators.routing import Routed, Router
from oncewatch.rules.model import Rule


class Matches(NamedTuple):
    """Occurrences of one length: each one's strand, and a row with the time of each step."""

    strands: Numbers
    times: Numbers


class Outcome(NamedTuple):
    """Beside the matches, for each strand: its new OccMap, when that expires, the time from which
    its count is only a lower bound, and whether its OccMap was dropped for its size."""

    matches: list[Matches]
    occmaps: FlatOccMaps
    expiries: Numbers
    inexact_from: Numbers
    overflowed: Marks


class BulkCounter:
    """Traces chains where it can, and feeds the other rules' matchers strand by strand."""

    def __init__(self, rules: Sequence[Rule], max_pending: int = MAX_PENDING) -> None:
        def kind(matcher: Matcher[Any]) -> tuple[bool, int, bool]:
            length = len(matcher.steps)
            return can_trace(matcher) and length**2 <= max_pending, length, matcher.strict

        pairs = sorted(((matcher_for(r.episode), r) for r in rules), key=lambda p: kind(p[0]))
        self.rules = [rule for _, rule in pairs]
        """The rules, in the order of their numbers in a strand."""
        self._matchers = [matcher for matcher, _ in pairs]
        self._within_ms = np.array([matcher.within_ms for matcher in self._matchers], np.int64)
        self._max_pending = max_pending
        self.router = Router(self._matchers)
        self._groups = [
            (is_traced, list(some)) for (is_traced, *_), some in groupby(self._matchers, kind)
        ]
        self._firsts = offsets_of(np.array([len(some) for _, some in self._groups])).tolist()
        self._shapes = self._make_shapes()

    def learn(self, members: Members) -> None:
        if self.router.learn(members):
            self._shapes = self._make_shapes()

    def _make_shapes(self) -> list[Shape | None]:
        firsts = zip(self._groups, self._firsts, strict=False)
        return [Shape(some, first) if is_traced else None for (is_traced, some), first in firsts]

    def count(self, routed: Routed, before: FlatOccMaps, done: Numbers | None) -> Outcome:
        """`done` is each strand's last time at its place. Without it, nothing will follow."""
        size = len(routed.rules)
        matches, occmaps = [], []
        inexact_from, overflowed = np.full(size, FOREVER), np.zeros(size, bool)
        expiries = np.full(size, -FOREVER)
        spans = pairwise(routed.rules.searchsorted(self._firsts).tolist())
        for shape, (first, stop) in zip(self._shapes, spans, strict=True):
            if first == stop:
                continue
            part, own, stored = (
                routed.part(first, stop),
                slice(first, stop),
                before.part(first, stop),
            )
            reached = np.full(stop - first, FOREVER) if done is None else done[own]
            if shape:
                chains = Chains(shape, part, stored)
                strands, times = chains.occurrences()
                after = FlatOccMaps.empty(stop - first) if done is None else chains.occmaps(reached)
                expiries[own] = self._expiries(part, after)
            else:
                marks = expiries[own], inexact_from[own], overflowed[own]
                (strands, times), after = self._feed(part, stored, reached, *marks)
            matches += [Matches(strands + first, times)] if len(strands) else []
            occmaps.append(after)
        after = FlatOccMaps.join(occmaps)
        return Outcome(matches, after, expiries, inexact_from, overflowed)

    def _feed(
        self,
        routed: Routed,
        before: FlatOccMaps,
        done: Numbers,
        expiries: Numbers,
        inexact_from: Numbers,
        overflowed: Marks,
    ) -> tuple[Matches, FlatOccMaps]:
        """Fills in the last three arguments."""
        times, symbols = routed.times.tolist(), routed.symbols.tolist()
        spans = pairwise(routed.edges.tolist())
        strands = zip(routed.rules.tolist(), spans, before.each(), done.tolist(), strict=True)
        found, occmaps = [], []
        for strand, (rule, (start, stop), stored, reached) in enumerate(strands):
            matcher = self._matchers[rule]
            layers, own, inexact = matcher.feed(stored, times[start:stop], symbols[start:stop])
            if inexact is not None:
                inexact_from[strand] = inexact
            if layers and sum(map(len, layers)) > self._max_pending:
                overflowed[strand], layers = True, []
            if layers and (expiry := matcher.expiry(layers)) > reached:
                expiries[strand] = expiry
            else:
                layers = []
            occmaps.append(layers)
            found.append(own)
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(found)), np.int64)
        sizes = np.fromiter(map(len, found), np.int64)
        return Matches(owners(sizes), flat.reshape(-1, len(matcher.steps))), FlatOccMaps.of(occmaps)

    def _expiries(self, routed: Routed, occmaps: FlatOccMaps) -> Numbers:
        """As `Matcher.expiry`, and -FOREVER for an empty OccMap."""
        strands = np.flatnonzero(occmaps.depths)
        second_layers = offsets_of(occmaps.depths)[strands] + 1
        latest = occmaps.times[offsets_of(occmaps.widths)[second_layers] - 1]
        expiries = np.full(len(routed.rules), -FOREVER)
        expiries[strands] = np.minimum(latest + self._within_ms[routed.rules[strands]], FOREVER)
        return expiries
