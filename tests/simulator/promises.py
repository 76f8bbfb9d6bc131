"""The manual's promises about time, checked on a played schedule."""

import json
import tempfile
from collections import defaultdict
from enum import Enum, auto
from itertools import chain, combinations, pairwise, permutations, product, starmap
from operator import attrgetter
from pathlib import Path
from unittest.mock import patch

from oncewatch.operators.incidents import backlog
from oncewatch.operators.records import milliseconds
from tests.simulator.schedule import HOUR, LATENESS, MINUTE, TOLERANCE, Schedule
from tests.simulator.world import World
from tests.support.causes import Definition, Span, spans_of


class Limit(Enum):
    """What the manual says that a job cannot tell from its input."""

    LATER_THAN_THE_DELAY = auto()
    SET_BACK_A_LITTLE = auto()
    UNKNOWN_WHEN_SENT = auto()
    TWO_CLOCKS_AT_ONCE = auto()
    """This decides only which alarms an occurrence has, so incidents are still compared."""
    SET_IN_A_ROW = auto()
    OLD_STREAM_STEPS_BACK = auto()


def played(seed, kind=Schedule):
    schedule = kind(seed)
    # Every third schedule takes two groups for a storm.
    groups = 1 if seed % 3 == 0 else backlog.GROUPS_AT_ONCE
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(backlog, "GROUPS_AT_ONCE", groups),
    ):
        return schedule, World(schedule, Path(folder)).play()


def broken_promises(seed, kind=Schedule):
    """Return (promise, detail) for each one that is broken, and the names of all checks."""
    checks = list(Promises(*played(seed, kind)).checks())
    return [(name, where) for name, holds, where in checks if not holds], [c[0] for c in checks]


