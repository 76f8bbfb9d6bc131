"""The manual's promises about time, checked on a played schedule."""

import json
import tempfile
from collections import defaultdict
from itertools import combinations, pairwise, permutations
from pathlib import Path
from unittest.mock import patch

from oncewatch.operators.causes.changes import changes_of
from oncewatch.operators.causes.pages import PageJudge
from oncewatch.operators.incidents import backlog
from oncewatch.operators.records import milliseconds
from tests.simulator.schedule import HOUR, LATENESS, MINUTE, TOLERANCE, Schedule
from tests.simulator.world import World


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
            if self._is_told(*key):
                yield "counts", self._are_counted(key[1], live, replay), key
        for key, (live, replay) in self._paired("incidents", "group").items():
            is_same = [record["status"] for _, record in live] == [r["status"] for r in replay]
            if self._is_told(*key):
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
        """What pages follows from the job's own incidents, as it would in a replay."""
        schedule, pages = self._schedule, self._written("pages")
        paged = [(wall, record) for wall, record in pages if record["status"] == "paged"]
        yield "pages once", len({record["id"] for _, record in paged}) == len(paged), ""
        incidents = [r for _, r in self._written("incidents") if r["rule"] in self._rules]
        incidents.sort(key=lambda record: record["time"])
        book, end = self._world.plan, schedule.end + schedule.epoch - HOUR
        judge, settled = PageJudge(book), set()
        defined = [*judge.apply(changes_of(incidents, book)), *judge.advance(end)]
        times = {r["id"]: milliseconds(r["time"]) for r in defined if r["status"] == "paged"}
        found = {
            r["id"]: (wall, milliseconds(r["time"]))
            for wall, r in paged
            if r["rule"] in self._rules
        }
        settled.update(record["id"] for _, record in pages)
        yield "none is passed over", settled >= times.keys(), ""
        if all(
            self._is_told(rule, json.dumps({"cell": d.cell}))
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
                # A change of the rules may itself be what ends it.
                yield (
                    "reasons",
                    found["reason"] == true["reason"] or bool(self._schedule.changes),
                    key,
                )
            time -= self._schedule.epoch
            # A stream that is held up from its start may be taken for history, which waits longer.
            is_overdue = wall > self._world.due_by(time) and not self._may_be_history()
            yield "on time", time - TOLERANCE <= wall and not is_overdue, key

    def _may_be_history(self):
        return self._schedule.timestamps != "sent" and self._is_held_up(self._schedule.alarms[0])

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
        """Nothing orders a wrong clock's partitions that were held up and have no timestamps."""
        alarms = [alarm for number in self._members(place) for alarm in self._alarms[number]]
        held = {a.partition for a in alarms if a.time != a.raised and self._is_held_up(a)}
        is_scattered = self._schedule.timestamps != "sent" and len(held) > 1
        return not (is_scattered or self._may_be_late(place))

    def _may_be_late(self, place):
        """Whether a clock was set back to just between two earlier alarms of its device."""
        return any(
            a.time <= c.time < b.time <= c.time + LATENESS and b.raised + MINUTE < c.raised
            for number in self._members(place)
            for a, b, c in permutations(self._alarms[number], 3)
            if a.fields[0] == b.fields[0] == c.fields[0] == "a" and a.raised < b.raised
        )

    def _is_told(self, rule, place):
        members = [self._alarms[number] for number in self._members(place)]
        if self._rules[rule]["by"] != "cell":
            # Devices that share a location are like one clock that steps to and fro.
            members = [sorted((a for alarms in members for a in alarms), key=lambda a: a.raised)]
        return all(map(self._are_told, members))

    def _are_told(self, alarms):
        """Whether one location's input shows when each of its alarms was raised."""
        schedule = self._schedule
        if any(alarm.sent - alarm.raised > schedule.delay + 1 for alarm in alarms):
            return False
        # After an outage, a slow sender may be overtaken by way of another partition.
        for a, b in permutations(alarms, 2):
            if a.raised <= b.raised and a.written > max(a.sent + 2000, b.written + schedule.delay):
                return False
        offsets = [alarm.time - alarm.raised for alarm in alarms]
        # The rows of a history are compared by their own times.
        if schedule.maps and max(offsets, default=0) - min(offsets, default=0) > MINUTE / 2:
            return False
        # By the stated rule, a clock that is set back by a little is taken for a late alarm.
        if any(MINUTE / 2 < a - b < LATENESS + MINUTE for a, b in combinations(offsets, 2)):
            return False
        # Nothing tells the order of alarms of different clocks that are sent almost at once.
        steps = pairwise(sorted(alarms, key=lambda alarm: alarm.raised))
        if any(b.sent - a.sent < MINUTE and abs(b.time - a.time) > MINUTE / 2 for a, b in steps):
            return False
        if schedule.source == "topic" and schedule.timestamps == "sent":
            return True
        # A location that is first heard after a pause is told by the lines around its own.
        is_new = alarms and self._is_held_up(alarms[0])
        others = any(alarm.time != alarm.raised for alarm in schedule.alarms)
        is_right = not any(offsets) and schedule.history == "auto" and not (is_new and others)
        return is_right or not any(map(self._is_held_up, alarms))

    def _is_held_up(self, alarm):
        """On a topic, senders may still be catching up for a while after an outage."""
        after = self._schedule.delay + 20_000 if self._schedule.source == "topic" else 2000
        return any(start - 3000 <= alarm.sent <= end + after for start, end in self._world.gaps)
