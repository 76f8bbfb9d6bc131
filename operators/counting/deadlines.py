"""The timers of `not_followed_by`: when an occurrence's deadline has passed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.counting.lists import Records
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Clock
from oncewatch.operators.time.reorder import ReorderBuffer
from oncewatch.operators.time.timers import TimerQueue, Watermark, runs_on_event_time, wait_start
from oncewatch.rules.keys import strings


@dataclass
class Now:
    """The count stage's watermark, and the alarms that still wait. A replay has no `waiting`."""

    waiting: ReorderBuffer | None
    watermark: Watermark = Watermark()  # noqa: RUF009
    is_current: bool = False


class Deadlines:
    """Those of one rule. Each method takes `AbsenceWatch`'s records, and the keys of their places.

    With the marks of those that have passed comes the wall time at which each did so.
    """

    def __init__(self, now: Now, for_ms: int) -> None:
        self._now = now
        self._for_ms = for_ms
        self._timers = TimerQueue()

    def are_passed(
        self, waits: Records, keys: pa.Array, latest: NDArray[Any]
    ) -> tuple[Marks, Numbers]:
        """Mark the deadlines that their location's `latest` alarm shows to be over."""
        if self._now.waiting is None:
            return self.have_come(waits, keys)
        passed = latest["time"] >= waits.fields["last"] + self._for_ms
        return passed, self._passed_at(waits, latest["sent"])

    def have_come(self, waits: Records, keys: pa.Array) -> tuple[Marks, Numbers]:
        """Mark those that time has passed, unless an alarm that could cancel them still waits."""
        times, walls = self._dues(waits, keys)
        watermark = self._now.watermark
        passed = (times <= watermark.time) | (walls <= watermark.wall)
        return passed, self._passed_at(waits, watermark.wall)

    def note(self, waits: Records, keys: pa.Array) -> None:
        dues = (column.tolist() for column in self._dues(waits, keys))
        for key, time, wall in zip(strings(keys.take(waits.places)), *dues, strict=True):
            self._timers.add(key, Watermark(time, wall))

    def due(self, is_over: bool) -> list[str]:
        """Return the keys to look at: at the end of a replay, all."""
        return self._timers.due(Watermark(FOREVER) if is_over else self._now.watermark)

    def clocks(self, fields: NDArray[Any]) -> Numbers:
        """Return what their last steps' times are taken for by now."""
        is_wrong = self._now.is_current & (fields["clock"] == Clock.OLD)
        return np.where(is_wrong, Clock.WRONG, fields["clock"])

    def _passed_at(self, waits: Records, latest: Numbers | int) -> Numbers:
        sent = waits.fields["sent"]
        return np.asarray(np.maximum(sent, np.minimum(sent + self._for_ms, latest)))

    def _dues(self, waits: Records, keys: pa.Array) -> tuple[Numbers, Numbers]:
        """Return how far the stream's time, or else the wall clock, must come."""
        fields, (time, wall) = waits.fields, self._now.watermark
        own = fields["own"][:, -1] + self._for_ms
        if (waiting := self._now.waiting) is None:
            return own, np.full(len(own), FOREVER)
        times = np.where(runs_on_event_time(fields["clock"], self._now.is_current), own, FOREVER)
        walls = wait_start(fields["sent"], fields["clock"]) + self._for_ms
        if waiting.size and len(due := np.flatnonzero((times <= time) | (walls <= wall))):
            earliest, moments, arrivals = waiting.earliest(keys.take(waits.places[due]))
            is_alike = (times[due] < FOREVER) | (earliest >= fields["own"][due, -1])
            is_held = is_alike & (earliest <= own[due])
            is_held |= moments <= fields["sent"][due] + self._for_ms
            times[due[is_held]] = FOREVER
            walls[due[is_held]] = np.maximum(arrivals[is_held], wall + 1)
        return times, walls
