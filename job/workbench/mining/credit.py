"""Crediting each alarm to its likeliest causes among the alarms just before it.

An alarm is either background, at a rate of its own at each location, or set off by an earlier
alarm there, at a rate for that pair of types and that delay. This is a Hawkes process, fitted by
expectation-maximisation. Candidates compete for one unit of credit, so a chatty alarm, which
precedes everything, gains little from being near.

Alarms also come together in bursts, and from causes that are not logged. Then either may be first,
so a pair is worth only as much as one order outweighs the other.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.int64]
Weights = NDArray[np.float64]

_ROUNDS = 40
_DELAY_BINS = 6
_SIGMAS = 4
_ONE_WAY_POWER = 4
_MAX_LOOK_BACK = 64
_MAX_LINKS = 20_000_000


class Credit:
    """A fitted model of one history, which scores episodes.

    It takes events sorted by location and time, with their types and locations numbered from 0.
    """

    def __init__(self, times: Numbers, types: Numbers, locations: Numbers, within_ms: int) -> None:
        size = int(types.max()) + 1
        causes, effects = _candidates(times, locations, within_ms)
        pairs = types[causes] * size + types[effects]
        # A source is one type at one location.
        known, sources, sizes = np.unique(
            locations * size + types, return_inverse=True, return_counts=True
        )
        # Each bin of delays is half as wide as the next, since effects mostly follow closely.
        edges = within_ms / 2.0 ** np.arange(_DELAY_BINS - 1, -1, -1)
        bins = edges.searchsorted(times[effects] - times[causes])
        shapes, links = np.unique(pairs * _DELAY_BINS + bins, return_inverse=True)
        widths = np.diff(edges, prepend=0)[shapes % _DELAY_BINS]
        firsts, seconds = np.divmod(shapes // _DELAY_BINS, size)
        span = max(int(times.max() - times.min()), within_ms)

        # The added one keeps a rare alarm from earning a high rate by a single coincidence.
        credits = _fit(effects, links, (np.bincount(types)[firsts] + 1) * widths, sources, span)
        # A steady cause cannot be told from background, so a pair must also be far commoner
        # than chance, at some delay.
        chance = _meetings(known, sizes, size, firsts, seconds) * widths / span
        seen = np.bincount(links, minlength=len(shapes))
        related = set((shapes // _DELAY_BINS)[seen > chance + _SIGMAS * np.sqrt(chance)].tolist())

        self._shares = 1 / (sizes + 1)[sources] / (np.bincount(known % size) + 1)[types]
        order = pairs.argsort(kind="stable")
        found, starts = np.unique(pairs[order], return_index=True)
        every = {
            (pair // size, pair % size): (causes[rows], effects[rows], credits[rows])
            for pair, rows in zip(found.tolist(), np.split(order, starts[1:]), strict=False)
            if pair in related or pair % size * size + pair // size in related
        }
        support = {
            pair: _support(locations[at], weights) for pair, (_, at, weights) in every.items()
        }
        self._one_way = {
            (first, second): (own - back) / (own + back)
            for (first, second), own in support.items()
            if own > (back := support.get((second, first), 0)) and first * size + second in related
        }
        self.pairs = {pair: every[pair] for pair in self._one_way}
        """The links between two types: their causes, their effects, and the credit for each."""

    def score(self, steps: Sequence[int]) -> float:
        """Return the share of the last step's alarms that is credited, step by step, to the first.

        It is a mean over locations, so that one stormy location cannot decide it. It is lowered as
        far as any two steps also come the other way round.
        """
        (_, reached, weights), *rest = (self.pairs[pair] for pair in pairwise(steps))
        for causes, effects, credits in rest:
            events, indexes = np.unique(reached, return_inverse=True)
            at = events.searchsorted(causes).clip(max=len(events) - 1)
            weights = credits * np.bincount(indexes, weights)[at] * (events[at] == causes)
            reached = effects
        one_way = min(self._one_way[pair] for pair in pairwise(steps))
        return float(weights @ self._shares[reached] * one_way**_ONE_WAY_POWER)


def _support(locations: Numbers, credits: Weights) -> float:
    """Add up credits, of which those at one location count by their square root."""
    by_place = np.bincount(np.unique(locations, return_inverse=True)[1], credits)
    return float((np.sqrt(by_place + 1) - 1).sum())


def _fit(
    effects: Numbers, links: Numbers, exposures: Weights, sources: Numbers, span_ms: int
) -> Weights:
    """Return the probability, for each link, that its cause set off its effect."""
    background = np.full(len(sources), 0.5)
    credits: Weights = 0.5 / np.bincount(effects, minlength=len(sources))[effects]
    for _ in range(_ROUNDS):
        own = ((np.bincount(sources, background) + 1) / span_ms)[sources]
        rates = (np.bincount(links, credits, len(exposures)) / exposures)[links]
        totals = own + np.bincount(effects, rates, len(sources))
        background, credits = own / totals, rates / totals[effects]
    return credits


def _meetings(
    sources: Numbers, sizes: Numbers, size: int, firsts: Numbers, seconds: Numbers
) -> Weights:
    """Return, for each pair of types, how many pairs of their events share a location."""
    locations, types = np.divmod(sources, size)
    meetings = np.zeros(len(firsts))
    for alarm_type in np.unique(firsts).tolist():
        own = np.bincount(
            locations[types == alarm_type], sizes[types == alarm_type], locations[-1] + 1
        )
        rows = slice(*firsts.searchsorted([alarm_type, alarm_type + 1]))
        meetings[rows] = np.bincount(types, own[locations] * sizes, size)[seconds[rows]]
    return meetings


def _candidates(times: Numbers, locations: Numbers, within_ms: int) -> tuple[Numbers, Numbers]:
    """Pair each event with the nearest ones that are strictly earlier, and within the window."""
    indexes = np.arange(len(times))
    opens = (np.diff(times, prepend=-1) != 0) | (np.diff(locations, prepend=-1) != 0)
    firsts = np.maximum.accumulate(np.where(opens, indexes, 0))
    causes, effects, total = [], [], 0
    for back in range(1, _MAX_LOOK_BACK + 1):
        earlier = firsts[indexes] - back
        near = (earlier >= 0) & (locations[earlier.clip(0)] == locations[indexes])
        near &= times[indexes] - times[earlier.clip(0)] <= within_ms
        indexes = indexes[near]
        causes.append(earlier[near])
        effects.append(indexes)
        total += len(indexes)
        if not len(indexes) or total > _MAX_LINKS:
            break
    return np.concatenate(causes), np.concatenate(effects)
