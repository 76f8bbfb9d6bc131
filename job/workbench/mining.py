"""Discovering serial episodes level by level, on the job's own non-overlapped count."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from heapq import nlargest
from itertools import combinations

import numpy as np

from oncewatch.job.workbench.credit import Credit
from oncewatch.operators.events import Events, digest
from oncewatch.operators.location import Ledger, LevelCounter, MemoryOccMaps
from oncewatch.rules.model import Episode, Rule, token

_CANDIDATES_PER_LEVEL = 1000
# A longer episode explains a shorter one if it keeps this much of its count, and of its score.
_KEPT_COUNT = 0.8
_KEPT_SCORE = 0.25

Steps = tuple[int, ...]
"""An episode's alarms, as indexes into the miner's names."""


@dataclass
class Finding:
    sequence: list[str]
    count: int
    score: float


class Miner:
    def __init__(self, located: Sequence[Events], names: Sequence[str], within_ms: int) -> None:
        """Take each location's events, sorted by time, of only the alarms in `names`."""
        self._located = located
        self._names = names
        self._within_ms = within_ms
        digests = np.array([digest(token(name)) for name in names], np.int64)
        order = digests.argsort()
        kinds = order[digests[order].searchsorted(np.concatenate([e["alarm"] for e in located]))]
        times = np.concatenate([events["time"] for events in located])
        places = np.arange(len(located)).repeat([len(events) for events in located])
        self._credit = Credit(times, kinds, places, within_ms)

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
            for done, index, count in self._count(best):
                counts[index] += count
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

    def _count(self, candidates: Sequence[Steps]) -> Iterator[tuple[float, int, int]]:
        """Yield how far the counting has come, with a candidate's index and new occurrences."""
        episodes = (Episode(self._sequence(steps), self._within_ms) for steps in candidates)
        counter = LevelCounter([Rule(str(n), episode) for n, episode in enumerate(episodes)])
        done, total = 0, sum(map(len, self._located))
        for events in self._located if candidates else ():
            for results in counter.count(events, Ledger(), MemoryOccMaps()):
                for counted in results:
                    yield done / total, int(counted.rule.name), len(counted.found)
            done += len(events)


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
