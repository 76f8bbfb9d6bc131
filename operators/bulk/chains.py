"""ONCE for many strands at once.

The bottom-up choice takes the latest event for each step, whatever was counted before. So every
last step can trace its own chain back, and the count is a greedy choice among those chains.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of, offsets_of, owners, ranges
from oncewatch.operators.bulk.occmaps import FlatOccMaps
from oncewatch.operators.occmap import Matcher
from oncewatch.operators.once import Once
from oncewatch.operators.once_plus import OncePlus
from oncewatch.operators.routing import Routed

_MAX_STEPS = 12
_NONE = np.iinfo(np.int64).min


def can_trace(matcher: Matcher[Any]) -> bool:
    """Where tied events may fill several steps with one alarm, their number matters too."""
    steps = matcher.steps
    is_plain = matcher.strict or (len(set(steps)) == len(steps) and not matcher.shares_events)
    is_plain &= not matcher.is_guarded
    is_known = isinstance(matcher, Once) or _counts_each(matcher)
    return is_known and is_plain and len(steps) <= _MAX_STEPS


def _counts_each(matcher: Matcher[Any]) -> bool:
    """With one step, each event that fits is a distinct occurrence."""
    return isinstance(matcher, OncePlus) and len(matcher.steps) == 1


class Shape:
    """Rules with the same number of steps and the same ties, numbered from `first`."""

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


class Chains:
    """Counts strands of one shape, each of which goes on from its OccMap in `before`."""

    def __init__(self, shape: Shape, routed: Routed, before: FlatOccMaps) -> None:
        self._length, self._times, self._edges = shape.length, routed.times, routed.edges
        self._within_ms = shape.within_ms[routed.rules - shape.first]
        self._restarts = shape.restarts[routed.rules - shape.first]
        self._counts_each = shape.counts_each[routed.rules - shape.first]
        self._strands = owners(np.diff(routed.edges))
        self._roles = shape.roles[routed.rules[self._strands] - shape.first, routed.symbols]
        self._latest = [_latest(self._roles >> step & 1) for step in range(shape.length + 1)]

        firsts = changes(self._strands, routed.times)
        instants, edges = firsts.cumsum(), edges_of(firsts)
        self._instant_starts, self._instant_stops = edges[instants - 1], edges[instants]
        self._bounds = self._instant_starts if shape.strict else self._instant_stops

        # A stored chain is found by its strand and its length.
        self._stored_times = before.times
        self._stored = np.full((len(before.depths), shape.length + 1), -1)
        self._stored[owners(before.depths), before.widths] = offsets_of(before.widths)[:-1]
        self._counted_to = np.full(len(before.depths), _NONE)

    def occurrences(self) -> tuple[Numbers, Numbers]:
        """Return each one's strand, and a row with the time of each step."""
        lasts = np.flatnonzero(self._roles >> self._length - 1 & 1)
        strands = self._strands[lasts]
        times, starts = self._trace(strands, lasts + 1, self._length)
        valid = times[:, 0] >= times[:, -1] - self._within_ms[strands]
        valid &= times[:, 0] >= self._last_cancel(strands, self._instant_starts[lasts])
        chosen = np.flatnonzero(valid)
        stops = self._instant_stops[lasts]
        is_own = changes(stops[chosen]) | self._counts_each[strands[chosen]]
        overlapping = chosen[is_own & ~self._restarts[strands[chosen]]]
        chosen = chosen[self._restarts[strands[chosen]]]
        chosen = chosen[_greedy(starts[chosen], stops[chosen])]
        self._counted_to[strands[chosen]] = times[chosen, -1]
        chosen = np.sort(np.append(chosen, overlapping)) if len(overlapping) else chosen
        return strands[chosen], times[chosen]

    def occmaps(self, done: Numbers) -> FlatOccMaps:
        """After `occurrences`, return what an event later than each strand's `done` could use."""
        strands, stops = np.arange(len(done)), self._edges[1:]
        oldest = np.maximum(self._times[stops - 1] - self._within_ms, self._counted_to + 1)
        oldest = np.maximum(oldest, self._last_cancel(strands, stops))
        depths, layers = np.zeros(len(done), np.int64), []
        # A longer chain starts no later than a shorter one, so it ends with that one's use.
        for length in range(1, self._length):
            times, _ = self._trace(strands, stops[strands], length)
            bound = oldest if length > 1 else np.maximum(oldest, done - self._within_ms + 1)
            alive = times[:, 0] >= bound[strands]
            strands = strands[alive]
            depths[strands] = length
            layers.append((strands, times[alive]))
        offsets = offsets_of(depths * (depths + 1) // 2)
        flat = np.empty(offsets[-1], np.int64)
        for shorter, (strands, times) in enumerate(layers):
            starts = offsets[strands] + shorter * (shorter + 1) // 2
            flat[starts[:, None] + np.arange(shorter + 1)] = times
        return FlatOccMaps(depths, ranges(np.ones_like(depths), depths), flat)

    def _trace(self, strands: Numbers, bounds: Numbers, length: int) -> tuple[Numbers, Numbers]:
        """Follow the latest chains of so many steps that end before the events at `bounds`.

        Returns their times, which start with _NONE where there is no chain, and their first
        events. A chain that starts in an OccMap has its strand's first event instead.
        """
        times = np.full((len(strands), length), _NONE)
        starts = self._edges[strands]
        chains = np.arange(len(strands))
        for step in reversed(range(length)):
            events = self._latest[step][bounds]
            inside = events >= starts[chains]
            older = chains[~inside]
            stored = self._stored[strands[older], step + 1]
            older, stored = older[stored >= 0], stored[stored >= 0]
            times[older, : step + 1] = self._stored_times[stored[:, None] + np.arange(step + 1)]
            chains, events = chains[inside], events[inside]
            times[chains, step], bounds = self._times[events], self._bounds[events]
        starts[chains] = events
        return times, starts

    def _last_cancel(self, strands: Numbers, bounds: Numbers) -> Numbers:
        events = self._latest[-1][bounds]
        return np.where(events >= self._edges[strands], self._times[events], _NONE)


def _latest(marks: Marks | Numbers) -> Numbers:
    """Return, for each index up to the length, the last marked one before it, or -1."""
    marked = np.flatnonzero(marks)
    return np.append(-1, marked).repeat(np.diff(marked, prepend=-1, append=len(marks)))


def _greedy(starts: Numbers, stops: Numbers) -> Numbers:
    """Take spans that are in order, and choose each that starts after the last chosen one."""
    if (starts[1:] >= stops[:-1]).all():
        return np.arange(len(starts))
    following, chosen, index = starts.searchsorted(stops).tolist(), [], 0
    while index < len(following):
        chosen.append(index)
        index = following[index]
    return np.array(chosen)
