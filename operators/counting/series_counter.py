"""Running the matchers of many rules over many series, with no state but their OccMaps."""

from collections.abc import Sequence
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, offsets_of, owners
from oncewatch.operators.counting.routing import Router
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.episodes.counts import matcher_for
from oncewatch.operators.episodes.flat_occmaps import FlatOccMaps
from oncewatch.operators.episodes.matcher import Matcher
from oncewatch.operators.episodes.occmap import OccMap
from oncewatch.operators.episodes.once_vector import Shape, VectorOnce, has_vector_form
from oncewatch.operators.episodes.series import Series
from oncewatch.operators.limits import FOREVER, MAX_PENDING
from oncewatch.rules.model import Rule


class SeriesOccurrences(NamedTuple):
    """Occurrences of one length: each one's series, and a row with the time of each step."""

    indexes: Numbers
    times: Numbers


class SeriesOutcome(NamedTuple):
    """The occurrences that were found, and four columns with a row for each series.

    Those are its new OccMap, when that expires, the time from which its count is only a lower
    bound, and whether its OccMap was dropped for its size.
    """

    found: list[SeriesOccurrences]
    occmaps: FlatOccMaps
    expiries: Numbers
    inexact_from: Numbers
    overflowed: Marks


class SeriesCounter:
    """Uses ONCE's vector form where it can, and feeds the other matchers one series at a time."""

    def __init__(self, rules: Sequence[Rule], max_pending: int = MAX_PENDING) -> None:
        def shape_of(matcher: Matcher[Any]) -> tuple[bool, int, bool]:
            length = len(matcher.steps)
            return has_vector_form(matcher) and length**2 <= max_pending, length, matcher.strict

        pairs = sorted(((matcher_for(r.episode), r) for r in rules), key=lambda p: shape_of(p[0]))
        self.rules = [rule for _, rule in pairs]
        """The rules, in the order of their numbers in a series."""
        self._matchers = [matcher for matcher, _ in pairs]
        self._within_ms = np.array([matcher.within_ms for matcher in self._matchers], np.int64)
        self._max_pending = max_pending
        self.router = Router(self._matchers)
        self._groups = [
            (is_vector, list(some)) for (is_vector, *_), some in groupby(self._matchers, shape_of)
        ]
        self._firsts = offsets_of(np.array([len(some) for _, some in self._groups])).tolist()
        self._shapes = self._make_shapes()

    def add_routes(self, matches: SelectorMatches) -> None:
        if self.router.add_routes(matches):
            self._shapes = self._make_shapes()

    def _make_shapes(self) -> list[Shape | None]:
        firsts = zip(self._groups, self._firsts, strict=False)
        return [Shape(some, first) if is_vector else None for (is_vector, some), first in firsts]

    def count(self, series: Series, before: FlatOccMaps, done: Numbers | None) -> SeriesOutcome:
        """Go on from the OccMaps `before`. No event up to a series' time in `done` will follow.

        Without `done` none at all will, and so no OccMap is made.
        """
        size = len(series.rules)
        found, occmaps = [], []
        inexact_from, overflowed = np.full(size, FOREVER), np.zeros(size, bool)
        expiries = np.full(size, -FOREVER)
        spans = pairwise(series.rules.searchsorted(self._firsts).tolist())
        for shape, (first, stop) in zip(self._shapes, spans, strict=True):
            if first == stop:
                continue
            span = slice(first, stop)
            part, stored = series.part(first, stop), before.part(first, stop)
            reached = np.full(stop - first, FOREVER) if done is None else done[span]
            if shape:
                chains = VectorOnce(shape, part, stored)
                indexes, times = chains.occurrences()
                after = FlatOccMaps.empty(stop - first) if done is None else chains.occmaps(reached)
                expiries[span] = self._expiries(part, after)
            else:
                marks = expiries[span], inexact_from[span], overflowed[span]
                (indexes, times), after = self._feed(part, stored, reached, *marks)
            found += [SeriesOccurrences(indexes + first, times)] if len(indexes) else []
            occmaps.append(after)
        after = FlatOccMaps.join(occmaps)
        return SeriesOutcome(found, after, expiries, inexact_from, overflowed)

    def _feed(
        self,
        series: Series,
        before: FlatOccMaps,
        done: Numbers,
        expiries: Numbers,
        inexact_from: Numbers,
        overflowed: Marks,
    ) -> tuple[SeriesOccurrences, FlatOccMaps]:
        """Count series with their rules' own matchers, and fill in the last three arguments."""
        times, symbols = series.times.tolist(), series.symbols.tolist()
        spans = pairwise(series.edges.tolist())
        indexes = zip(series.rules.tolist(), spans, before.each(), done.tolist(), strict=True)
        found, occmaps = [], []
        for index, (rule, (start, stop), stored, reached) in enumerate(indexes):
            matcher = self._matchers[rule]
            occmap, occurrences, inexact = matcher.feed(
                stored, times[start:stop], symbols[start:stop]
            )
            if inexact is not None:
                inexact_from[index] = inexact
            if occmap and occmap.size > self._max_pending:
                overflowed[index], occmap = True, OccMap()
            if occmap and (expiry := matcher.expiry(occmap)) > reached:
                expiries[index] = expiry
            else:
                occmap = OccMap()
            occmaps.append(occmap)
            found.append(occurrences)
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(found)), np.int64)
        sizes = np.fromiter(map(len, found), np.int64)
        steps = flat.reshape(-1, len(matcher.steps))
        return SeriesOccurrences(owners(sizes), steps), FlatOccMaps.of(occmaps)

    def _expiries(self, series: Series, occmaps: FlatOccMaps) -> Numbers:
        """Return `Matcher.expiry` for each OccMap, and -FOREVER for an empty one."""
        indexes = np.flatnonzero(occmaps.depths)
        second_layers = offsets_of(occmaps.depths)[indexes] + 1
        latest = occmaps.times[offsets_of(occmaps.widths)[second_layers] - 1]
        expiries = np.full(len(series.rules), -FOREVER)
        expiries[indexes] = np.minimum(latest + self._within_ms[series.rules[indexes]], FOREVER)
        return expiries
