"""The time policies of a live job, in which rows are due a delay after they have arrived."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import (
    ALARM,
    INCIDENT,
    OCCURRENCE,
    Clock,
    Rows,
    moments,
    split_steps,
)
from oncewatch.operators.limits import FOREVER, MAX_PENDING
from oncewatch.operators.records import Reject, Rejects, overflow
from oncewatch.operators.time.moments import (
    Adjusted,
    LocationClock,
    Pairing,
    are_steady,
    in_order_sent,
    take_for_history,
)
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.operators.time.recent import remember_all
from oncewatch.operators.time.reorder import ReorderBuffer
from oncewatch.operators.time.timers import StreamTime, Watermark, runs_on_event_time, wait_start
from oncewatch.operators.time.timing import SLOW_RESEND_MS, Timing
from oncewatch.rules.network.keys import numbered

BACKLOG_ROWS = 1_000_000
"""A backlog is held whole up to this size. Beyond it, rows leave by their event time."""


class _ArrivalTime(TimePolicy):
    """Holds each row for `wait_ms` of the arrival watermark, and at most `max_rows` in all."""

    is_live = True

    def __init__(self, buffer: ReorderBuffer, timing: Timing, wait_ms: int, max_rows: int) -> None:
        super().__init__(buffer, timing)
        self._wait_ms, self._max_rows = wait_ms, max(max_rows, MAX_PENDING)
        self._backlog_to = -FOREVER
        self._stream = StreamTime()

    def release(self, progress: Progress) -> Iterator[Rows | Rejects]:
        buffer, due = self.buffer, progress.watermark - self._wait_ms
        # Each release goes through all that waits, which is much if the wait is long.
        if due >= self.released_to + min(500, self._wait_ms // 20):
            self.released_to = due
            yield from self._released(buffer.take_arrived(due))
        if progress.backlog_time == FOREVER:
            self._backlog_to = -FOREVER
        elif buffer.size > BACKLOG_ROWS:
            yield from self._release_backlog(progress)
        if buffer.size > self._max_rows:
            detail = f"more than {self._max_rows:,} events waited, and the older half went early"
            yield Rejects([Reject("overflow", f"{detail}; see 'max_pending'", "", "{}")])
            yield from self._released(buffer.take_until(buffer.median_moment()))

    def release_for_checkpoint(self, progress: Progress) -> Iterator[Rows]:
        if self._backlog_to > -FOREVER and self.buffer.size > BACKLOG_ROWS // 8:
            yield from self._release_backlog(progress)

    def release_for_revision(self, progress: Progress) -> Iterator[Rows]:
        return self._released(self.buffer.take_arrived(progress.watermark - self._wait_ms))

    def _release_backlog(self, progress: Progress) -> Iterator[Rows]:
        if (due := progress.backlog_time - self._wait_ms - 1) > self._backlog_to:
            self._backlog_to = due
            yield from self._released(self.buffer.take_until(due))

    def _released(self, rows: Rows | None) -> Iterator[Rows]:
        return filter(None, [rows])


class AlarmTime(_ArrivalTime):
    """The count stage's policy: alarms wait for `--max-delay`, and their clocks may be wrong."""

    def __init__(self, timing: Timing, max_pending: int) -> None:
        lateness_ms = max(timing.lateness_ms, timing.tolerance_ms)
        buffer = ReorderBuffer(ALARM, lambda rows: moments(rows, self.is_current), lateness_ms)
        super().__init__(buffer, timing, timing.delay_ms, max_pending)
        self._max_pending = max_pending
        self._history_at, self._first_watermark, self._has_old = -FOREVER, FOREVER, True

    def admit(self, rows: Rows) -> None:
        self._has_old |= bool((rows.data["clock"] == Clock.OLD).any())
        super().admit(rows)

    def release(self, progress: Progress) -> Iterator[Rows | Rejects]:
        has_new, self.buffer.has_new = self.buffer.has_new, False
        if self._has_old and progress.history_at > self._history_at:
            # It takes some alarms to show that they are history, and those are then history too.
            self._has_old, data = False, self.buffer.rows.data
            take_for_history(data, data["clock"] == Clock.OLD)
        self._history_at = progress.history_at
        if has_new and (crowded := self.buffer.take_crowded(self._max_pending)):
            what = "events waited for their turn, and were counted early"
            keys = crowded.numbered("key")[1].to_pylist()
            yield Rejects(overflow(key, self._max_pending, what) for key in keys)
            yield from self._released(crowded)
        yield from super().release(progress)

    def advance(self, progress: Progress) -> Progress:
        arrived, backlog_to, settled = self.released_to, self._backlog_to, progress.settled
        if not self.is_restored and arrived > 0:
            # A new job has no timer that an outage before its start could bear on.
            self._first_watermark = min(self._first_watermark, progress.watermark)
            settled = max(settled, self._first_watermark + SLOW_RESEND_MS)
        if self.has_deadlines:
            wall = max(self.watermark.wall, min(arrived, settled - self._wait_ms))
            self._stream.move_on(progress, wall)
            self.watermark = Watermark(self._stream.run_on(wall), wall)
            # The incidents wait for deadlines: to the end of a backlog, and for slow senders.
            arrived, backlog_to = max(wall, arrived - SLOW_RESEND_MS), -FOREVER
        sent = progress._replace(watermark=arrived, backlog_time=backlog_to)
        return sent._replace(settled=settled, current=self.is_current)

    def adjust(
        self, clock: LocationClock, alarms: NDArray[Any], pairing: Callable[[Any], Pairing]
    ) -> Adjusted:
        alarms = in_order_sent(alarms)
        return clock.adjust(alarms, pairing(alarms), self.timing, self.is_current)

    def are_steady(self, alarms: NDArray[Any], sizes: Numbers, heads: NDArray[Any]) -> Marks:
        return are_steady(alarms, sizes, heads, self.timing, self.is_current)

    def remember(
        self, recent: Numbers, sizes: Numbers, alarms: NDArray[Any], new_sizes: Numbers
    ) -> tuple[Numbers, Numbers]:
        return remember_all(recent, sizes, alarms, new_sizes)

    def deadline_timers(
        self, waiting: NDArray[Any], keys: pa.Array, for_ms: int
    ) -> tuple[Numbers, Numbers]:
        """Return each timer, put off while the buffer has an alarm that could cancel its wait."""
        (time, wall), last = self.watermark, waiting["own"][:, -1]
        by_event_time = runs_on_event_time(waiting["clock"], self.is_current)
        times = np.where(by_event_time, last + for_ms, FOREVER)
        walls = wait_start(waiting["sent"], waiting["clock"]) + for_ms
        if self.buffer.size and len(due := np.flatnonzero((times <= time) | (walls <= wall))):
            own_times, earliest, arrivals = self.buffer.earliest(keys.take(due))
            is_alike = (times[due] < FOREVER) | (own_times >= last[due])
            is_held = is_alike & (own_times <= last[due] + for_ms)
            is_held |= earliest <= waiting["sent"][due] + for_ms
            times[due[is_held]] = FOREVER
            walls[due[is_held]] = np.maximum(arrivals[is_held], wall + 1)
        return times, walls

    def deadlines_passed(self, waiting: NDArray[Any], latest: NDArray[Any], for_ms: int) -> Marks:
        return np.asarray(latest["time"] >= waiting["last"] + for_ms)

    def _released(self, rows: Rows | None) -> Iterator[Rows]:
        """Settle what one source could not know: whether any has shown a current stream."""
        if rows:
            clocks = rows.data["clock"]
            if self.is_current:
                clocks[clocks == Clock.OLD] = Clock.WRONG
            else:
                take_for_history(rows.data, clocks == Clock.ESTIMATED)
            yield rows


