"""The year of times that have none."""

import re
import time
from collections.abc import Callable, Mapping
from copy import deepcopy
from datetime import date
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from oncewatch.job.reading.rotation import order_written
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.limits import FOREVER

_DAYS = 366
_DISORDER_DAYS = 2
_NEAR_DAYS = 31
_REMEMBERED = 8
_A_DATE = re.compile(r"(?<!\d)20\d\d[-_/.]?[01]\d(?:[-_/.]?[0-3]\d)?(?!\d)")


def day_of_year(month: int, day: int) -> int:
    """Count as in a leap year, so that every date has a place."""
    return (date(2000, month, day) - date(2000, 1, 1)).days


def day_number(seconds: float) -> int:
    """Count days over the years, each of which has 366."""
    own = time.gmtime(seconds)
    return own.tm_year * _DAYS + day_of_year(own.tm_mon, own.tm_mday)


def nearest_years(days: Numbers) -> Numbers:
    return np.asarray((day_number(time.time()) - days + _DAYS // 2) // _DAYS)


def years_from(days: Numbers, since_ms: Numbers) -> Numbers:
    """Return the first year in which each day of a clear is not before the time of its raise."""
    starts, indexes = np.unique(since_ms // 86_400_000, return_inverse=True)
    numbers = np.array([day_number(86_400 * start) for start in starts.tolist()])[indexes]
    return np.asarray(-((days - numbers + _DISORDER_DAYS) // _DAYS))


class Outline(NamedTuple):
    """What only a whole log shows: whether it has its newest lines first, which of its jumps it
    comes back from, and the number of the day on which it was last written."""

    is_backward: bool = False
    detours: frozenset[int] = frozenset()
    written: int = FOREVER

    @classmethod
    def of(cls, days: Numbers, written: int) -> "Outline":
        steps = (np.diff(days) + _DAYS // 2) % _DAYS - _DAYS // 2
        is_backward = bool(np.sign(steps[abs(steps) <= _NEAR_DAYS]).sum() < 0)
        (trial := Years(0, partial(cls, is_backward))).of(days)
        return cls(is_backward, frozenset(trial.detours), written)


class _Stretch(NamedTuple):
    """Lines without a jump, as the log left them: by this jump, on this day and at this line."""

    jump: int
    day: int
    line: int
    size: int


class Years:
    """Follows a log from the year of its `first` line. A jump is a step of more than a month.

    One of over half a year against the log's direction crosses New Year, unless it is a detour:
    the log comes back to where it was, as after a device has started with a wrong date.
    """

    def __init__(self, first: int, outline: Callable[[], Outline] = Outline) -> None:
        self._year, self._outline = first, outline
        self._day: int | None = None
        self._lines = self._jumps = self._first_line = 0
        self._entered = FOREVER
        self._left: list[_Stretch] = []
        self.detours: set[int] = set()

    def of(self, days: Numbers) -> Numbers:
        """Return the years of the next lines."""
        if not len(days):
            return days
        before = np.append(days[0] if self._day is None else self._day, days[:-1])
        jumps = np.flatnonzero(abs(days - before) > _NEAR_DAYS)
        years = [self._year]
        for line, day, last in np.stack(
            [jumps + self._lines, days[jumps], before[jumps]], 1
        ).tolist():
            years.append(self._after_jump(years[-1], last, day, line))
        self._year, self._day, self._lines = years[-1], int(days[-1]), self._lines + len(days)
        return np.repeat(years, np.diff(jumps, prepend=0, append=len(days)))

    def _after_jump(self, year: int, last: int, day: int, line: int) -> int:
        outline, here = self._outline(), year * _DAYS + last
        way = -1 if outline.is_backward else 1
        if (own := _going_on(here, day, way)) is not None:
            return own
        self._jumps += 1
        earlier = self._left[::-1] if abs(here - self._entered) <= _NEAR_DAYS else []
        self._left = [*self._left, _Stretch(self._jumps, here, line, line - self._first_line)]
        del self._left[:-_REMEMBERED]
        for stretch in earlier:
            is_likely = stretch is earlier[0] or line - stretch.line < stretch.size
            if is_likely and (own := _going_on(stretch.day, day, way)) is not None:
                self.detours.update(range(stretch.jump, self._jumps)[:_REMEMBERED])
                self._left = [other for other in self._left if other is not stretch]
                self._entered, self._first_line = own * _DAYS + day, line - stretch.size
                return own
        is_unwritten = year * _DAYS + day <= outline.written < (year + way) * _DAYS + day
        crosses = way * (last - day) > _DAYS // 2 and self._jumps not in outline.detours
        year += way * (crosses and not is_unwritten)
        self._entered, self._first_line = year * _DAYS + day, line
        return year


def _going_on(number: int, day: int, way: int) -> int | None:
    """Return the year in which `day` closely follows the day with this number, if there is one."""
    year = (number - day + _DAYS // 2) // _DAYS
    return year if -_DISORDER_DAYS <= way * (year * _DAYS + day - number) <= _NEAR_DAYS else None


def years_of_files(days: Mapping[str, Numbers], first: int, written: int) -> dict[str, Years]:
    """Return how each file begins, given the days of all their lines by their names.

    A log goes on through its rotated or dated files, from the oldest. Each log begins in the
    `first` year, unless it follows the others across New Year.
    """
    names = sorted((name for name in days if len(days[name])), key=_place_in_log)
    logs = [list(own) for _, own in groupby(names, lambda name: _place_in_log(name)[0])]
    outlines, spans = [], []
    for log in logs:
        own = np.concatenate([days[name] for name in log])
        outlines.append(partial(Outline._make, Outline.of(own, written)))
        last = (Years(first, outlines[-1]).of(own)[-1] - first) * _DAYS + int(own[-1])
        spans.append((int(own[0]), max(int(own[0]), int(last))))
    found, turn = {}, _first_before_new_year(spans)
    for log, outline, (start, _) in zip(logs, outlines, spans, strict=True):
        is_next = start < turn and (first + 1) * _DAYS + start <= written
        years = Years(first + is_next, outline)
        for name in log:
            found[name] = deepcopy(years)
            years.of(days[name])
    return found


def _place_in_log(name: str) -> tuple[str, str, bool, int]:
    """Sort as `order_written` does, and also `net-2024-12-31.log` before `net-2025-01-01.log`."""
    family, is_current, number = order_written(name)
    dates = "".join(_A_DATE.findall(family))
    return _A_DATE.sub("", family), dates or "9", is_current, number


def _first_before_new_year(spans: list[tuple[int, int]]) -> int:
    """Return the day on which a run of logs begins, if the logs before that day end it. Else 0.

    That takes at most two months of silence across New Year, and over half a year before that day.
    If the late logs run on beside the early ones, half a year between their starts is enough.
    """
    spans, reached = sorted(spans), 0
    gap = min(spans, default=(0, 0))[0] + _DAYS - max((end for _, end in spans), default=0)
    for (before, end), (start, _) in pairwise(spans):
        reached = max(reached, end)
        if start > reached and start - (before if gap <= 0 else reached) > _DAYS // 2:
            return start if gap <= 2 * _NEAR_DAYS else 0
    return 0
