"""Telling history that is being handed over from alarms whose clocks are wrong."""

from itertools import pairwise
from operator import itemgetter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from oncewatch.operators.arrays import Numbers

NEIGHBOURS = 4
_SAMPLE = 64
ENOUGH = _SAMPLE // 2
"""Fewer different seconds than this show nothing."""
SAMPLE_MS = 60_000


class Pace:
    """A sample of the last minute's alarms of one partition or log."""

    def __init__(self) -> None:
        self._sample: list[tuple[int, int]] = []

    def is_history(self, times: Numbers, sent: Numbers) -> bool | None:
        """Return whether event time outruns the wall clock, or None if it is too soon to say.

        A wrong clock keeps its distance from the wall clock. In history the distance shrinks from
        each alarm to the next, which Kendall's rank correlation shows. It also does so all along,
        unlike with one step, and by more than the wall clock moves, unlike with a drift.
        """
        picks = np.unique(np.linspace(0, len(times) - 1, _SAMPLE).astype(np.intp))
        sample = [pair for pair in self._sample if pair[1] >= sent[-1] - SAMPLE_MS]
        for pair in zip(times[picks].tolist(), sent[picks].tolist(), strict=True):
            if not sample or abs(pair[0] - sample[-1][0]) >= 1000:
                sample.append(pair)
        self._sample = sample[-_SAMPLE:]
        if (size := len(self._sample)) < ENOUGH:
            return None
        # A producer's retry can put a batch behind those that it sent later.
        times, sent = np.array(sorted(self._sample, key=itemgetter(1)), np.int64).T
        skews = times - sent
        gains = np.triu(skews[None, :] - skews[:, None])
        tau = (np.count_nonzero(gains > 1000) - np.count_nonzero(gains < -1000)) / (size**2 / 2)
        # Chance alone exceeds this about once in 30,000 samples.
        if tau <= 2.8 / size**0.5:
            return False
        parts = np.array_split(np.array([skews, sent]), 3, axis=1)
        thirds = (np.median(part, axis=1) for part in parts)
        return all(b[0] - a[0] > max(1000, b[1] - a[1]) for a, b in pairwise(thirds))


def medians(times: Numbers) -> Numbers:
    """Return the median around each time. For sorted times that is the time itself."""
    around = sliding_window_view(np.pad(times, NEIGHBOURS, "edge"), 2 * NEIGHBOURS + 1)
    return np.asarray(np.partition(around, NEIGHBOURS)[:, NEIGHBOURS])


def reached(times: Numbers, since: Numbers | int, wall: int, tolerance_ms: int) -> Numbers:
    """Return how far alarms in the order of their arrival had come, by those that can be right."""
    is_possible = (times <= wall) & (times <= medians(times) + tolerance_ms)
    return np.maximum.accumulate(np.maximum(np.where(is_possible, times, since), since))


def front(times: Numbers, tolerance_ms: int) -> int:
    """Return the latest of the last few times, but for any that are far beyond most of them."""
    ordered = np.sort(times[-2 * NEIGHBOURS - 1 :])
    return int(ordered[ordered <= ordered[(len(ordered) - 1) // 2] + tolerance_ms][-1])
