"""Plays a schedule: a broker with its faults, and a job that is killed, restored and rescaled."""

from bisect import bisect_left, bisect_right

from tests.simulator.job import Job
from tests.simulator.schedule import NOW, OVER

TICK_MS = 1000


class World:
    """`output` has (wall time, stream, record). A kill takes back what no checkpoint had."""

    def __init__(self, schedule, start_job=Job):
        self._schedule, self._start_job = schedule, start_job
        self._logs = [
            [alarm for alarm in schedule.alarms if alarm.partition == partition]
            for partition in range(schedule.partitions)
        ]
        self._written = [[alarm.written for alarm in log] for log in self._logs]
        self._positions = [0] * schedule.partitions
        self._saved = None, list(self._positions)
        self._job = None
        self.output, self.skewed = [], set()

    def play(self):
        schedule = self._schedule
        kills = [fault.start for fault in schedule.faults if fault.kind == "kill"]
        for wall in self._ticks():
            if schedule.is_during(["kill"], wall):
                self._job = None
                continue
            self._job = self._job or self._restore(wall)
            for subtask in range(self._job.parallelism):
                self._read(subtask, wall)
            self.skewed |= self._job.skewed
            if any(0 < kill - wall < 15_000 for kill in kills) and schedule.random.random() < 0.3:
                self._commit(self._job.checkpoint())
        self._commit(None)
        return self

    def _ticks(self):
        """A second apart whenever something is due, and far apart in between."""
        schedule = self._schedule
        delay, hold = schedule.delay, min(schedule.delay, 5000)
        ticks, grace = {NOW}, delay + hold + 3000
        for start in (NOW, *(fault.end for fault in schedule.faults)):
            ticks.update(
                start + after for after in (0, 1000, 2000, grace - 1000, grace, grace + 1000)
            )
        for fault in schedule.faults:
            ticks.update(fault.start + after for after in (-6000, -3000, -1000, 0, delay + 2000))
        for alarm in schedule.alarms:
            ticks.update(alarm.written + after for after in (0, delay + 1000, delay + hold + 2000))
        last = schedule.end + 2 * delay + 20_000
        ticks.update(schedule.random.randrange(NOW, last) for _ in range(4))
        ticks.update([last, last + 2 * OVER + delay, last + 2 * OVER + delay + TICK_MS])
        return sorted({-(-tick // TICK_MS) * TICK_MS for tick in ticks if tick >= NOW})

    def _restore(self, wall):
        schedule, (snapshot, positions) = self._schedule, self._saved
        self._positions = list(positions)
        parallelism = schedule.random.choice([1, 1, 1, 2, 3])
        return self._start_job(schedule.devices, schedule.delay, parallelism, wall, snapshot)

    def _commit(self, snapshot):
        self._saved = snapshot, list(self._positions)
        self.output += self._job.output
        self._job.output = []

    def _read(self, subtask, wall):
        schedule = self._schedule
        own = [
            partition
            for partition in range(subtask, schedule.partitions, self._job.parallelism)
            if not schedule.is_during(["unassigned"], wall, partition)
        ]
        is_down = schedule.is_during(["broker"], wall)
        answered, records, ends = not is_down, [], {}
        for partition in own if answered else ():
            if schedule.is_during(["leaderless"], wall, partition):
                answered = False
                continue
            stable, _ = ends[partition] = self._ends(partition, wall)
            if not schedule.is_during(["starved"], wall, partition):
                offsets = range(self._positions[partition], stable)
                records += [self._record(partition, offset) for offset in offsets]
                self._positions[partition] = max(stable, self._positions[partition])
        positions = {partition: self._positions[partition] for partition in own}
        ends = ends if answered else None
        self._job.read(subtask, wall, records, positions, ends, schedule.partitions)

    def _ends(self, partition, wall):
        written = self._written[partition]
        high = bisect_right(written, wall)
        opened = [
            bisect_left(written, fault.start)
            for fault in self._schedule.faults
            if fault[::3] == ("transaction", partition) and fault.start <= wall < fault.end
        ]
        return min([high, *opened]), high

    def _record(self, partition, offset):
        alarm = self._logs[partition][offset]
        timestamp = {"sent": alarm.sent, "time": alarm.time, "none": -1}[self._schedule.timestamps]
        return offset, timestamp, alarm
