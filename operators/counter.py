"""Counting one episode in one stream: the public face of ONCE and ONCE+."""

import operator
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

from oncewatch.operators.episodes.counts import Tally, matcher_for
from oncewatch.operators.episodes.occmap import OccMap
from oncewatch.operators.state import codec
from oncewatch.rules.model import Episode, alarms_of, fingerprint_of
from oncewatch.rules.selectors import Alarm, Selector, token


@dataclass(frozen=True, slots=True)
class Occurrence:
    """A counted occurrence: the time of each step, and the running count with it included."""

    times: tuple[int, ...]
    count: int
    exact: bool


class Counter:
    """Counts one episode as its events arrive.

    The latest instant stays open, since more events may share it. Its occurrences are returned
    once a later event is fed, or by `flush`.
    """

    def __init__(self, episode: Episode) -> None:
        self._episode = episode
        self._matcher = matcher_for(episode)
        self._selectors = [s for s in alarms_of(episode).values() if isinstance(s, Selector)]
        if episode.not_followed_by or any(selector.where for selector in self._selectors):
            raise ValueError(
                "a Counter has no columns and no deadlines; "
                "count a rule with 'where' or 'not_followed_by' with the command"
            )
        self._symbol = lru_cache(maxsize=4096)(self._symbol_of)
        self._tally = Tally()
        self._occmap = OccMap()
        self._open: tuple[list[int], list[int]] = [], []
        self._earliest: int | None = None

    @property
    def count(self) -> int:
        return self._tally.count

    @property
    def exact(self) -> bool:
        """False once the count is only a lower bound."""
        return self._tally.exact

    def feed(self, events: Iterable[tuple[int, Alarm]]) -> list[Occurrence]:
        """Count (milliseconds, alarm) pairs in any order, none older than an earlier call's."""
        given = list(events)
        if not given:
            return []
        times = list(map(operator.index, map(operator.itemgetter(0), given)))
        if times != sorted(times):
            given.sort(key=operator.itemgetter(0))
            times.sort()
        if self._earliest is not None and times[0] < self._earliest:
            raise ValueError(f"time {times[0]} is late: the counter has reached {self._earliest}")
        self._earliest = latest = times[-1]
        symbols = list(map(self._symbol, map(operator.itemgetter(1), given)))
        if -1 in symbols:
            named = [symbol >= 0 for symbol in symbols]
            times, symbols = list(compress(times, named)), list(compress(symbols, named))
        times[:0], symbols[:0] = self._open
        closed = bisect_left(times, latest)
        self._open = times[closed:], symbols[closed:]
        del times[closed:], symbols[closed:]
        return self._count(times, symbols)

    def flush(self) -> list[Occurrence]:
        """Close the latest instant. Events fed afterwards must be later."""
        (times, symbols), self._open = self._open, ([], [])
        if times:
            self._earliest = times[0] + 1
        return self._count(times, symbols)

    def snapshot(self) -> bytes:
        """Return the state, for `restore` in this or any later release."""
        tokens = list(self._matcher.symbols)
        symbols = [
            [tokens[own] for own in sorted(fits) if own < len(tokens)]
            for fits in self._matcher.fits
        ]
        return codec.dump_json(
            {
                "episode": fingerprint_of(self._episode),
                "count": self.count,
                "exact": self.exact,
                "layers": self._occmap,
                "open": [
                    (time, *symbols[symbol]) for time, symbol in zip(*self._open, strict=True)
                ],
                "earliest": self._earliest,
            }
        )

    @classmethod
    def restore(cls, episode: Episode, snapshot: bytes) -> "Counter":
        state = codec.load_json(snapshot)
        if state["episode"] != fingerprint_of(episode):
            raise ValueError("the snapshot was taken for a different episode")
        counter = cls(episode)
        counter._tally = Tally(state["count"], state["exact"])
        counter._occmap = OccMap(state["layers"])
        for time, *names in state["open"]:
            counter._open[0].append(time)
            counter._open[1].append(counter._symbol_for(names))
        counter._earliest = state["earliest"]
        return counter

    def _symbol_of(self, alarm: Alarm) -> int:
        if not self._selectors:
            return self._symbol_for([token(alarm)])
        # Arrow is slow to load, and plain names never need it.
        from oncewatch.rules.fitting import names_fit

        fitted = compress(self._selectors, names_fit(self._selectors, [alarm])[:, 0])
        return self._symbol_for(map(token, [alarm, *fitted]))

    def _symbol_for(self, tokens: Iterable[str]) -> int:
        symbols = self._matcher.symbols
        fits = frozenset(symbols[name] for name in tokens if name in symbols)
        return self._matcher.symbol(fits) if fits else -1

    def _count(self, times: list[int], symbols: list[int]) -> list[Occurrence]:
        if not times:
            return []
        self._occmap, found, inexact_from = self._matcher.feed(self._occmap, times, symbols)
        marks = self._tally.add(found, inexact_from)
        return [Occurrence(times, *mark) for times, mark in zip(found, marks, strict=True)]


def occurrences(episode: Episode, events: Iterable[tuple[int, Alarm]]) -> list[Occurrence]:
    """Count `episode` in a whole history of (milliseconds, alarm) pairs, in any order."""
    counter = Counter(episode)
    return counter.feed(events) + counter.flush()
