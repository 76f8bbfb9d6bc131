"""Telling right clocks from wrong ones, and both from a past that is being handed over.

Nothing here decides whether an alarm is counted. It decides the lane of an alarm that is out of
order, and the time of an occurrence in its incident's window.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from oncewatch.operators.arrays import changes, edges_of
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Clock, moments
from oncewatch.operators.timing.limits import CURRENT_MS, Timing

Times = NDArray[np.int64]

_SAMPLE = 64
_ENOUGH = _SAMPLE // 2
_SAMPLE_MS = 60_000
_NEIGHBOURS = 4
_TAIL = 1000


class Verdicts(NamedTuple):
    """For each alarm: how far its clock is ahead, and what to make of its time."""

    skews: Times
    clocks: NDArray[np.int8]

    @classmethod
    def all(cls, size: int, clock: Clock) -> "Verdicts":
        return cls(np.zeros(size, np.int64), np.full(size, clock, np.int8))

    def mark(self, rows: NDArray[np.bool_], skews: Times, clock: Clock) -> None:
        self.skews[rows], self.clocks[rows] = skews[rows], clock


def _no_times() -> Times:
    return np.empty(0, np.int64)


@dataclass
class _Partition:
    times: Times = field(default_factory=_no_times)
    sent: Times = field(default_factory=_no_times)
    """With `times`, a sample of its alarms of the last minute."""
    tail: Times = field(default_factory=_no_times)
    """The times of its last alarms."""
    front: int = -FOREVER
    low: int = -FOREVER


class TopicClocks:
    """Judges the alarms that one subtask reads from a topic."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._partitions: dict[int, _Partition] = {}
        self._hurried_at = self._contradicted_at = -FOREVER

    @property
    def time(self) -> int:
        """How far the stream has come."""
        return max((partition.front for partition in self._partitions.values()), default=-FOREVER)

    def is_current(self, wall: int) -> bool:
        """Whether a time that is far from its arrival must come from a wrong clock."""
        return wall - self._contradicted_at < CURRENT_MS

    def floor(self, partition: int) -> int:
        """A cautious guess at how far a partition has come."""
        return self._partitions[partition].low if partition in self._partitions else -FOREVER

    def judge(self, partitions: Times, times: Times, sent: Times, wall: int) -> Verdicts:
        """Take alarms by partition and offset, with the wall times when they were sent."""
        timing, skews = self._timing, times - sent
        spans = pairwise(edges_of(changes(partitions)).tolist())
        shares = {int(partitions[start]): np.arange(start, stop) for start, stop in spans}
        states = {n: self._partitions.setdefault(n, _Partition()) for n in shares}
        paces = {n: _is_hurried(states[n], times[rows], sent[rows]) for n, rows in shares.items()}
        if any(paces.values()):
            self._hurried_at = wall

        verdicts = Verdicts.all(len(times), Clock.RIGHT)
        ahead = skews > timing.jitter_ms
        verdicts.mark(ahead, skews, Clock.RIGHT)
        off = np.abs(skews) > timing.tolerance_ms
        # A producer may copy an alarm's time into its record, which then confirms nothing.
        is_right = (times >= wall - timing.tolerance_ms) | (~off & (skews != 0))
        in_real_time = np.ones(len(times), bool)
        for number, rows in shares.items():
            own, tail = times[rows], states[number].tail
            joined = np.concatenate([tail, own])
            if paces[number] or (paces[number] is None and wall - self._hurried_at < _SAMPLE_MS):
                in_real_time[rows] = False
                verdicts.clocks[rows[off[rows]]] = Clock.HISTORY
                if self._steps_back(joined):
                    self._mark_strays(
                        verdicts, rows[off[rows]], _strays(joined)[len(tail) :][off[rows]]
                    )
            elif self._steps_back(joined) or is_right[rows].any():
                self._contradicted_at = wall
            states[number].tail = joined[-_NEIGHBOURS:]
        verdicts.mark(
            off & in_real_time, skews, Clock.WRONG if self.is_current(wall) else Clock.DOUBTFUL
        )

        believed = moments(times, *verdicts)
        for number, rows in shares.items():
            states[number].front = front(believed[rows[-2 * _NEIGHBOURS - 1 :]], timing)
            last = times[rows[-_TAIL:]]
            states[number].low = int(np.partition(last, len(last) // 10)[len(last) // 10])
        return verdicts

    def _steps_back(self, times: Times) -> bool:
        return bool((np.maximum.accumulate(times) - times).max() > self._timing.tolerance_ms)

    def _mark_strays(self, verdicts: Verdicts, rows: NDArray[np.intp], offsets: Times) -> None:
        stray = np.abs(offsets) > self._timing.tolerance_ms
        verdicts.skews[rows[stray]], verdicts.clocks[rows[stray]] = offsets[stray], Clock.DOUBTFUL


class FolderClocks:
    """Judges files, whose arrival says nothing but that their alarms cannot be later."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._before = -FOREVER
        self.time = -FOREVER

    def next_delivery(self) -> None:
        """Files that are read together may be in any order. Later ones should follow them."""
        self._before, self.time = max(self._before, self.time), -FOREVER

    @property
    def reached(self) -> int:
        return max(self._before, self.time)

    def judge(self, times: Times, wall: int) -> Verdicts:
        timing, verdicts = self._timing, Verdicts.all(len(times), Clock.RIGHT)
        ordered = np.sort(np.minimum(times, wall))
        middle, oldest = int(ordered[len(ordered) // 2]), self._before - timing.tolerance_ms
        past = ordered[ordered < wall]
        is_long = np.count_nonzero(np.diff(ordered // 1000)) >= _ENOUGH
        verdicts.clocks[is_long & (times < wall - timing.tolerance_ms)] = Clock.HISTORY
        if middle >= oldest:
            verdicts.mark(times < oldest, times - middle, Clock.WRONG)
        elif not is_long and len(past) and past[-1] >= oldest:
            verdicts.mark(times < oldest, times - past[-1], Clock.WRONG)
        elif not is_long:
            verdicts.mark(times < oldest, times - self._before, Clock.DOUBTFUL)
        verdicts.mark(times > wall + timing.jitter_ms, times - wall, Clock.RIGHT)
        verdicts.mark(times > wall + timing.tolerance_ms, times - wall, Clock.WRONG)
        if len(past):
            self.time = max(self.time, front(past[-2 * _NEIGHBOURS - 1 :], timing))
        return verdicts


def front(times: Times, timing: Timing) -> int:
    """Return the latest of a few times, but for any that are far beyond most of them."""
    ordered = np.sort(times)
    return int(ordered[ordered <= ordered[(len(ordered) - 1) // 2] + timing.tolerance_ms][-1])


def _strays(times: Times) -> Times:
    """Return how far each time is from the median around it. For sorted times that is zero."""
    around = sliding_window_view(np.pad(times, _NEIGHBOURS, "edge"), 2 * _NEIGHBOURS + 1)
    offsets: Times = times - np.partition(around, _NEIGHBOURS)[:, _NEIGHBOURS]
    return offsets


def _is_hurried(partition: _Partition, times: Times, sent: Times) -> bool | None:
    """Return whether event time runs faster than the wall clock, or None if it is too soon to say.

    A wrong clock keeps its distance from the wall clock. In a past that is being handed over, the
    distance shrinks from each alarm to the next, which Kendall's rank correlation shows.
    """
    picks = np.unique(np.linspace(0, len(times) - 1, _SAMPLE).astype(np.intp))
    kept = partition.sent >= sent[-1] - _SAMPLE_MS
    sample = list(zip(partition.times[kept].tolist(), partition.sent[kept].tolist(), strict=True))
    for pair in zip(times[picks].tolist(), sent[picks].tolist(), strict=True):
        if not sample or abs(pair[0] - sample[-1][0]) >= 1000:
            sample.append(pair)
    partition.times, partition.sent = np.array(sample[-_SAMPLE:], np.int64).T
    size = len(partition.times)
    if size < _ENOUGH:
        return None
    skews = partition.times - partition.sent
    gains = np.triu(skews[None, :] - skews[:, None])
    tau = (np.count_nonzero(gains > 1000) - np.count_nonzero(gains < -1000)) / (size**2 / 2)
    # Chance alone exceeds this about once in 30,000 samples.
    return bool(tau > 2.8 / size**0.5)