class Promises:
    """Where the input tells when each alarm was raised, the job must agree with the replay.

    Elsewhere, nothing may stand at the end that does not stand in the replay.
    """

    def __init__(self, schedule, world):
        self._schedule, self._world = schedule, world
        self._rules = {rule["name"]: rule for rule in schedule.rules}
        self._alarms = [
            [alarm for alarm in schedule.alarms if alarm.device == number]
            for number in range(len(schedule.devices))
        ]

    def checks(self):
        """Yield a promise's name, whether it holds, and where."""
        for key, (live, replay) in self._paired("frequencies", "location").items():
            if not self.limits(*key):
                yield "counts", self._are_counted(key[1], live, replay), key
        for key, (live, replay) in self._paired("incidents", "group").items():
            is_same = [record["status"] for _, record in live] == [r["status"] for r in replay]
            if self.limits(*key) <= {Limit.TWO_CLOCKS_AT_ONCE}:
                yield "pages", is_same, key
                yield from self._timed(key, live, replay) if is_same else ()
            elif key[0] in ("link", "beat", "down", "area") and self._is_in_order(key[1]):
                yield "nothing stands", len(live) % 2 <= len(replay) % 2, key
        ids = [r["id"] for _, r in self._written("incidents") if r["status"] == "opened"]
        yield "ids", len(set(ids)) == len(ids), ""
        yield from self._reports()
        yield from self._causes() if self._world.replay.has_pages else ()

    def _written(self, stream):
        return [(wall, record) for wall, name, record in self._world.output if name == stream]

    def _causes(self):
        """What pages follows from the job's own incidents, by the brute-force definition."""
        schedule, pages = self._schedule, self._written("pages")
        paged = [(wall, record) for wall, record in pages if record["status"] == "paged"]
        yield "pages once", len({record["id"] for _, record in paged}) == len(paged), ""
        incidents = [r for _, r in self._written("incidents") if r["rule"] in self._rules]
        incidents.sort(key=lambda record: record["time"])
        end, settled = schedule.end + schedule.epoch - HOUR, set()
        districts = {device.cell: {"district": device.district} for device in schedule.devices}
        spans = spans_of(incidents, lambda group: districts.get(group.get("cell"), {}))
        definition = Definition(schedule.rules, schedule.links, [schedule.devices[0].cell], "cell")
        defined = definition.pages([*spans, *self._planned_work()], end)
        times = {incident: time for time, incident, status, _ in defined if status == "paged"}
        found = {
            r["id"]: (wall, milliseconds(r["time"]))
            for wall, r in paged
            if r["rule"] in self._rules
        }
        settled.update(record["id"] for _, record in pages)
        yield "none is passed over", settled >= times.keys(), ""
        if not any(
            self.limits(rule, json.dumps({"cell": d.cell}))
            for rule in self._rules
            for d in schedule.devices
        ):
            live = {own: time for own, (_, time) in found.items() if time <= end}
            is_same = live.keys() == times.keys() and all(
                0 <= live[own] - time <= self._slewed(time) for own, time in times.items()
            )
            yield "causes", is_same, ""
            for wall, time in () if self._may_be_history() else found.values():
                time -= schedule.epoch
                due = max(due := self._world.due_by(time), self._world.first_tick(due - 2000))
                yield "paged on time", time - TOLERANCE <= wall <= due, ""

    def _planned_work(self):
        """Yield each window as a cause: at each cell that it covers, and at its district."""
        schedule = self._schedule
        for number, (start, end, cell, district) in enumerate(schedule.windows):
            covered = [d.cell for d in schedule.devices if cell == d.cell or district == d.district]
            places = [({"cell": name}, "topology") for name in covered]
            places += [({"district": district}, "district")] if district else []
            # Every other window comes again an hour later.
            for rule, later, (place, way) in product(self._rules, {0, HOUR * (number % 2)}, places):
                yield Span("maintenance", rule, place, start + later, end + later, way)

    def _slewed(self, time):
        """A job follows its machine's clock by 3 s a minute, so in a step alarms seem that late."""
        steps = [fault for fault in self._schedule.faults if fault.kind == "step"]
        return 3000 * any(
            0 <= time - self._schedule.epoch - own.start <= 3 * MINUTE for own in steps
        )

    def _paired(self, stream, column):
        pairs = defaultdict(lambda: ([], []))
        for wall, name, record in self._world.output:
            if name == stream and record["rule"] in self._rules:
                pairs[record["rule"], json.dumps(record[column])][0].append((wall, record))
        for record in getattr(self._world.replay, stream):
            pairs[record["rule"], json.dumps(record[column])][1].append(record)
        return pairs

    def _are_counted(self, place, live, replay):
        """The counts are the replay's, with the times that the devices wrote."""
        epoch, written = self._schedule.epoch, defaultdict(set)
        for alarm in (alarm for n in self._members(place) for alarm in self._alarms[n]):
            written[alarm.raised + epoch].add(alarm.time)
        return len(live) == len(replay) and all(
            (found["count"], found["exact"]) == (true["count"], true["exact"])
            and all(
                milliseconds(own) in written[milliseconds(time)]
                for own, time in zip(found["times"], true["times"], strict=True)
            )
            for (_, found), true in zip(live, replay, strict=True)
        )

    def _timed(self, key, live, replay):
        for (wall, found), true in zip(live, replay, strict=True):
            time = milliseconds(true["time"])
            yield "moments", abs(milliseconds(found["time"]) - time) <= TOLERANCE, key
            if found["status"] == "resolved":
                yield "peaks", found["peak"] >= max(true["peak"], found["value"]), key
                yield "reasons", found["reason"] == true["reason"], key
            time -= self._schedule.epoch
            is_overdue = wall > self._world.due_by(time) and not self._may_be_history()
            yield "on time", time - TOLERANCE <= wall and not is_overdue, key

    def _may_be_history(self):
        """Old alarms that do not say when they were sent may wait longer, once they are held up."""
        schedule = self._schedule
        alarms = schedule.alarms if schedule.epoch else schedule.alarms[:1]
        return not self._has_timestamps() and any(map(self._is_held_up, alarms))

    def _has_timestamps(self):
        return self._schedule.source == "topic" and self._schedule.timestamps == "sent"

    def _reports(self):
        schedule = self._schedule
        if schedule.epoch or schedule.faults or schedule.source == "files":
            return
        for device, alarms in zip(schedule.devices, self._alarms, strict=True):
            is_wrong = any(abs(alarm.time - alarm.sent) > 50_000 for alarm in alarms)
            is_named = any(f"clock-skew: {device.cell}" in line for line in self._world.log)
            yield "clock-skew", is_named == is_wrong, device.cell

    def _members(self, place):
        pairs = json.loads(place).items()
        devices = enumerate(self._schedule.devices)
        return [n for n, device in devices if all(getattr(device, c) == v for c, v in pairs)]

    def _is_in_order(self, place):
        alarms = [alarm for number in self._members(place) for alarm in self._alarms[number]]
        return not (self._is_scattered(alarms) or self._may_be_late(place))

    def _may_be_late(self, place):
        """Whether a clock was set back to just between two earlier alarms of its device."""
        return any(
            a.time <= c.time < b.time <= c.time + LATENESS and b.raised + MINUTE < c.raised
            for number in self._members(place)
            for a, b, c in permutations(self._alarms[number], 3)
            if a.fields[0] == b.fields[0] == c.fields[0] == "a" and a.raised < b.raised
        )

    def limits(self, rule, place):
        """Return the limits of the manual's "Time in a live job" that a rule's input meets."""
        devices = [self._alarms[number] for number in self._members(place)]
        is_shared = self._rules[rule]["by"] != "cell"
        locations = [list(chain(*devices))] if is_shared else devices
        in_order = (sorted(alarms, key=attrgetter("raised")) for alarms in locations)
        return {limit for alarms in in_order for limit in self._limits_at(alarms)}

    def _limits_at(self, alarms):
        schedule = self._schedule
        if any(alarm.sent - alarm.raised > schedule.delay + 1 for alarm in alarms):
            yield Limit.LATER_THAN_THE_DELAY
        # After an outage, a slow sender may be overtaken by way of another partition.
        for a, b in permutations(alarms, 2):
            if a.raised <= b.raised and a.written > max(a.sent + 2000, b.written + schedule.delay):
                yield Limit.LATER_THAN_THE_DELAY
        for a, b in combinations(alarms, 2):
            set_back_by = _error(a) - _error(b)
            if MINUTE / 2 < set_back_by < LATENESS + MINUTE:
                yield Limit.SET_BACK_A_LITTLE
            if abs(set_back_by) > MINUTE / 2 and b.raised - a.raised <= 2000 + schedule.delay:
                yield Limit.TWO_CLOCKS_AT_ONCE
            if abs(set_back_by) > MINUTE / 2 and schedule.maps and self._is_open(a, b.raised):
                yield Limit.SET_IN_A_ROW
        if not self._has_timestamps():
            held_up = [pair for pair in pairwise([None, *alarms]) if self._is_held_up(pair[1])]
            if any(starmap(self._is_error_new, held_up)) or self._is_scattered(alarms):
                yield Limit.UNKNOWN_WHEN_SENT
            if schedule.epoch and self._steps_back():
                yield Limit.OLD_STREAM_STEPS_BACK

    def _steps_back(self):
        """Whether senders overtook each other after an outage, by more than the delay."""
        tolerance = self._schedule.delay + 15_000
        return any(a.time > b.time + tolerance for a, b in combinations(self._schedule.alarms, 2))

    def _is_open(self, start, wall):
        """Whether this alarm starts a row of a history that has not ended before `wall`."""
        same_row = (a for a in self._alarms[start.device] if a.fields[2] == start.fields[2])
        ends = [alarm.raised for alarm in same_row if alarm.fields[1] == "cleared"]
        return start.fields[1] == "major" and all(end >= wall for end in ends)

    def _is_error_new(self, before, alarm):
        """Whether neither the location's last alarm nor the line before tells this one's error."""
        if before is not None:
            return abs(_error(alarm) - _error(before)) > 2000
        earlier = (other for other in self._schedule.alarms if other.written <= alarm.written)
        return _error(alarm) != 0 or any(_error(a) > 0 and self._is_held_up(a) for a in earlier)

    def _is_scattered(self, alarms):
        """Whether a wrong clock's alarms were held up in several partitions, without timestamps."""
        partitions = {a.partition for a in alarms if _error(a) and self._is_held_up(a)}
        return not self._has_timestamps() and len(partitions) > 1

    def _is_held_up(self, alarm):
        """On a topic, senders may still be catching up for a while after an outage."""
        after = self._schedule.delay + 20_000 if self._schedule.source == "topic" else 2000
        return any(start - 3000 <= alarm.sent <= end + after for start, end in self._world.gaps)


def _error(alarm):
    """Return how far the alarm's clock was ahead."""
    return alarm.time - alarm.raised
