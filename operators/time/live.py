"""The time policies of a live job, in which rows are due a delay after they have arrived."""

from collections.abc import Iterator, Sequence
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
    Rows,
    split_steps,
)
from oncewatch.operators.limits import FOREVER, MAX_PENDING
from oncewatch.operators.records import Reject, Rejects, overflow
from oncewatch.operators.time.clocks import moments, take_for_history
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.operators.time.reorder import ReorderBuffer
from oncewatch.operators.time.stamps import Clock
from oncewatch.operators.time.stream_time import StreamTime
from oncewatch.operators.time.timers import Watermark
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
        self.stream = StreamTime()

    def release(self, progress: Progress) -> Iterator[Rows | Rejects]:
        self.stream.note(progress.front, progress.wall)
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
        buffer = ReorderBuffer(
            ALARM, lambda rows: moments(rows, self.is_current), timing.most_late_ms
        )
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
        wall = max(self.watermark.wall, min(arrived, settled - self._wait_ms))
        self.watermark = Watermark(self.stream.at(wall, self.is_current), wall)
        if self.has_deadlines:
            # The incidents wait for deadlines: to the end of a backlog, and for slow senders.
            arrived, backlog_to = max(wall, arrived - SLOW_RESEND_MS), -FOREVER
        return Progress(
            arrived,
            backlog_to,
            current=self.is_current,
            settled=settled,
            fault=progress.fault,
            front=self.stream.front,
        )

    def held_back(self, waiting: NDArray[Any], keys: pa.Array, for_ms: int) -> Numbers:
        if not self.buffer.size:
            return super().held_back(waiting, keys, for_ms)
        written, earliest, arrivals = self.buffer.earliest(keys)
        since_last_step = written - waiting["own"][:, -1]
        is_held = (since_last_step >= 0) & (since_last_step <= for_ms)
        is_held |= earliest <= waiting["sent"] + for_ms
        return np.where(is_held, np.maximum(arrivals, self.watermark.wall + 1), -FOREVER)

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
        self.watermark = Watermark(self.stream.at(wall - timing.jitter_ms, self.is_current), wall)
        return Progress(wall, current=self.is_current, front=self.stream.front)


class IncidentTime(TimePolicy):
    """The cause stage's policy: an instant is due when all incidents up to it must have come."""

    is_live = True

    def __init__(self, timing: Timing) -> None:
        super().__init__(ReorderBuffer(INCIDENT, itemgetter("time")), timing)
        self._stream = StreamTime()
        self.waits_for_timers = False
        """Whether incidents may open or resolve by timers, which fire a delay after their time."""
        self.present = -FOREVER
        """The watermark, unless old alarms are being read: those may go on from any time."""

    def release(self, progress: Progress) -> Iterator[Rows]:
        jitter_ms = self.timing.jitter_ms
        wall = progress.watermark - (jitter_ms if self.waits_for_timers else min(jitter_ms, 5000))
        self._stream.note(progress.front, progress.wall)
        if progress.watermark > 0 and (due := self._stream.at(wall, self.is_current)) > -FOREVER:
            yield from filter(None, [self.buffer.take_until(due)])
            self.watermark, self.present = Watermark(due), due if due == wall else -FOREVER

    def advance(self, progress: Progress) -> Progress:
        return progress

    def resume(self, fields: Sequence[int], wall: int) -> None:
        # The machine's clock may have been set back since.
        self.watermark = Watermark(min(fields[0], wall))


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
