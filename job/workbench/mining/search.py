"""Discovering serial episodes level by level, on the job's own non-overlapped count."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from heapq import nlargest
from itertools import combinations

import numpy as np

from oncewatch.job.workbench.mining.credit import Credit
from oncewatch.job.workbench.mining.history import History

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


class Miner:
    """Searches a history for episodes, from the short to the long."""

    def __init__(self, history: History, names: Sequence[str], within_ms: int) -> None:
        """Prepare for a `history` that has only the alarms in `names`."""
        self._history = history
        self._names = names
        self._within_ms = within_ms
        self._credit = Credit(history.times, history.types(names), history.locations, within_ms)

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
            sequences = list(map(self._sequence, best))
            for done, own in self._history.occurrences(sequences, self._within_ms):
                counts += np.bincount(own.episodes, minlength=len(best))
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
