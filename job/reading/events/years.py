"""The year of times that have none."""

import time
from datetime import date

import numpy as np

from oncewatch.operators.arrays import Numbers

_DAYS = 366
_DISORDER_DAYS = 2
_AWAY_DAYS = 7


def day_of_year(month: int, day: int) -> int:
    """Count as in a leap year, so that every date has a place."""
    return (date(2000, month, day) - date(2000, 1, 1)).days


def nearest_years(days: Numbers) -> Numbers:
    now = time.gmtime(time.time())
    ahead = days - day_of_year(now.tm_mon, now.tm_mday)
    return np.asarray(now.tm_year - (ahead > _DAYS // 2) + (ahead < -_DAYS // 2))


class Years:
    """Follows a file from the year of its `first` line.

    A step back of more than half a year begins the next one. Lines that are a little out of order,
    or from a device with a wrong date, can make such steps too, but the log then comes back to
    where it was.
    """

    def __init__(self, first: int) -> None:
        self._year = first
        self._day: int | None = None
        self._left = 0

    def of(self, days: Numbers) -> Numbers:
        before = np.append(days[0] if self._day is None else self._day, days[:-1])
        jumps = np.flatnonzero(abs(days - before) > _DAYS // 2)
        years = [self._year]
        for day, last in zip(days[jumps].tolist(), before[jumps].tolist(), strict=True):
            here = years[-1] * _DAYS + last
            is_new_year = last >= _DAYS - 31 and day < 31
            positions = [(here, _DISORDER_DAYS)] + [(self._left, _AWAY_DAYS)] * (not is_new_year)
            near = (
                year
                for position, most in positions
                for year in (years[-1] - 1, years[-1], years[-1] + 1)
                if abs(year * _DAYS + day - position) <= most
            )
            years.append(next(near, years[-1] + (day < last)))
            self._left = here
        self._year, self._day = years[-1], int(days[-1])
        return np.repeat(years, np.diff(jumps, prepend=0, append=len(days)))
