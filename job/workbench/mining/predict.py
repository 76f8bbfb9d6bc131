"""Finding the episodes that come before an alarm, early enough to act on.

They are chosen on the earlier part of a history, and then tried on the later part alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from heapq import nlargest
from math import log
from typing import Literal

import numpy as np

from oncewatch.job.workbench.mining.history import Found, History
from oncewatch.job.workbench.mining.scoring import Part, Score
from oncewatch.operators.arrays import (
    Numbers,
    changes,
    edges_of,
    order_by,
    order_by_time,
    owners,
    ranges,
    search,
)

EARLIER_SHARE = 2 / 3
_CANDIDATES_PER_LEVEL = 300
_MAX_LOOK_BACK = 64
_RISK = 0.01
"""How often chance alone may get any candidate chosen."""
_LATER_RISK = 0.05
_MIN_PRECISION = 0.1
_MIN_ODDS_RATIO = 2
_KEPT_PRECISION = 2 / 3
_FEW_WARNINGS = 5

Steps = tuple[int, ...]
"""An episode's alarms, as indexes into the names."""

Verdict = Literal["holds", "fell", "no better than chance", "too rare to tell"]


@dataclass
class Prediction:
    """An episode that was chosen, with its scores on both parts."""

    sequence: list[str]
    earlier: Score
    later: Score
    verdict: Verdict


