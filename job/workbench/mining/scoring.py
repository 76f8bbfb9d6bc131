"""How well occurrences foretell an alarm in one part of a history, and what chance would give."""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from oncewatch.job.workbench.mining.history import Found
from oncewatch.operators.arrays import Marks, Numbers, changes, search


class Score(NamedTuple):
    """Each occurrence is a warning, and is true if the alarm comes in time at its location.

    `chance` is the precision of as many warnings at the same locations, at random times.
    """

    warnings: int
    precision: float
    chance: float
    recall: float
    chance_recall: float
    lead_ms: int | None
    """The median time from a true warning to the alarm."""
    trials: float
    """How many independent warnings they are worth; see `Part.score`."""
    weighted: float
    weighted_chance: float
    """Precision and chance, with those weights."""

    @property
    def lower_bound(self) -> float:
        """Wilson's bound on the precision, at 95%."""
        trials, share, z = self.trials, self.weighted, 1.645
        if not trials:
            return 0
        spread = z * sqrt(share * (1 - share) / trials + (z / trials) ** 2 / 4)
        return (share + z * z / trials / 2 - spread) / (1 + z * z / trials)

    @property
    def surprise(self) -> float:
        """By Chernoff's bound, chance does this well at most once in `exp(surprise)` tries."""
        share, chance = self.weighted, min(max(self.weighted_chance, 1e-9), 1 - 1e-9)
        if share <= chance:
            return 0
        misses = (1 - share) * log((1 - share) / (1 - chance)) if share < 1 else 0
        return self.trials * (share * log(share / chance) + misses)


class Part:
    """The alarm's times in one stretch of a history, in the order of location and time.

    A warning is judged only if all the time that it speaks of lies in the stretch.
    """

    def __init__(
        self, locations: Numbers, times: Numbers, span: range, window: range, size: int
    ) -> None:
        """`window` has the delays at which the alarm is foretold. There are `size` locations."""
        inside = (times >= span.start) & (times < span.stop)
        self._locations, self._times = locations[inside], times[inside]
        self._edges = np.append(0, np.bincount(self._locations, minlength=size).cumsum())
        self._window, self._judged = window, range(span.start, span.stop - window[-1])
        self._is_due = self._times >= span.start + window.start
        self.alarms = int(self._is_due.sum())
        """How many could have been foretold."""
        # Each alarm makes a stretch of warning times true, which the one before it may overlap.
        stops = np.minimum(self._times - window.start + 1, self._judged.stop)
        starts = np.maximum(self._times - window[-1], span.start)
        starts = np.where(changes(self._locations), starts, np.maximum(starts, np.roll(stops, 1)))
        lengths = np.bincount(self._locations, (stops - starts).clip(0), size)
        self._chances = lengths / max(1, len(self._judged))

    def judged(self, found: Found) -> Found:
        return found.take((found.ends >= self._judged.start) & (found.ends < self._judged.stop))

    def are_true(self, found: Found, among: Marks | None = None) -> Marks:
        """Mark the warnings that foretell an alarm, or one `among` those that are marked."""
        firsts, stops = self._spans(found)
        if among is not None:
            firsts, stops = np.append(0, among.cumsum())[[firsts, stops]]
        marks: Marks = firsts < stops
        return marks

    def foretold(self, found: Found) -> Marks:
        """Mark the alarms that have a warning."""
        starts, stops = (np.bincount(x, minlength=len(self._times) + 1) for x in self._spans(found))
        marks: Marks = (starts - stops).cumsum()[:-1] > 0
        return marks

    def score(self, found: Found) -> Score:
        """Score warnings that are `judged`, in the order of location and time.

        Those that come close together at a location are right or wrong together, so they share the
        weight of one trial. So that one location cannot decide, its `n` trials weigh `sqrt(n)`.
        """
        if not len(found.ends):
            return Score(0, 0, 0, 0, 0, None, 0, 0, 0)
        firsts, stops = self._spans(found)
        are_true, chances = firsts < stops, self._chances[found.locations]
        leads = self._times[firsts[are_true]] - found.ends[are_true]
        begins = changes(found.locations)
        places = begins.cumsum() - 1
        begins[1:] |= np.diff(found.ends) > self._window[-1]
        bursts = begins.cumsum() - 1
        weights = 1 / np.bincount(bursts)[bursts]
        sizes = np.bincount(places, weights)
        weights /= np.sqrt(sizes)[places]
        trials = float(np.sqrt(sizes).sum() ** 2 / len(sizes))
        share = min(1.0, len(self._window) / max(1, len(self._judged)))
        sizes = np.bincount(found.locations, minlength=len(self._chances))
        by_chance = 1 - (1 - share) ** sizes[self._locations[self._is_due]]
        return Score(
            len(found.ends),
            float(are_true.mean()),
            float(chances.mean()),
            float(self.foretold(found).sum() / max(1, self.alarms)),
            float(by_chance.sum() / max(1, self.alarms)),
            int(np.sort(leads)[(len(leads) - 1) // 2]) if len(leads) else None,
            trials,
            float(np.average(are_true, weights=weights)),
            float(np.average(chances, weights=weights)),
        )

    def _spans(self, found: Found) -> tuple[Numbers, Numbers]:
        """Return the first alarm that each warning foretells, and the one after its last."""
        bounds = self._edges[found.locations], self._edges[found.locations + 1]
        return (
            search(self._times, *bounds, found.ends + self._window.start),
            search(self._times, *bounds, found.ends + self._window.stop),
        )
