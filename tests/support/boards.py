"""A state folder with a status in it, written by the job's own operator without a JVM."""

from pathlib import Path

from oncewatch.job.results import write_bytes
from oncewatch.job.status import function
from oncewatch.operators.flink.outputs import StatusUpdate
from oncewatch.operators.records import iso
from oncewatch.rules.changes import outline_of
from oncewatch.rules.model import Episode, Rule
from tests.support.harness import Context
from tests.support.outages import now

RULES = [Rule("outage", Episode(["hum", "trip"], 5)), Rule("<i>idle", Episode(["x"], 0))]


class StatusOperator:
    """Stands in for Flink's timers, and for the Java around it. `state` is an earlier one's."""

    def __init__(self, folder, monkeypatch, state=None):
        monkeypatch.setattr(function, "new_glue", lambda *_: self)
        monkeypatch.setattr(function, "job_id", lambda _: "0" * 32)
        (folder / "status").mkdir(exist_ok=True)
        self.context, self.wall, self._folder = Context(state), now(), folder
        self._emitted = []
        self.function = function.StatusFunction(f"file:{folder}", 5000)
        self.function.open(self.context)
        self.tell("loaded", {rule.state_id: outline_of(rule) for rule in RULES})

    def tell(self, kind, *fields):
        self._emitted += self.function.process_element(StatusUpdate(kind, fields), self)

    def end(self):
        (self._folder / "status/ended").write_text(self._emitted[-1])

    def write(self, lag_ms=300, ago_ms=0, fault=""):
        self.wall = now() - ago_ms
        self.tell("judged", (0, 1, self.wall - lag_ms, fault))
        (self._folder / "last-checkpoint").write_text("7\n")
        self.function.on_timer(self._timer, self)

    def timer_service(self):
        return self

    def current_processing_time(self):
        return self.wall

    def register_processing_time_timer(self, time):
        self._timer = time

    def publish(self, url, text):
        write_bytes(Path(url.removeprefix("file:")), text.encode("ascii"))


def view(number, where="North", value=2, **fields):
    cells, end = [{"cell": f"{where}-{n}"} for n in range(value)], 1_711_000_000_000 + number
    return {
        "id": f"{number:016x}",
        "rule": "outage",
        "group": {"district": where},
        "status": "opened",
        "time": iso(end),
        "severity": "major",
        "value": value,
        "total": 40,
        "condition": "at least 5%",
        "locations": cells,
        "rule_version": RULES[0].version,
        "evidence": [{"location": at, "times": [end - 9000, end], "end": end} for at in cells],
        "labels": {},
        "annotations": {},
    } | fields