class Predictor:
    """Searches a history for what foretells the alarm `names[target]` at its location."""

    def __init__(self, history: History, names: Sequence[str], target: int, window: range) -> None:
        """`window` has the delays from a warning to the alarm that are wanted."""
        self._history, self._names, self._target = history, names, target
        self._types, self._within_ms = history.types(names), window[-1]
        times, size = history.times, int(history.locations.max()) + 1
        self._edges = np.append(0, np.bincount(history.locations).cumsum())
        self.split = int(np.quantile(times, EARLIER_SHARE, method="higher"))
        own = history.locations[self._types == target], times[self._types == target]
        first, last = _span(times)
        self.earlier = Part(*own, range(first, self.split), window, size)
        self.later = Part(*own, range(self.split, last + 1), window, size)

    def predict(
        self, top: int, max_length: int, min_count: int, progress: Callable[[str, float], None]
    ) -> list[Prediction]:
        """Return the episodes that the earlier part recommends, the best first."""
        chosen = self._choose(self._search(max_length, min_count, progress), top, min_count)
        counted = dict(self._count([steps for steps, _ in chosen], self._history))
        predictions = []
        for steps, earlier in chosen:
            later = self.later.score(self.later.judged(counted[steps]))
            verdict = _verdict(earlier, later, len(chosen))
            predictions.append(Prediction(self._sequence(steps), earlier, later, verdict))
        return predictions

    def _search(
        self, max_length: int, min_count: int, progress: Callable[[str, float], None]
    ) -> dict[Steps, Found]:
        """Return the warnings of the candidates that beat chance, and every part of themselves."""
        is_earlier = self._history.times < self.split
        history = History(*(column[is_earlier] for column in self._history))
        common = np.flatnonzero(np.bincount(self._types[is_earlier]) >= min_count).tolist()
        candidates: list[Steps] = [(own,) for own in common if own != self._target]
        scores, kept, tried = dict[Steps, Score](), dict[Steps, Found](), 0
        for length in range(1, max_length + 1):
            progress(f"Trying {len(candidates):,} episodes of length {length}", length / max_length)
            tried += len(candidates) if length == 1 else 0
            longer = dict[Steps, float]()
            for steps, counted in self._count(candidates, history):
                found = self.earlier.judged(counted)
                scores[steps] = score = self.earlier.score(found)
                if round(score.precision * score.warnings) < min_count:
                    continue
                if length < max_length:
                    tried += len(common)
                    longer |= self._extensions(steps, found, min_count)
                parts = (steps[:n] + steps[n + 1 :] for n in range(length))
                best = max((scores[p].weighted for p in parts if p in scores), default=0)
                gain = score._replace(weighted_chance=best).surprise
                if _is_useful(score) and gain >= log(len(common) / _LATER_RISK):
                    kept[steps] = found
            candidates = nlargest(_CANDIDATES_PER_LEVEL, sorted(longer), longer.__getitem__)
        # A candidate of one step is one of few, and any longer one is the best of very many.
        needed = {True: log(max(1, len(common)) / _RISK), False: log(max(1, tried) / _RISK)}
        return {s: f for s, f in kept.items() if scores[s].surprise >= needed[len(s) == 1]}

    def _extensions(self, steps: Steps, found: Found, min_count: int) -> dict[Steps, float]:
        """Return the episodes with one more step in front, each with how much that may gain."""
        bounds = self._edges[found.locations], self._edges[found.locations + 1]
        stops = search(self._history.times, *bounds, found.starts)
        starts = search(self._history.times, *bounds, found.ends - self._within_ms)
        sizes = (stops - starts).clip(0, _MAX_LOOK_BACK)
        pairs = owners(sizes) * len(self._names) + self._types[ranges(stops - sizes, sizes)]
        warnings, types = np.divmod(np.unique(pairs), len(self._names))
        are_true = self.earlier.are_true(found)
        totals, hits = np.bincount(types), np.bincount(types, are_true[warnings])
        gains = (hits - totals * are_true.mean()) / np.sqrt(totals + 1)
        wanted = np.flatnonzero((hits >= min_count) & (gains > 0)).tolist()
        return {(own, *steps): float(gains[own]) for own in wanted if own != self._target}

    def _choose(
        self, candidates: dict[Steps, Found], top: int, min_count: int
    ) -> list[tuple[Steps, Score]]:
        """Take the most precise first, and then those that are of use where none has warned."""
        scores = {steps: self.earlier.score(found) for steps, found in candidates.items()}
        ranked = sorted(scores, key=lambda steps: (-scores[steps].lower_bound, len(steps), steps))
        chosen, covered = list[tuple[Steps, Score]](), self.earlier.foretold(Found.join([]))
        for steps in ranked:
            found = candidates[steps]
            if len(chosen) < top and (self.earlier.foretold(found) & ~covered).sum() >= min_count:
                own = found.take(~self.earlier.are_true(found, covered))
                if not chosen or _is_useful(self.earlier.score(own)):
                    chosen.append((steps, scores[steps]))
                    covered |= self.earlier.foretold(found)
        return chosen

    def _count(self, candidates: list[Steps], history: History) -> Iterator[tuple[Steps, Found]]:
        """Yield each candidate that occurs, with its occurrences by location and time."""
        sequences = list(map(self._sequence, candidates))
        found = Found.join([own for _, own in history.occurrences(sequences, self._within_ms)])
        order = order_by_time(found.locations, found.ends)
        order = order[order_by(found.episodes[order])]
        for rows in np.split(order, edges_of(changes(found.episodes[order]))[1:-1]):
            if len(rows):
                yield candidates[found.episodes[rows[0]]], found.take(rows)

    def _sequence(self, steps: Steps) -> list[str]:
        return [self._names[step] for step in steps]


def _span(times: Numbers) -> tuple[int, int]:
    """Return the first and the last time, but for those of a few clocks that are far off."""
    low, high = np.quantile(times, [0.05, 0.95], method="nearest").tolist()
    near = times[(times >= 2 * low - high) & (times <= 2 * high - low)]
    return int(near.min()), int(near.max())


def _beats(precision: float, chance: float) -> bool:
    odds, chance_odds = precision * (1 - chance), chance * (1 - precision)
    return precision > chance and odds >= _MIN_ODDS_RATIO * chance_odds


def _is_useful(score: Score) -> bool:
    is_sure = score.lower_bound >= _MIN_PRECISION
    is_sure &= _beats(score.lower_bound, score.weighted_chance)
    return is_sure and _beats(score.precision, score.chance)


def _verdict(earlier: Score, later: Score, tried: int) -> Verdict:
    if later.warnings < _FEW_WARNINGS:
        return "too rare to tell"
    if later.precision < _KEPT_PRECISION * earlier.precision:
        return "fell"
    if not _beats(later.precision, later.chance):
        return "no better than chance"
    return "holds" if later.surprise >= log(tried / _LATER_RISK) else "too rare to tell"
