"""When the deadline of an absence has passed.

Nothing here moves while input is unread. A device's clock is never held against another's unless
the whole stream is an old one: its wait is measured from when its last step arrived.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Clock, moments
from oncewatch.operators.shipments import Progress
from oncewatch.operators.timing.agenda import Agenda
from oncewatch.operators.timing.limits import PORTIONS_APART_MS, Timing
from oncewatch.operators.timing.present import Present, StreamTime
from oncewatch.operators.timing.waiting import Waiting
from oncewatch.rules.keys import strings


class Waits(NamedTuple):
    """For each: its location's key, its deadline, and what is known of its last step's time."""

    keys: pa.Array
    deadlines: Numbers
    arrivals: Numbers
    skews: Numbers
    clocks: Numbers


@dataclass
class Now:
    """The count stage's present. A replay has no `timing`, and sets `present` itself."""

    timing: Timing | None
    waiting: Waiting
    present: Present = Present()  # noqa: RUF009
    is_current: bool = False
    _stream: StreamTime = field(default_factory=StreamTime)
    _moved: Present = Present()  # noqa: RUF009

    def move_on(self, progress: Progress, through: int) -> None:
        """On a quiet stream, its time runs on with the wall clock."""
        self._stream.move_on(progress, through)
        if self._stream.time != self._moved.time:
            self._moved = Present(self._stream.time, through)
        time, since = self._moved
        time += max(0, through - since - PORTIONS_APART_MS) if time > -FOREVER else 0
        self.present, self.is_current = Present(min(time, through), through), progress.current


class Deadlines:
    """Those of one rule. Its agenda is only a hint, and is rebuilt after a restore."""

    def __init__(self, now: Now, for_ms: int) -> None:
        self._now = now
        self._for_ms = for_ms
        self._agenda = Agenda()

    def are_passed(self, waits: Waits, latest: NDArray[Any]) -> Marks:
        """Mark the deadlines that their location's `latest` alarm shows to be over."""
        if (timing := self._now.timing) is None:
            return self.have_come(waits)
        is_same_clock = abs(latest["skew"] - waits.skews) <= timing.tolerance_ms
        return np.asarray(is_same_clock & (latest["time"] >= waits.deadlines))

    def have_come(self, waits: Waits) -> Marks:
        """Mark those that time has passed, unless an alarm that could cancel them still waits."""
        come = self._are_due(*self._dues(waits))
        if self._now.timing and come.any():
            come[come] = self._held_until(waits, np.flatnonzero(come)) == -FOREVER
        return come

    def note(self, waits: Waits) -> None:
        times, walls = self._dues(waits)
        if self._now.timing and len(held := np.flatnonzero(self._are_due(times, walls))):
            times[held], walls[held] = FOREVER, self._held_until(waits, held)
        for key, time, wall in zip(
            strings(waits.keys), times.tolist(), walls.tolist(), strict=True
        ):
            self._agenda.add(key, Present(time, wall))

    def due(self, is_over: bool) -> list[str]:
        """Return the keys to look at: at the end of a replay, all."""
        return self._agenda.due(Present(FOREVER) if is_over else self._now.present)

    def arrivals(self, of_last_steps: Numbers) -> Numbers:
        """Return when each occurrence could first have been known."""
        return np.maximum(
            of_last_steps, np.minimum(of_last_steps + self._for_ms, self._now.present.wall)
        )

    def _are_due(self, times: Numbers, walls: Numbers) -> Marks:
        return (times <= self._now.present.time) | (walls <= self._now.present.wall)

    def _dues(self, waits: Waits) -> tuple[Numbers, Numbers]:
        """Return how far the stream's time, or else the wall clock, must come."""
        never = np.full(len(waits.deadlines), FOREVER)
        if (timing := self._now.timing) is None:
            return waits.deadlines.copy(), never
        clocks, moment = waits.clocks, moments(waits.deadlines, waits.skews, waits.clocks)
        walls = waits.arrivals + self._for_ms + PORTIONS_APART_MS * (clocks == Clock.HISTORY)
        # An alarm that was read long after it was sent has done part of its wait.
        was_held_up = walls > moment + timing.tolerance_ms
        if not self._now.is_current:
            return np.where(was_held_up, moment, never), walls
        is_known = was_held_up & ((clocks == Clock.RIGHT) | (clocks == Clock.WRONG))
        return never, np.where(is_known, moment + timing.tolerance_ms, walls)

    def _held_until(self, waits: Waits, some: Numbers) -> Numbers:
        ends = waits.deadlines[some]
        return self._now.waiting.arrival_within(waits.keys.take(some), ends - self._for_ms, ends)
