"""ONCE in NumPy, for many series at once. Property tests hold it equal to `Once`.

Validate&Eliminate takes the latest event for each step, whatever was counted before. So every last
step can trace its own chain back, and the count is a greedy choice among those chains.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oncewatch.operators.arrays import (
    Marks,
    Numbers,
    changes,
    edges_of,
    non_overlapping,
    offsets_of,
    owners,
    ranges,
)
from oncewatch.operators.episodes.flat_occmaps import FlatOccMaps
from oncewatch.operators.episodes.matcher import Matcher
from oncewatch.operators.episodes.once import Once
from oncewatch.operators.episodes.once_plus import OncePlus
from oncewatch.operators.episodes.series import Series

_MAX_STEPS = 12
_NONE = np.iinfo(np.int64).min


def has_vector_form(matcher: Matcher[Any]) -> bool:
    """Tell whether `VectorOnce` can count for a matcher.

    It cannot where tied events may fill several steps with one alarm, since their number matters.
    """
    steps = matcher.steps
    is_plain = matcher.strict or (len(set(steps)) == len(steps) and not matcher.shares_events)
    is_plain &= not matcher.is_guarded
    is_known = isinstance(matcher, Once) or _counts_each(matcher)
    return is_known and is_plain and len(steps) <= _MAX_STEPS


def _counts_each(matcher: Matcher[Any]) -> bool:
    """With one step, each event that fits is a distinct occurrence."""
    return isinstance(matcher, OncePlus) and len(matcher.steps) == 1


class Shape:
    """The tables of rules that have the same number of steps and ties, numbered from `first`."""

    def __init__(self, matchers: Sequence[Matcher[Any]], first: int) -> None:
        self.first = first
        self.length, self.strict = len(matchers[0].steps), matchers[0].strict
        self.within_ms = np.array([matcher.within_ms for matcher in matchers], np.int64)
        self.roles = np.zeros((len(matchers), max(len(m.fits) for m in matchers)), np.uint16)
        """By rule and symbol: a bit for each step that it fills, and above those if it cancels."""
        for roles, matcher in zip(self.roles, matchers, strict=True):
            for symbol in range(len(matcher.fits)):
                roles[symbol] = matcher.mask(symbol) | matcher.cancels([symbol]) << self.length
        self.restarts = np.array([isinstance(m, Once) and m.restarts for m in matchers])
        self.counts_each = np.array(list(map(_counts_each, matchers)))


class VectorOnce:
    """Counts series of one shape, each of which goes on from its OccMap in `before`."""

    def __init__(self, shape: Shape, series: Series, before: FlatOccMaps) -> None:
        self._length, self._times, self._edges = shape.length, series.times, series.edges
        self._within_ms = shape.within_ms[series.rules - shape.first]
        self._restarts = shape.restarts[series.rules - shape.first]
        self._counts_each = shape.counts_each[series.rules - shape.first]
        self._series = owners(np.diff(series.edges))
        self._roles = shape.roles[series.rules[self._series] - shape.first, series.symbols]
        self._latest = [_latest(self._roles >> step & 1) for step in range(shape.length + 1)]

        firsts = changes(self._series, series.times)
        instants, edges = firsts.cumsum(), edges_of(firsts)
        self._instant_starts, self._instant_stops = edges[instants - 1], edges[instants]
        self._bounds = self._instant_starts if shape.strict else self._instant_stops

        # A stored chain is found by its series and its length.
        self._stored_times = before.times
        self._stored = np.full((len(before.depths), shape.length + 1), -1)
        self._stored[owners(before.depths), before.widths] = offsets_of(before.widths)[:-1]
        self._counted_to = np.full(len(before.depths), _NONE)

    def occurrences(self) -> tuple[Numbers, Numbers]:
        """Return each occurrence's series, and a row with the time of each step."""
        lasts = np.flatnonzero(self._roles >> self._length - 1 & 1)
        indexes = self._series[lasts]
        times, starts = self._trace(indexes, lasts + 1, self._length)
        valid = times[:, 0] >= times[:, -1] - self._within_ms[indexes]
        valid &= times[:, 0] >= self._last_cancel(indexes, self._instant_starts[lasts])
        chosen = np.flatnonzero(valid)
        stops = self._instant_stops[lasts]
        is_own = changes(stops[chosen]) | self._counts_each[indexes[chosen]]
        overlapping = chosen[is_own & ~self._restarts[indexes[chosen]]]
        chosen = chosen[self._restarts[indexes[chosen]]]
        chosen = chosen[non_overlapping(starts[chosen].searchsorted(stops[chosen]))]
        self._counted_to[indexes[chosen]] = times[chosen, -1]
        chosen = np.sort(np.append(chosen, overlapping)) if len(overlapping) else chosen
        return indexes[chosen], times[chosen]

    def occmaps(self, done: Numbers) -> FlatOccMaps:
        """Return the OccMaps for events later than each series' `done`, after `occurrences`."""
        indexes, stops = np.arange(len(done)), self._edges[1:]
        oldest = np.maximum(self._times[stops - 1] - self._within_ms, self._counted_to + 1)
        oldest = np.maximum(oldest, self._last_cancel(indexes, stops))
        depths, layers = np.zeros(len(done), np.int64), []
        # A longer chain starts no later than a shorter one, so it ends with that one's use.
        for length in range(1, self._length):
            times, _ = self._trace(indexes, stops[indexes], length)
            bound = oldest if length > 1 else np.maximum(oldest, done - self._within_ms + 1)
            alive = times[:, 0] >= bound[indexes]
            indexes = indexes[alive]
            depths[indexes] = length
            layers.append((indexes, times[alive]))
        offsets = offsets_of(depths * (depths + 1) // 2)
        flat = np.empty(offsets[-1], np.int64)
        for shorter, (indexes, times) in enumerate(layers):
            starts = offsets[indexes] + shorter * (shorter + 1) // 2
            flat[starts[:, None] + np.arange(shorter + 1)] = times
        return FlatOccMaps(depths, ranges(np.ones_like(depths), depths), flat)

    def _trace(self, indexes: Numbers, bounds: Numbers, length: int) -> tuple[Numbers, Numbers]:
        """Follow the latest chains of so many steps that end before the events at `bounds`.

        Returns their times, which start with _NONE where there is no chain, and their first
        events. A chain that starts in an OccMap has its series' first event instead.
        """
        times = np.full((len(indexes), length), _NONE)
        starts = self._edges[indexes]
        chains = np.arange(len(indexes))
        for step in reversed(range(length)):
            events = self._latest[step][bounds]
            inside = events >= starts[chains]
            older = chains[~inside]
            stored = self._stored[indexes[older], step + 1]
            older, stored = older[stored >= 0], stored[stored >= 0]
            times[older, : step + 1] = self._stored_times[stored[:, None] + np.arange(step + 1)]
            chains, events = chains[inside], events[inside]
            times[chains, step], bounds = self._times[events], self._bounds[events]
        starts[chains] = events
        return times, starts

    def _last_cancel(self, indexes: Numbers, bounds: Numbers) -> Numbers:
        events = self._latest[-1][bounds]
        return np.where(events >= self._edges[indexes], self._times[events], _NONE)


def _latest(marks: Marks | Numbers) -> Numbers:
    """Return, for each index up to the length, the last marked one before it, or -1."""
    marked = np.flatnonzero(marks)
    return np.append(-1, marked).repeat(np.diff(marked, prepend=-1, append=len(marks)))