class OccurrenceTime(_ArrivalTime):
    """The incident stage's policy: occurrences wait for earlier ones from other subtasks."""

    def __init__(self, timing: Timing) -> None:
        buffer = ReorderBuffer(OCCURRENCE, itemgetter("time"))
        super().__init__(buffer, timing, timing.hold_ms, MAX_PENDING)

    def release(self, progress: Progress) -> Iterator[Rows | Rejects]:
        if self.buffer.has_new and self.buffer.rows.data["stops"].any():
            _keep_order(self.buffer.rows)
        self.buffer.has_new = False
        return super().release(progress)

    def advance(self, progress: Progress) -> Progress:
        timing = self.timing
        wall = min(self.released_to, progress.settled - timing.delay_ms - timing.hold_ms)
        self._stream.move_on(progress, wall - timing.jitter_ms)
        self.watermark = Watermark(self._stream.time, wall)
        return Progress(wall, time=self._stream.time, current=self.is_current)


class IncidentTime(TimePolicy):
    """The cause stage's policy: an instant is due when all incidents up to it must have come.

    That goes by the wall clock or, while the latest incident is history, by the stream's time.
    """

    def __init__(self, timing: Timing) -> None:
        super().__init__(ReorderBuffer(INCIDENT, itemgetter("time")), timing)
        self._latest, self._lag_ms, self._clock = -FOREVER, 0, int(Clock.RIGHT)
        self.waits_for_timers = False
        """Whether incidents may open or resolve by timers, which fire a delay after their time."""

    @property
    def present(self) -> int:
        """The watermark, unless the input is history: that may go on from any time."""
        return -FOREVER if runs_on_event_time(self._clock, self.is_current) else self.watermark.time

    def admit(self, rows: Rows) -> None:
        time, sent, clock = rows.data[["time", "sent", "clock"]][rows.data["time"].argmax()].item()
        if time >= self._latest:
            self._latest, self._lag_ms, self._clock = time, sent - time, clock
        super().admit(rows)

    def release(self, progress: Progress) -> Iterator[Rows]:
        jitter_ms = self.timing.jitter_ms
        due = progress.watermark - (jitter_ms if self.waits_for_timers else min(jitter_ms, 5000))
        if runs_on_event_time(self._clock, self.is_current):
            due = max(due - self._lag_ms, progress.time)
        if progress.watermark > 0:
            yield from filter(None, [self.buffer.take_until(due)])
            self.watermark = Watermark(due)

    def advance(self, progress: Progress) -> Progress:
        return progress

    def fields(self) -> list[int]:
        return [self.watermark.time, self._latest, self._lag_ms, self._clock]

    def resume(self, fields: Sequence[int], wall: int) -> None:
        time, latest, self._lag_ms, self._clock = fields
        self.watermark, self._latest = Watermark(min(time, wall)), min(latest, wall)


def _keep_order(rows: Rows) -> None:
    """Let no row overtake one of its rule and location, since a stop ends all before it.

    They come in order, but their moments and arrivals need not: a clear may have been late.
    """
    locations, _ = numbered(split_steps(rows.texts.take(rows.data["context"]))[0])
    rules, _ = rows.numbered("name")
    order = np.lexsort([locations, rules])
    goes_on = ~changes(locations[order], rules[order])
    for name in ("time", "arrival"):
        values = rows.data[name][order]
        if (goes_on[1:] & (values[1:] < values[:-1])).any():
            edges = edges_of(~goes_on).tolist()
            runs = (np.maximum.accumulate(values[start:stop]) for start, stop in pairwise(edges))
            rows.data[name][order] = np.concatenate(list(runs))
