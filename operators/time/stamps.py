"""What a live source notes on each alarm, for clock repair to go by."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from oncewatch.operators.arrays import Numbers


class Clock(IntEnum):
    """What an alarm's own time is taken for. The last two are settled at its location."""

    HISTORY = 0
    """It is part of a past that is being handed over."""
    RIGHT = 1
    OLD = 2
    """It is long past, in a stream that has not shown a right clock, and may be an old one."""
    WRONG = 3
    ESTIMATED = 4
    """It was read after a pause, and when it was sent is only an estimate."""
    STRAY = 5
    """It is in history, and far from the alarms around it, whose time it has as `sent`."""


class Stamps(NamedTuple):
    """The columns of `rows.ALARM` that a source fills in."""

    arrival: Numbers
    sent: Numbers
    clock: Numbers

    def take(self, rows: Numbers) -> "Stamps":
        return Stamps(self.arrival[rows], self.sent[rows], self.clock[rows])

    def moved_back(self, lags: Numbers) -> "Stamps":
        """Return the stamps of events that are so long before the ones that were stamped.

        A history's row is sent at its end, so its start says nothing more about its clock.
        """
        return self._replace(sent=self.sent - lags * (self.clock != Clock.HISTORY))

    def skews(self, times: Numbers, start: int = 0) -> Numbers:
        """Return how far ahead the clocks of the alarms from `start` on are. History's are not."""
        span = slice(start, start + len(times))
        return np.where(self.clock[span] == Clock.HISTORY, 0, times - self.sent[span])
