"""What a source says of each alarm: when it was sent, and whether its own time is believed."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from oncewatch.job.live.time import history
from oncewatch.job.live.time.read_progress import ReadProgress
from oncewatch.operators.arrays import Marks, Numbers, changes
from oncewatch.operators.batches.events import OFFSET_BITS
from oncewatch.operators.batches.progress import Front, Progress, furthest
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.stamps import Clock, Stamps
from oncewatch.operators.time.timing import PORTIONS_APART_MS, Timing

_OFFSETS = (1 << OFFSET_BITS) - 1
_TAIL = 1000
_PAUSE_MS = 3000
"""Two looks at the input that are further apart do not show when an alarm came."""


@dataclass
class _Sequence:
    """A partition or a log: alarms in the order of their arrival."""

    pace: history.Pace = field(default_factory=history.Pace)
    tail: Numbers = field(default_factory=lambda: np.empty(0, np.int64))
    sent: int = -FOREVER
    front: Front = Front()  # noqa: RUF009
    backlog_time: int = -FOREVER
    """A cautious guess at the moment that it has reached."""


class _SourceTime:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._sequences: dict[Hashable, _Sequence] = {}
        self._history_at = -FOREVER
        self.is_current = timing.history == "never"
        """Whether a time that is long past must come from a wrong clock, unless it is history."""

    def _in_order(
        self,
        name: Hashable,
        times: Numbers,
        arrival: Numbers,
        sent: Numbers,
        is_estimated: Marks,
        were_there: bool = False,
    ) -> Stamps:
        """Stamp the next alarms of a partition or a log.

        If they `were_there` at the job's first start, they are paced by when they are read.
        """
        timing, sequence = self._timing, self._sequences.setdefault(name, _Sequence())
        tolerance_ms, wall = timing.tolerance_ms, int(arrival[-1])
        joined = np.concatenate([sequence.tail, times])
        behind = (np.maximum.accumulate(joined) - joined)[len(sequence.tail) :]
        steps_back = behind.max() > tolerance_ms
        stamps = self._as_sent(times, arrival, sent)
        if is_history := self._is_history(sequence, times, arrival if were_there else sent, wall):
            around = history.medians(joined)[len(sequence.tail) :] if steps_back else times
            is_past = (times < sent - tolerance_ms) | (is_estimated & (times < wall - tolerance_ms))
            is_far = (times > around + tolerance_ms) | (times < around - timing.most_late_ms)
            is_stray = is_past & is_far & (around <= wall)
            stamps.clock[is_past], stamps.sent[is_past] = Clock.HISTORY, arrival[is_past]
            stamps.clock[is_stray], stamps.sent[is_stray] = Clock.STRAY, around[is_stray]
        else:
            is_shown = (stamps.clock != Clock.OLD) & ~is_estimated
            if steps_back and wall - self._history_at >= history.SAMPLE_MS:
                # An alarm may be behind because its sender held it back.
                held = np.maximum(np.maximum.accumulate(sent), sequence.sent) - sent
                is_shown |= behind - held * ~is_estimated > tolerance_ms
            self.is_current |= bool(is_shown.any())
            stamps.clock[is_estimated] = Clock.ESTIMATED
        is_open = (stamps.clock == Clock.OLD) | (stamps.clock == Clock.ESTIMATED)
        is_wrong = np.where(is_open, self.is_current, stamps.clock >= Clock.WRONG)
        last = np.where(is_wrong, stamps.sent, times)[-_TAIL:]
        sequence.tail = joined[-history.NEIGHBOURS :]
        sequence.sent = max(sequence.sent, int(sent.max()))
        # A wrong clock says nothing of how far history has come.
        telling = np.flatnonzero(~(is_wrong & is_history)[-_TAIL:] | is_open[-_TAIL:])
        if len(telling):
            telling_stamps = stamps.take(telling - len(last))
            sequence.front = _front_of(last[telling], telling_stamps, tolerance_ms)
        sequence.backlog_time = int(np.partition(last, len(last) // 10)[len(last) // 10])
        return stamps

    def _as_sent(self, times: Numbers, arrival: Numbers, sent: Numbers) -> Stamps:
        clocks = np.full(len(times), Clock.RIGHT, np.int8)
        clocks[times < sent - self._timing.tolerance_ms] = Clock.OLD
        clocks[times > sent + self._timing.jitter_ms] = Clock.WRONG
        return Stamps(arrival, sent.copy(), clocks)

    def _is_history(self, sequence: _Sequence, times: Numbers, sent: Numbers, wall: int) -> bool:
        if self._timing.history != "auto":
            return self._timing.history == "always"
        if verdict := sequence.pace.is_history(times, sent):
            self._history_at = wall
        return wall - self._history_at < history.SAMPLE_MS if verdict is None else verdict

    def _progress(self, watermark: int, backlog_time: int, wall: int, *fronts: Front) -> Progress:
        front = furthest([*fronts, *(sequence.front for sequence in self._sequences.values())])
        return Progress(
            watermark,
            backlog_time,
            wall=wall,
            current=self.is_current,
            history_at=self._history_at,
            front=front,
        )


def _front_of(moments: Numbers, stamps: Stamps, tolerance_ms: int) -> Front:
    """Return how far some alarms have come, given the moments of the last of them in order."""
    recent = moments[-2 * history.NEIGHBOURS - 1 :]
    reached = history.front(recent, tolerance_ms)
    row = int(np.flatnonzero(recent == reached)[-1]) - len(recent)
    is_history, runs_from = (
        bool(stamps.clock[row] == Clock.HISTORY),
        stamps.sent[recent.argmax() - len(recent)],
    )
    if is_history or stamps.clock[row] == Clock.ESTIMATED:
        runs_from = stamps.arrival[-1] + PORTIONS_APART_MS
    return Front(reached, int(recent.max()), int(runs_from), is_history)


class TopicTime(_SourceTime):
    """One subtask's share of a topic. An alarm was sent at its record's timestamp."""

    def __init__(self, topic: str, timing: Timing) -> None:
        super().__init__(timing)
        self.reading = ReadProgress(topic, timing)

    def stamp(self, positions: Numbers, times: Numbers, timestamps: Numbers, wall: int) -> Stamps:
        """Stamp records, given their positions, their alarms' times and Kafka's timestamps."""
        stamps = Stamps(np.empty_like(times), np.empty_like(times), np.empty(len(times), np.int8))
        for partition, rows, offsets in _by_partition(positions):
            written, given = times[rows], timestamps[rows]
            # A timestamp that is missing, or is a copy of the alarm's time, says nothing new.
            is_copy = (given < 0) | (given == written)
            given = np.where(is_copy, written, given)
            arrival, sent = self.reading.timed(partition, offsets, given, wall)
            is_estimated = is_copy & (sent < arrival - self._timing.tolerance_ms)
            if is_copy.any():
                sent[is_copy] = self._estimate(partition, offsets, given, sent, wall)[is_copy]
                is_estimated |= is_copy & (sent < arrival - self._timing.tolerance_ms)
            found = self._in_order(partition, written, arrival, sent, is_estimated)
            for column, values in zip(stamps, found, strict=True):
                column[rows] = values
        return stamps

    def _estimate(
        self, partition: int, offsets: Numbers, times: Numbers, sent: Numbers, wall: int
    ) -> Numbers:
        """As in a log, a record that cannot be believed was sent with the one before it."""
        lateness_ms = self._timing.lateness_ms
        if (sent == times).all() and (np.maximum.accumulate(times) - times).max() <= lateness_ms:
            return sent
        arrival, since = self.reading.timed(partition, offsets, np.full_like(times, -FOREVER), wall)
        front = self._sequences.get(partition, _Sequence()).front.time
        before = history.reached(times, np.maximum(since, front), wall, self._timing.tolerance_ms)
        is_first = (front == -FOREVER) & (before == since) & (since > -FOREVER)
        before = np.where(is_first, arrival, np.minimum(before, arrival))
        is_off = (sent != times) | (times < before - lateness_ms)
        return np.where(is_off & (before > -FOREVER) & (since < arrival - _PAUSE_MS), before, sent)

    def held_since(self, positions: Numbers, timestamps: Numbers, wall: int) -> Numbers:
        """Return when the records were sent that a stop or an outage has held up, or else -1."""
        sent = np.empty_like(timestamps)
        for partition, rows, offsets in _by_partition(positions):
            sent[rows] = self.reading.timed(partition, offsets, timestamps[rows], wall)[1]
        return np.where((timestamps >= 0) & (sent < wall - self._timing.tolerance_ms), sent, -1)

    def progress(self, wall: int) -> Progress:
        covered = self.reading.covered
        behind = (self._sequences.get(n, _Sequence()) for n in self.reading.behind(wall))
        backlog_time = min((sequence.backlog_time for sequence in behind), default=FOREVER)
        return self._progress(covered.asked, backlog_time, wall)._replace(
            owned=len(covered.ends), total=covered.total, settled=self.reading.settled
        )


def _by_partition(positions: Numbers) -> Iterator[tuple[int, Numbers, Numbers]]:
    """Yield each partition, with the indexes and the offsets of its records in order."""
    order = positions.argsort(kind="stable")
    partitions, offsets = positions[order] >> OFFSET_BITS, positions[order] & _OFFSETS
    for partition in partitions[changes(partitions)].tolist() if len(order) else ():
        span = slice(*partitions.searchsorted([partition, partition + 1]))
        yield partition, order[span], offsets[span]


class FolderTime(_SourceTime):
    """Followed files. An alarm was sent between the two looks around its arrival.

    The job first looked at the wall time `started`. `reached` is the latest time read so far.
    """

    def __init__(self, timing: Timing, started: int, reached: int = -FOREVER) -> None:
        super().__init__(timing)
        self.started = started
        self._before = self.reached = reached
        self._files_front = Front()

    def next_delivery(self) -> None:
        """Begin a set of files that may be in any order, but should follow the set before."""
        self._before = self.reached
        for name in list(self._sequences)[:-100]:
            del self._sequences[name]

    def stamp_lines(self, log: str, times: Numbers, since: int | None, wall: int) -> Stamps:
        """Stamp a log's new lines, which came after the wall time `since` if that is known.

        After a long pause, and in a log that was there before the job, a line was sent at its own
        time. One that cannot be believed was sent with the line before it.
        """
        timing, sequence = self._timing, self._sequences.get(log, _Sequence())
        sent = arrival = np.full(len(times), wall)
        is_estimated, were_there = np.zeros(len(times), bool), since is None
        if since is None or wall - since > _PAUSE_MS:
            earliest = max(-FOREVER if since is None else since, sequence.front.time)
            sent = history.reached(times, earliest, wall, timing.tolerance_ms)
            late_ms = timing.most_late_ms if were_there else timing.tolerance_ms
            is_believed = (sent - late_ms <= times) & (times <= wall)
            sent = np.where(is_believed, times, sent)
            sent = np.where(is_believed, sent, np.maximum.accumulate(sent))
            sent[sent == -FOREVER] = wall
            is_estimated = (sent < wall - timing.tolerance_ms) | (not were_there)
        stamps = self._in_order(log, times, arrival, sent, is_estimated, were_there)
        self.reached = max(self.reached, self._sequences[log].front.time)
        return stamps

    def is_export(self, times: Numbers, since: int | None, wall: int) -> bool:
        """Whether a table's new rows are a past that is slowly being written, and so no log."""
        is_prompt = since is None or wall - since <= self._timing.tolerance_ms
        return is_prompt and _is_long(times) and times.max() < wall - self._timing.tolerance_ms

    def stamp_file(self, times: Numbers, since: int | None, modified: int, wall: int) -> Stamps:
        """Stamp a whole file as history, but for a few alarms behind earlier files or the job's
        start.

        After a pause, it came when it was last `modified`.
        """
        paused_at = since if since is not None and wall - since > _PAUSE_MS else wall
        came = min(wall, max(paused_at, modified))
        timing, order = self._timing, times.argsort(kind="stable")
        sent = np.empty_like(times)
        sent[order] = came - np.arange(len(times))[::-1] * 100 // len(times)
        stamps = self._as_sent(times, np.full(len(times), wall), sent)
        is_past, ordered = stamps.clock == Clock.OLD, times[order]
        self.is_current |= came == wall and bool((stamps.clock == Clock.RIGHT).any())
        follows = times >= self._before - timing.tolerance_ms
        if not (is_long := _is_long(times)) and since is not None:
            follows &= times >= self.started - timing.tolerance_ms
        if timing.history == "always" or (is_long and not follows[order[len(order) // 2]]):
            follows[:] = True
        if timing.history != "never":
            stamps.clock[is_past & follows] = Clock.HISTORY
        if -FOREVER < paused_at < wall and timing.history == "auto":
            missed = (paused_at - timing.tolerance_ms <= times) & (times <= wall)
            stamps.clock[missed], stamps.sent[missed] = Clock.ESTIMATED, times[missed]
        if len(past := order[ordered <= wall]):
            self.reached = max(self.reached, history.front(times[past], timing.tolerance_ms))
            front = _front_of(times[past], stamps.take(past), timing.tolerance_ms)
            self._files_front = furthest([self._files_front, front])
        return stamps

    def progress(self, watermark: int, settled: int, wall: int) -> Progress:
        return self._progress(watermark, FOREVER, wall, self._files_front)._replace(settled=settled)


def _is_long(times: Numbers) -> bool:
    return len(np.unique(times // 1000)) > history.ENOUGH
