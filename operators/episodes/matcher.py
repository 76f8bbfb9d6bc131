"""What all matchers share: the paper's Algorithm 1, which feeds a stream to an OccMap."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import Generic, TypeVar

from oncewatch.operators.episodes.occmap import OccMap, Times
from oncewatch.operators.episodes.preceding import Guard
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Episode, alarms_of
from oncewatch.rules.selectors import token

Plan = TypeVar("Plan")


class Matcher(ABC, Generic[Plan]):
    """The algorithm for one episode. It holds no events: the OccMap is passed in and out.

    Alarms are given as symbols, which number the episode's names and selectors from 0. An alarm
    that fits several gets a further symbol for that set. The alarms of one instant are handled
    together, so their order never matters. What to do about an instant is worked out once for each
    combination of alarms, as a plan.
    """

    def __init__(self, episode: Episode) -> None:
        self.symbols = {name: symbol for symbol, name in enumerate(alarms_of(episode))}
        self.steps = [self.symbols[token(alarm)] for alarm in episode.sequence]
        self.cancelling = {self.symbols[token(alarm)] for alarm in episode.unless}
        self.within_ms = FOREVER if episode.within_ms is None else episode.within_ms
        self.strict = episode.ties == "strict"
        self.shares_events = episode.shares_events
        self.never_exact = bool(episode.shortfall)
        # Two events of a repeated alarm can make a count inexact without making an occurrence.
        self.shortest = len(self.steps) if len(set(self.steps)) == len(self.steps) else 2
        """Fewer events than this within one window change nothing."""
        self.reach_ms = self.within_ms
        """Events that are further apart than this have nothing to do with one another."""
        self.fits: list[frozenset[int]] = []
        """For each symbol, those of the names and selectors that it fits."""
        self._numbers: dict[frozenset[int], int] = {}
        self._alone: list[Plan] = []
        self._together = lru_cache(maxsize=1024)(self._plan)
        self._guard = None
        if before := episode.not_preceded_by:
            first, self.steps[0] = self.steps[0], len(self.symbols)
            roles = first, self.symbols[token(before.step)], self.steps[0]
            self._guard = Guard(*roles, before.for_ms, self.fits, self.symbol)
            self.reach_ms = max(self.within_ms, before.for_ms)
        for symbol in self.symbols.values():
            self.symbol(frozenset([symbol]))

    def symbol(self, fits: frozenset[int]) -> int:
        if fits not in self._numbers:
            self._numbers[fits] = len(self.fits)
            self.fits.append(fits)
            self._alone.append(self._plan((self._numbers[fits],)))
        return self._numbers[fits]

    def mask(self, symbol: int) -> int:
        """Return a bit for each step that the symbol fits."""
        return sum(1 << step for step, own in enumerate(self.steps) if own in self.fits[symbol])

    def cancels(self, symbols: Iterable[int]) -> bool:
        return any(not self.cancelling.isdisjoint(self.fits[symbol]) for symbol in set(symbols))

    @property
    def is_guarded(self) -> bool:
        return self._guard is not None

    def feed(
        self, occmap: OccMap, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[OccMap, list[Times], int | None]:
        """Count events that are sorted by time, hold whole instants and follow those in `occmap`.

        Returns the new OccMap (empty if nothing can matter any more), the occurrences found and
        the time, if any, from which the count is only a lower bound.
        """
        if self._guard is None:
            return self._feed(occmap, times, symbols)
        # A further layer has the time of the last event that no first step may follow.
        last, symbols = self._guard.mark(occmap[-1][0] if occmap else -FOREVER, times, symbols)
        occmap, found, inexact_from = self._feed(OccMap(occmap[:-1]), times, symbols)
        matters = occmap or last + self._guard.for_ms > times[-1]
        return OccMap([*occmap, (last,)] if matters else []), found, inexact_from

    @abstractmethod
    def _feed(
        self, occmap: OccMap, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[OccMap, list[Times], int | None]:
        """Do the work of `feed`, apart from `not_preceded_by`."""

    @abstractmethod
    def _plan(self, symbols: tuple[int, ...]) -> Plan:
        """Work out what an instant with these alarms does to an OccMap."""

    def expiry(self, occmap: OccMap) -> int:
        """Return the last time at which an event could use this OccMap, which is not empty."""
        expiry = occmap[0][-1] + self.within_ms
        if self._guard:
            expiry = max(occmap[-1][0] + self._guard.for_ms, expiry if occmap[1:] else -FOREVER)
        return min(expiry, FOREVER)

    def _instants(self, times: Sequence[int], symbols: Sequence[int]) -> Iterable[tuple[int, Plan]]:
        alone = self._alone
        if not any(map(operator.eq, times, islice(times, 1, None))):
            return zip(times, map(alone.__getitem__, symbols), strict=True)
        instants: list[int] = []
        plans: list[Plan] = []
        start, size = 0, len(times)
        while start < size:
            time, stop = times[start], start + 1
            while stop < size and times[stop] == time:
                stop += 1
            instants.append(time)
            if stop == start + 1:
                plans.append(alone[symbols[start]])
            else:
                plans.append(self._together(tuple(sorted(symbols[start:stop]))))
            start = stop
        return zip(instants, plans, strict=True)
