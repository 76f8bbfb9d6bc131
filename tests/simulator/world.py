"""Plays a schedule on a job that is killed, restored, rescaled and given new rules."""

from bisect import bisect_right
from unittest.mock import patch

from oncewatch.job.live import sending
from oncewatch.job.live.files import function
from oncewatch.operators.records import milliseconds
from tests.simulator.inputs import Files, Folder, Topic
from tests.simulator.job import Job
from tests.simulator.schedule import HOUR, NOW
from tests.support.harness import Clocks

TICK_MS = 1000
_UNSAVED_MS = 15_000
"""The last checkpoint is at most this long before a kill."""


class World:
    """`output` has (wall time, stream, record). A kill takes back what no checkpoint had.

    `gaps` are the spans in which input was held up, or was read in vain.
    """

    def __init__(self, schedule, folder):
        self._schedule, self._clocks = schedule, Clocks(NOW)
        self._topic, self._folder = Topic(schedule), Folder(schedule, folder)
        self._files = Files(schedule, folder)
        self.replay, self.plan = self._files.replay(), self._files.plan(0)
        self.gaps = [
            (fault.start - _UNSAVED_MS * (fault.kind == "kill"), fault.end)
            for fault in schedule.faults
            if fault.kind != "step"
        ]
        self.output, self.log, self._walls = [], [], []
        self._job, self._changes, self._uncommitted = None, 0, []
        self._saved = None, list(self._topic.positions)

    def play(self):
        self._walls = self._ticks()
        with (
            patch.object(function, "time", self._clocks),
            patch.object(sending, "logger", lambda _: self.log.append),
        ):
            for wall in self._walls:
                self._tick(wall)
        self.output += self._uncommitted
        return self

    def due_by(self, time):
        """Return by when an incident's record for this true time must have been written.

        That is twice the delay after an alarm that was itself as late as the delay.
        """
        allowance = 3 * self._schedule.delay + 15_000
        for start, end in sorted(self.gaps):
            if start - allowance <= time <= end + allowance:
                time = end + allowance
        return time + allowance

    def first_tick(self, wall):
        """Return when the job next runs. Only the replay's records are sure to have a tick."""
        return next((tick for tick in self._walls if tick >= wall), wall)

    def _tick(self, wall):
        schedule, clocks = self._schedule, self._clocks
        clocks.wall, clocks.error = wall, 0
        if schedule.source != "topic":
            self._folder.write(wall)
        if schedule.is_during(["kill"], wall):
            self._job, self._uncommitted = None, []
            return
        changes, is_new = bisect_right(schedule.changes, wall), self._job is None
        if is_new:
            self._restore(changes)
        elif changes != self._changes:
            self._job.revise(self._files.plan(changes))
        self._changes = changes
        if schedule.is_during(["step"], wall) and not is_new:
            clocks.error = 24 * HOUR if schedule.delay else -HOUR
        if schedule.source == "topic":
            for subtask in range(subtasks := self._job.parallelism):
                self._job.read(subtask, self._topic.block(subtask, subtasks, clocks))
        else:
            self._folder.hide(wall)
            self._job.read(0, None)
        self._job.advance(wall)
        kills = (fault.start - wall for fault in schedule.faults if fault.kind == "kill")
        if any(
            0 < ahead <= _UNSAVED_MS and (ahead > 12_000 or wall % 3000 == 0) for ahead in kills
        ):
            self._collect()
            self._saved = self._job.checkpoint(), list(self._topic.positions)
            self.output, self._uncommitted = self.output + self._uncommitted, []
        self._job.catch_up()
        self._collect()

    def _collect(self):
        self._uncommitted += [(self._clocks.wall, *entry) for entry in self._job.output]
        self._job.output.clear()

    def _restore(self, changes):
        schedule, wall, (snapshot, positions) = self._schedule, self._clocks.wall, self._saved
        self._topic.positions = list(positions)
        shape = schedule.source == "topic", schedule.random.choice([1, 1, 1, 2, 3])
        self._job = Job(self._files.settings, self._files.plan(changes), *shape, wall, snapshot)

    def _ticks(self):
        """A second apart whenever something is due, and far apart in between."""
        schedule = self._schedule
        delay, hold = schedule.delay, min(schedule.delay, 5000)
        ticks, grace = {schedule.end, *schedule.changes}, delay + hold + 3000
        for start in (NOW, *(fault.end for fault in schedule.faults)):
            ticks.update(start + after for after in (0, 1000, 2000, grace - 1000, grace))
            ticks.update(start + grace + after for after in (1000, 10_000))
        for fault in schedule.faults:
            ticks.update(fault.start + after for after in (-14_000, -6000, -1000, 0, delay + 2000))
        for alarm in schedule.alarms:
            waits = -1000, 0, 1000, delay + 2000, delay + hold + 3000
            ticks.update(alarm.written + after for after in waits)
        for record in (*self.replay.incidents, *self.replay.pages):
            time = milliseconds(record["time"]) - schedule.epoch
            ticks.update([time - 10_000, time + 3 * delay + 12_000, self.due_by(time) - 2000])
        ticks.update(schedule.random.randrange(NOW, schedule.end) for _ in range(4))
        return sorted({-(-tick // TICK_MS) * TICK_MS for tick in ticks if tick >= NOW})
