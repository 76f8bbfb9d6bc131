"""Discovering serial episodes level by level, on the job's own non-overlapped count."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from heapq import nlargest
from itertools import combinations
from typing import NamedTuple

import numpy as np

from oncewatch.job.workbench.mining.credit import Credit
from oncewatch.operators.arrays import Numbers, changes, edges_of, pieces
from oncewatch.operators.batches.events import digest
from oncewatch.operators.counting.batch_counter import ROUTED_AT_ONCE
from oncewatch.operators.counting.location_counter import LocationCounter
from oncewatch.operators.counting.series_counter import SeriesCounter
from oncewatch.operators.episodes.flat_occmaps import FlatOccMaps
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Episode, Rule
from oncewatch.rules.selectors import token

_CANDIDATES_PER_LEVEL = 1000
# A longer episode explains a shorter one if it keeps this much of its count, and of its score.
_KEPT_COUNT = 0.8
_KEPT_SCORE = 0.25

Steps = tuple[int, ...]
"""An episode's alarms, as indexes into the miner's names."""


@dataclass
class Finding:
    """An episode that was mined."""

    sequence: list[str]
    count: int
    score: float


class History(NamedTuple):
    """Alarms in the order of their location and time. The locations are numbered from 0."""

    times: Numbers
    alarms: Numbers
    locations: Numbers


class Miner:
    """Searches a history for episodes, from the short to the long."""

    def __init__(self, history: History, names: Sequence[str], within_ms: int) -> None:
        """Prepare for a `history` that has only the alarms in `names`."""
        self._history = history
        self._names = names
        self._within_ms = within_ms
        digests = np.array([digest(token(name)) for name in names], np.int64)
        order = digests.argsort()
        types = order[digests[order].searchsorted(history.alarms)]
        self._credit = Credit(history.times, types, history.locations, within_ms)

    def mine(
        self, top: int, max_length: int, min_count: int, progress: Callable[[str, float], None]
    ) -> list[Finding]:
        """Return the best episodes of two alarms or more, the best first.

        An episode occurs no more often than any part of it, so only frequent ones are extended.
        """
        found: dict[Steps, Finding] = {}
        candidates: list[Steps] = list(self._credit.pairs)
        followers = defaultdict(list)
        for length in range(2, max_length + 1):
            scores = {steps: self._credit.score(steps) for steps in candidates}
            credited = sorted(steps for steps in candidates if scores[steps] > 0)
            best = nlargest(max(_CANDIDATES_PER_LEVEL, 2 * top), credited, scores.__getitem__)
            counts = np.zeros(len(best), np.int64)
            for done, new in self._count(best):
                counts += new
                progress(f"Counting {len(best):,} episodes of length {length}", done)
            frequent = []
            for steps, count in zip(best, counts.tolist(), strict=True):
                if count >= min_count:
                    frequent.append(steps)
                    found[steps] = Finding(self._sequence(steps), count, scores[steps])
            for first, second in frequent if length == 2 else ():
                followers[first].append(second)
            candidates = [(*s, n) for s in frequent for n in followers[s[-1]] if n not in s]
        return sorted(_unexplained(found), key=lambda f: (-f.score, -f.count, f.sequence))[:top]

    def _sequence(self, steps: Steps) -> list[str]:
        return [self._names[step] for step in steps]

    def _count(self, candidates: Sequence[Steps]) -> Iterator[tuple[float, Numbers]]:
        """Yield how far the counting has come, with each candidate's new occurrences."""
        episodes = (Episode(self._sequence(steps), self._within_ms) for steps in candidates)
        rules = [Rule(str(n), episode) for n, episode in enumerate(episodes)]
        counter, alone, history = SeriesCounter(rules), LocationCounter(rules), self._history
        indexes = np.array([int(rule.name) for rule in counter.rules])
        by_digest = {digest(rule.state_id): number for number, rule in enumerate(rules)}
        edges, limit = (
            edges_of(changes(history.locations)),
            ROUTED_AT_ONCE // counter.router.fan_out,
        )
        after, horizon = (np.full(len(edges), t) for t in (-FOREVER, FOREVER))
        for first, stop in pieces(edges, limit) if candidates else ():
            times, alarms, locations = (column[edges[first] : edges[stop]] for column in history)
            counts = np.zeros(len(rules), np.int64)
            if len(times) > limit:
                for found in alone.count_history(times, alarms):
                    counts[by_digest[found.rules[0]]] += len(found.rules)
            else:
                routed = counter.router.route(times, alarms, locations, after, horizon)
                outcome = counter.count(routed, FlatOccMaps.empty(len(routed.rules)), None)
                for series, _ in outcome.found:
                    counts += np.bincount(indexes[routed.rules[series]], minlength=len(rules))
            yield edges[stop] / edges[-1], counts


def _unexplained(found: dict[Steps, Finding]) -> list[Finding]:
    """A longer episode takes the place, and so the score, of those that it explains."""
    explained = set()
    own_scores = {steps: finding.score for steps, finding in found.items()}
    for steps, longer in found.items():
        for size in range(2, len(steps)):
            for part in found.keys() & combinations(steps, size):
                if (
                    longer.count >= _KEPT_COUNT * found[part].count
                    and own_scores[steps] >= _KEPT_SCORE * own_scores[part]
                ):
                    explained.add(part)
                    longer.score = max(longer.score, found[part].score)
    return [finding for steps, finding in found.items() if steps not in explained]
