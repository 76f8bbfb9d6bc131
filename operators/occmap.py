"""What ONCE and ONCE+ share: the OccMap's interface, and the walk over instants."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import Generic, TypeVar

from oncewatch.rules.model import Episode, alarms_of, token

Times = tuple[int, ...]
"""The time of each step of an occurrence, or of its first steps."""

Layers = list[Sequence[int]]
"""An OccMap at rest: for each step but the last, the times that can still matter."""

Plan = TypeVar("Plan")

FOREVER = 1 << 62

MAX_PENDING = 5_000_000
"""The default limit on the entries that a job keeps for one location."""


class Matcher(ABC, Generic[Plan]):
    """The algorithm for one episode. It holds no events: the OccMap is passed in and out.

    Alarms are given as symbols, which number the episode's alarms from 0. The alarms of one
    instant are handled together, so their order never matters. What to do about an instant is
    worked out once for each combination of alarms, as a plan.
    """

    def __init__(self, episode: Episode) -> None:
        self.symbols = {name: symbol for symbol, name in enumerate(alarms_of(episode))}
        self.steps = [self.symbols[token(alarm)] for alarm in episode.sequence]
        self.cancelling = {self.symbols[token(alarm)] for alarm in episode.unless}
        self.within_ms = FOREVER if episode.within_ms is None else episode.within_ms
        self.strict = episode.ties == "strict"
        self._alone = [self._plan((symbol,)) for symbol in self.symbols.values()]
        self._together = lru_cache(maxsize=1024)(self._plan)

    @abstractmethod
    def feed(
        self, layers: Layers, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[Layers, list[Times], int | None]:
        """Count events that are sorted by time, hold whole instants and follow those in `layers`.

        Returns the new OccMap (empty if nothing can matter any more), the occurrences found and
        the time, if any, from which the count is only a lower bound.
        """

    @abstractmethod
    def _plan(self, symbols: tuple[int, ...]) -> Plan:
        """Work out what an instant with these alarms does to an OccMap."""

    def expiry(self, layers: Layers) -> int:
        """Return the last time at which an event could use this OccMap, which is not empty."""
        return min(layers[0][-1] + self.within_ms, FOREVER)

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
