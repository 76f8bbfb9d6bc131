"""A live job without Flink on a topic or a log, driven by a test on a made-up clock."""

import json

from oncewatch.job.live import sending
from oncewatch.job.live.files import function
from oncewatch.job.plan import load_plan
from oncewatch.job.reading.events import timecolumn
from oncewatch.job.settings import load_settings
from oncewatch.operators.records import iso, milliseconds
from tests.simulator.job import Job
from tests.support.harness import Clocks, framed
from tests.support.runs import write_csv, write_rules

START = 1_790_000_000_000
_LINE = r"line=^(?P<time>\S+) (?P<host>\S+) (?P<alarm>\S+)"


class Scripted:
    """`inventory` has hosts' zones and regions. `incidents` are (second, rule, group, status)."""

    def __init__(self, folder, monkeypatch, source, rules, inventory=None, start=START, **flags):
        self.clocks, self.log, self.output = Clocks(start), [], []
        self.is_broker_away, self._start = False, start
        monkeypatch.setattr(function, "time", self.clocks)
        monkeypatch.setattr(timecolumn, "time", self.clocks)
        monkeypatch.setattr(sending, "logger", lambda _: self.log.append)
        self._folder, self._is_on_topic = folder, source == "topic"
        self._records, self._position = [], 0
        self._flags = {"max_delay": "2s", "input": [folder / "net.log"]} | flags
        self._flags |= {} if self._is_on_topic else {"extract": [_LINE]}
        self._write(rules, inventory)
        self.job = self._started(None)
        self.run(15)

    @property
    def incidents(self):
        return [
            (self._second(r["time"]), r["rule"], "/".join(r["group"].values()), r["status"])
            for stream, r in self.output
            if stream == "incidents"
        ]

    @property
    def statuses(self):
        return [status for *_, status in self.incidents]

    def send(self, host, alarm, error=0, time=None, sent=None):
        """The alarm's own time is `error` ahead of the present."""
        time = time or iso(self.clocks.wall + error)
        if self._is_on_topic:
            value = json.dumps({"time": time, "host": host, "alarm": alarm}).encode()
            self._records.append((0, len(self._records), sent or self.clocks.wall - 1, value))
        else:
            with (self._folder / "net.log").open("a") as log:
                log.write(f"{time} {host} {alarm}\n")

    def run(self, seconds):
        """The job looks each second at both ends of the span, and less often in between."""
        end = self.clocks.wall + 1000 * seconds
        for number in range(seconds):
            left = end - self.clocks.wall
            self.clocks.wall += min(left, 1000 if number < 15 or left <= 12_000 else 10_000)
            if self.job and left:
                self.look()

    def look(self):
        self.job.read(0, self._block() if self._is_on_topic else None)
        self.job.advance(self.clocks.wall)
        self.output += self.job.output
        self.job.output.clear()

    def stop(self):
        self._snapshot, self.job = self.job.checkpoint(), None

    def resume(self):
        self.job = self._started(self._snapshot)

    def change(self, rules, inventory=None):
        self._write(rules, inventory)
        if self.job:
            self.job.revise(load_plan(self._settings))

    def _write(self, rules, inventory):
        flags = {"rules": write_rules(self._folder / "rules.yaml", *rules)}
        if inventory:
            rows = [(host, *columns) for host, columns in inventory.items()]
            flags["inventory"] = write_csv(self._folder / "hosts.csv", "host,zone,region", rows)
        self._settings = load_settings(self._flags | flags)

    def _started(self, snapshot):
        plan = load_plan(self._settings)
        return Job(self._settings, plan, self._is_on_topic, 1, self.clocks.wall, snapshot)

    def _block(self):
        wall, end = self.clocks.wall, len(self._records)
        head = {"wall": wall, "machine": wall + self.clocks.error}
        if self.is_broker_away:
            return framed(head | {"trouble": "timeout", "positions": {0: self._position}}, [])
        head["survey"] = {"asked": wall, "answered": wall, "ends": [[0, end, end]], "total": 1}
        records, self._position = self._records[self._position :], end
        return framed(head | {"positions": {0: end}}, records)

    def _second(self, time):
        return round((milliseconds(time) - self._start) / 1000)
