"""The manual's promises about counts, pages and wrong clocks, checked on a played schedule."""

from itertools import pairwise, permutations
from unittest.mock import patch

from oncewatch.job.workbench.simulate import simulate
from oncewatch.operators import level
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import milliseconds
from oncewatch.operators.timing.limits import Timing
from tests.simulator.job import PLAN, Job, batch_of
from tests.simulator.schedule import HOUR, MINUTE, OVER, Schedule
from tests.simulator.world import World


def broken_promises(seed, start_job=Job):
    """Return (promise, detail) for each one that is broken, and how many checks were made."""
    schedule = Schedule(seed)
    # Batches here are small, so every other schedule has them counted in bulk all the same.
    with patch.object(level, "FEW_ROWS", 0 if seed % 2 else level.FEW_ROWS):
        world = World(schedule, start_job).play()
    checks = list(Promises(schedule, world).checks())
    return [(name, detail) for name, holds, detail in checks if not holds], len(checks)


class Promises:
    def __init__(self, schedule, world):
        self._schedule, self._world = schedule, world
        self._timing = Timing(schedule.delay)
        self._alarms = [alarm for alarm in schedule.alarms if alarm.name != "chat"]
        self._replay = self._replayed(self._alarms)
        self._updates = [record for _, stream, record in world.output if stream == "frequencies"]
        self._incidents = [
            (w, record) for w, stream, record in world.output if stream == "incidents"
        ]

    def checks(self):
        """Yield a promise's name, whether it holds, and where."""
        schedule = self._schedule
        for column in ("cell", "zone"):
            for value in sorted({getattr(device, column) for device in schedule.devices}):
                yield from self._counts(column, value)
        yield from self._pages()
        statuses = [record["status"] for _, record in self._incidents]
        yield "resolves", statuses.count("opened") == statuses.count("resolved"), ""
        ids = [record["id"] for _, record in self._incidents if record["status"] == "opened"]
        yield "ids", len(set(ids)) == len(ids), ""
        yield from self._reports()
        if self._is_tidy():
            found = sorted((record for _, record in self._incidents), key=_order)
            yield "incidents", found == sorted(self._replay.incidents, key=_order), ""

    def _counts(self, column, value):
        devices, place = self._schedule.devices, {column: value}
        own = [alarm for alarm in self._alarms if getattr(devices[alarm.device], column) == value]
        found = [update for update in self._updates if update["location"] == place]
        expected = [update for update in self._replay.frequencies if update["location"] == place]
        if self._in_order(own, self._schedule.delay):
            # A clock that is far ahead of another at its location does not wait to be numbered.
            skews = [alarm.time - alarm.raised for alarm in own] or [0]
            is_mixed = max(skews) > 4 * MINUTE and max(skews) - min(skews) > 4 * MINUTE
            view = _evidence if is_mixed else lambda updates: sorted(updates, key=_order)
            yield "counts", view(found) == view(expected), value
            return
        # Clocks that are hours apart share no occurrence, and each must keep all of its own.
        offsets = sorted({alarm.time - alarm.raised for alarm in own})
        starts = [b for a, b in pairwise([-FOREVER, *offsets]) if b - a > HOUR]
        eras = [
            [a for a in own if x <= a.time - a.raised < y] for x, y in pairwise([*starts, FOREVER])
        ]
        # Alarms leave with any later one of their location, so those that are behind do not wait.
        waits = [self._schedule.delay * (max(starts) == x or abs(x) < HOUR) for x in starts]
        is_known = self._schedule.timestamps == "sent" or not self._schedule.faults
        if is_known and all(map(self._in_order, eras, waits)):
            yield "wrong clocks count", _evidence(found) == _evidence(expected), value

    def _pages(self):
        devices, lasts = self._schedule.devices, []
        for update in self._replay.frequencies:
            cell = update["location"].get("cell")
            own = [alarm for alarm in self._alarms if devices[alarm.device].cell == cell]
            if update["rule"] == "cell" and self._in_order(own, self._schedule.delay):
                times = set(map(milliseconds, update["times"]))
                steps = [alarm for alarm in own if alarm.time in times]
                lasts.append((max(a.raised for a in steps), min(steps), max(steps)))
                yield "pages", self._is_paged("cell", {"cell": cell}, *lasts[-1][1:]), cell
        has_right_clock = self._schedule.epoch == 0 and self._schedule.timestamps == "sent"
        is_uniform = len({alarm.time - alarm.raised for alarm in self._alarms}) == 1
        # Without a timestamp, an alarm that a fault held up cannot be told from a wrong clock.
        is_uniform &= self._schedule.timestamps != "none" or not self._schedule.faults
        for (first, *some), (second, *others) in permutations(lasts, 2):
            zone = devices[some[0].device].zone
            is_together = zone == devices[others[0].device].zone and 0 <= second - first < 10_000
            if is_together and (has_right_clock or is_uniform):
                steps = some + others
                paged = self._is_paged("many", {"zone": zone}, min(steps), max(steps))
                yield "pages" if is_uniform else "wrong clocks page", paged, zone

    def _is_paged(self, rule, group, first, last):
        """An incident is open at some time between the first alarm and the last one's deadline."""
        deadline = last.written + self._schedule.delay + 10_000
        for fault in self._schedule.faults:
            is_hit = fault.start <= deadline or fault.kind == "kill"
            if is_hit and first.sent <= fault.end + self._timing.grace_ms:
                deadline = FOREVER
        spans = {}
        for wall, record in self._incidents:
            if (record["rule"], record["group"]) == (rule, group):
                spans.setdefault(record["id"], []).append(wall)
        return any(
            walls[0] <= deadline and (len(walls) == 1 or walls[1] >= first.written)
            for walls in spans.values()
        )

    def _reports(self):
        schedule = self._schedule
        if schedule.epoch or schedule.timestamps != "sent":
            return
        for number in range(len(schedule.devices)):
            errors = [abs(a.time - a.raised) for a in schedule.alarms if a.device == number]
            if errors and not 10_000 < max(errors) < 2 * MINUTE and not schedule.faults:
                is_wrong = max(errors) > MINUTE
                yield "clock-skew", (number in self._world.skewed) == is_wrong, number

    def _is_tidy(self):
        """One clock, and no more disorder between locations than an occurrence waits for."""
        schedule = self._schedule
        return (
            len({alarm.time - alarm.raised for alarm in schedule.alarms}) == 1
            and self._in_order(self._alarms, self._timing.hold_ms)
            and all(alarm.written == alarm.sent for alarm in schedule.alarms)
            and (schedule.timestamps == "sent" or not schedule.faults)
        )

    def _replayed(self, alarms):
        batch = batch_of(self._schedule.devices, alarms)
        return simulate(PLAN, batch, max(alarm.time for alarm in alarms) + 2 * OVER)

    @staticmethod
    def _in_order(alarms, delay):
        return all(a.sent <= b.sent + delay for a, b in permutations(alarms, 2) if a.time <= b.time)


def _order(record):
    return sorted((name, str(value)) for name, value in record.items())


def _evidence(updates):
    return sorted((update["rule"], update["times"]) for update in updates)
