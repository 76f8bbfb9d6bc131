"""A schedule's alarms as a topic, a growing log or delivered files, and as a replay's table."""

import json
import os
from bisect import bisect_left, bisect_right
from itertools import cycle

from oncewatch.job.plan import load_plan
from oncewatch.job.settings import load_settings
from oncewatch.operators.records import iso
from tests.support.harness import framed
from tests.support.runs import Reading, write_csv, write_rules


class Files:
    """The job's rules and tables."""

    def __init__(self, schedule, folder):
        self._schedule, self._folder = schedule, folder
        cells = [(device.cell, device.district, device.vendor) for device in schedule.devices]
        self._flags = {"inventory": write_csv(folder / "cells.csv", "cell,district,vendor", cells)}
        self._flags["map"] = list(schedule.maps)
        repeats = cycle(["", "FREQ=HOURLY;COUNT=2"])
        if windows := [(iso(a), iso(b), *at, next(repeats)) for a, b, *at in schedule.windows]:
            planned = write_csv(folder / "planned.csv", "start,end,cell,district,repeat", windows)
            self._flags["maintenance"] = planned
        if schedule.links:
            self._flags["topology"] = write_csv(
                folder / "links.csv", "parent,child", schedule.links
            )
        flags = self._flags | {"max_delay": f"{schedule.delay}ms", "history": schedule.history}
        line = "line=^" + ",".join(f"(?P<{name}>[^,]*)" for name in schedule.columns)
        flags |= {"extract": [line]} if schedule.source == "log" else {}
        self.settings = load_settings(
            flags | {"rules": self._rules(0), "input": [folder / "input"]}
        )

    def plan(self, changes):
        self._rules(changes)
        return load_plan(self.settings)

    def replay(self):
        """Count every alarm at the time when it was truly raised."""
        schedule = self._schedule
        last = schedule.alarms[0]._replace(raised=schedule.end, fields=("chat", "", ""))
        rows = [schedule.row(alarm, is_true=True) for alarm in (*schedule.alarms, last)]
        table = write_csv(self._folder / "true.csv", ",".join(schedule.columns), rows)
        return Reading(self._rules(0), table, **self._flags).outcome()

    def _rules(self, changes):
        return write_rules(self._folder / "rules.yaml", *self._schedule.rules_after(changes))


class Folder:
    def __init__(self, schedule, folder):
        self._schedule, self._left = schedule, list(reversed(schedule.alarms))
        self._path, self._away = folder / "input", folder / "away"
        self._path.mkdir()

    def write(self, wall):
        if self._away.exists():
            self._away.rename(self._path)
        rows = []
        while self._left and self._left[-1].written <= wall:
            rows.append(self._schedule.row(self._left.pop()))
        if rows and self._schedule.source == "files":
            file = write_csv(self._path / f"{wall}.csv", ",".join(self._schedule.columns), rows)
            os.utime(file, (wall / 1000, wall / 1000))
        elif rows:
            with (self._path / "net.log").open("a") as log:
                log.writelines(",".join(row) + "\n" for row in rows)

    def hide(self, wall):
        if self._schedule.is_during(["away"], wall):
            self._path.rename(self._away)


class Topic:
    """Does for each subtask what KafkaFetcher does."""

    def __init__(self, schedule):
        self._schedule = schedule
        self._logs = [
            [alarm for alarm in schedule.alarms if alarm.partition == partition]
            for partition in range(schedule.partitions)
        ]
        self._written = [[alarm.written for alarm in log] for log in self._logs]
        self.positions = [0] * schedule.partitions

    def block(self, subtask, subtasks, clocks):
        schedule, wall = self._schedule, clocks.wall
        own = [
            partition
            for partition in range(subtask, schedule.partitions, subtasks)
            if not schedule.is_during(["unassigned"], wall, partition)
        ]
        answered, records, ends = not schedule.is_during(["broker"], wall), [], []
        for partition in own if answered else ():
            if schedule.is_during(["leaderless"], wall, partition):
                answered = False
                continue
            stable, high = self._ends(partition, wall)
            ends.append([partition, stable, high])
            if not schedule.is_during(["starved"], wall, partition):
                offsets = range(self.positions[partition], stable)
                records += [self._record(partition, offset) for offset in offsets]
                self.positions[partition] = max(stable, self.positions[partition])
        head = {"wall": wall, "machine": wall + clocks.error}
        head["positions"] = {partition: self.positions[partition] for partition in own}
        survey = {"asked": wall, "answered": wall + 1, "ends": ends, "total": schedule.partitions}
        return framed(head | ({"survey": survey} if answered else {"trouble": "timeout"}), records)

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
        fields = zip(self._schedule.columns, self._schedule.row(alarm), strict=True)
        return partition, offset, timestamp, json.dumps(dict(fields)).encode()
