"""`count_episodes` in a user's job on a mini-cluster."""

import json
import os
import random
import re
import secrets
import shutil
import subprocess
import sys
from bisect import bisect
from contextlib import contextmanager
from pathlib import Path

import pytest

from oncewatch.job.runtime.host import java_home
from oncewatch.operators.records import iso, milliseconds
from tests.support.causes import BEHIND, node_rule
from tests.support.needs import ROOT
from tests.support.runs import (
    SHORT_LIVED,
    Reading,
    canonical,
    eventually,
    kill_tree,
    write_csv,
    write_rules,
)
from tests.support.stages import HOUR, WALL
from tests.support.streams import write_jsonl

pytestmark = pytest.mark.jvm

HERE = Path(__file__).parent
FIXTURE = HERE / "format-7"
STREAMS = ("frequencies", "incidents", "stops")
CUTS = (0, 20, 40, 80)
"""The input comes in three parts, between these seconds."""


def python(folder, *arguments):
    """Return the arguments for a process that runs a script, without activating its environment."""
    folders = (entry for entry in os.get_exec_path() if Path(entry) != Path(sys.executable).parent)
    env = os.environ | {"JAVA_HOME": str(java_home()), "PATH": os.pathsep.join(folders)}
    env |= {"FLINK_LOG_DIR": str(folder)}
    env["JVM_ARGS"] = " ".join(SHORT_LIVED)
    return {"args": [sys.executable, *map(str, arguments)], "env": env, "cwd": folder, "text": True}


class Scenario:
    """The fixture's rules, which have every key, and its alarms, played through `job.py`."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "in").mkdir()
        for name in ("rules.yaml", "cells.csv"):
            shutil.copy(FIXTURE / name, folder)
        self._alarms = list(map(json.loads, (FIXTURE / "alarms.jsonl").read_text().splitlines()))
        inventory = folder / "cells.csv"
        self._replay = Reading(folder / "rules.yaml", FIXTURE / "alarms.jsonl", inventory=inventory)

    @contextmanager
    def running(self, form, **options):
        """Run the job, and stop it with `savepoint`."""
        flags = [f"{key}={value}" for key, value in options.items()]
        with (log := self.folder / "job.txt").open("w") as output:
            command = python(self.folder, HERE / "job.py", self.folder, form, *flags)
            self._process = subprocess.Popen(**command, stdout=output, stderr=output)
        try:
            yield
            (self.folder / "stop").touch()
            assert self._process.wait(150) == 0, log.read_text()
            self.savepoint = re.findall("^file:.*", log.read_text(), re.MULTILINE)[-1]
        finally:
            kill_tree(self._process)

    def send(self, part, *more):
        """Make the log reach to the end of a part."""
        stop = WALL + 1000 * CUTS[part + 1]
        parts = sorted(self._alarms, key=lambda a: bisect(CUTS, (a["time"] - WALL) / 1000))
        alarms = [*(alarm for alarm in parts if alarm["time"] < stop), *more]
        (draft := self.folder / "draft").write_text("".join(json.dumps(a) + "\n" for a in alarms))
        draft.rename(self.folder / "log")

    def read(self, stream):
        """The job's sink writes at least once, and may be in the middle of a line."""
        path = self.folder / f"{stream}.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return set(canonical(map(json.loads, lines)))

    def wait(self, check):
        def alive_and():
            assert self._process.poll() is None, (self.folder / "job.txt").read_text()[-5000:]
            (draft := self.folder / "draft").write_text("read\n")
            draft.rename(self.folder / "in" / secrets.token_hex(8))
            return check()

        eventually(alive_and)

    def expect(self, part, since=0):
        """Wait for the replay's records up to the watermark after a part, and allow no others."""
        start, stop = (
            max((a["time"] for a in self._alarms if a["time"] < WALL + 1000 * CUTS[n]), default=0)
            for n in (since, part + 1)
        )
        for stream in STREAMS:
            records = getattr(self._replay.outcome(), stream)
            times = [milliseconds(record.get("time") or record["end"]) for record in records]
            pairs = zip(records, times, strict=True)
            expected = set(canonical(r for r, t in pairs if start - 2000 <= t < stop - 2000))
            assert expected
            self.wait(lambda stream=stream, expected=expected: self.read(stream) >= expected)
            assert self.read(stream) == expected


@pytest.mark.parametrize(
    ("mode", "form", "backend"),
    [("process", "rows", "hashmap"), ("thread", "dicts", "rocksdb")],
)
def test_it_survives_a_failure_and_a_savepoint_with_rescaling(tmp_path, mode, form, backend):
    scenario = Scenario(tmp_path)
    options = {
        "python.execution-mode": mode,
        "python.fn-execution.bundle.time": "100",
        "state.backend.type": backend,
        "execution.checkpointing.interval": "500ms",
        "execution.checkpointing.unaligned.enabled": "true",
        "execution.checkpointing.incremental": "true",
        "execution.checkpointing.dir": (tmp_path / "checkpoints").as_uri(),
        "restart-strategy.type": "fixed-delay",
        "restart-strategy.fixed-delay.delay": "0s",
        "restart-strategy.fixed-delay.attempts": 3,
    }

    def checkpoints():
        return {path.parent.name for path in tmp_path.glob("checkpoints/*/chk-*/_metadata")}

    scenario.send(0)
    # As a task in process mode is cancelled, a race in Beam can end its TaskManager.
    with_a_spare = {"parallelism.default": 1, "minicluster.number-of-taskmanagers": 2}
    with scenario.running(form, **options, **with_a_spare):
        scenario.expect(0)
        before = checkpoints()
        scenario.wait(lambda: checkpoints() - before)
        (tmp_path / "fail").touch()
        scenario.send(1)
        scenario.expect(1)
        assert (tmp_path / "failed").exists()

    restored = {"parallelism.default": 2, "execution.state-recovery.path": scenario.savepoint}
    options["execution.checkpointing.unaligned.enabled"] = mode == "thread"
    with scenario.running(form, **options, **restored):
        late = {"time": WALL, "alarm": "a", "severity": "major", "peers": "1", "cell": "c0"}
        scenario.send(2)
        scenario.expect(2)
        scenario.send(2, late, late | {"time": WALL + 1000 * CUTS[-1] - 1000, "cell": ""})
        scenario.wait(lambda: scenario.read("late") and scenario.read("rejects"))
    assert scenario.read("late") == set(canonical([late]))
    assert [json.loads(line)["reason"] for line in scenario.read("rejects")] == ["missing-location"]


@pytest.mark.parametrize("name", ["format-7", "format-8"])
@pytest.mark.parametrize(("mode", "form"), [("process", "dicts"), ("thread", "rows")])
def test_a_savepoint_of_each_format_restores(tmp_path, name, mode, form):
    """Each savepoint is from after the first two parts, at a parallelism of 2."""
    scenario = Scenario(tmp_path)
    options = {
        "python.execution-mode": mode,
        "state.backend.type": "rocksdb" if mode == "process" else "hashmap",
        "parallelism.default": 1,
        "execution.state-recovery.path": (HERE / name / mode).as_uri(),
        "execution.checkpointing.interval": "1h",
        "execution.checkpointing.unaligned.enabled": mode == "thread",
    }
    scenario.send(2)
    with scenario.running(form, **options):
        scenario.expect(2, since=2)


def test_the_example_writes_what_its_page_shows_and_what_a_replay_does(tmp_path):
    example = ROOT / "docs/examples"
    done = subprocess.run(**python(tmp_path, example / "own_job.py", tmp_path), capture_output=True)
    assert done.returncode == 0, done.stderr
    files = example / "rules.yaml", example / "alarms.jsonl"
    expected = Reading(*files, inventory=example / "cells.csv").outcome()
    for stream in ("frequencies", "incidents"):
        lines = "".join(path.read_text() for path in tmp_path.glob(f"{stream}/*/part-*"))
        assert canonical(map(json.loads, lines.splitlines())) == canonical(
            getattr(expected, stream)
        )
    assert len(lines.splitlines()) == 2 and lines in (ROOT / "docs/operator.md").read_text()


def test_the_sql_example_writes_what_its_page_shows(tmp_path):
    script, page = ROOT / "docs/examples/sql_job.py", (ROOT / "docs/operator.md").read_text()
    done = subprocess.run(**python(tmp_path, script, tmp_path / "out"), capture_output=True)
    assert done.returncode == 0, done.stderr
    (line,) = "".join(path.read_text() for path in tmp_path.glob("out/part-*")).splitlines()
    assert line.startswith("North,") and line in page


def test_the_example_of_a_test_passes(tmp_path):
    command = python(tmp_path, "-m", "pytest", ROOT / "docs/examples/test_my_rules.py")
    done = subprocess.run(**command, capture_output=True)
    assert "2 passed" in done.stdout, done.stdout


def test_a_table_and_its_stream_give_a_replays_records_in_typed_columns(tmp_path):
    loaded = {"info.load": {"at_least": 2.5}, "info.urgent": "true", "tags.Zone": "é"}
    rules = write_rules(
        tmp_path / "rules.yaml",
        node_rule(by="cell", caused_by=[BEHIND]),
        {"name": "loaded", "sequence": ["a", "b"], "within": "1m", "by": "cell", "where": loaded},
    )
    pick, names = random.Random(1), ["node down", "a", "b"]
    alarms = [
        {"time": WALL + 20_000 * number, "Alarm": pick.choice(names), "cell": pick.randrange(4)}
        | {"severity": pick.choice(["major", "major", "cleared", None]), "tags": {"zone": "é"}}
        | {"info": pick.choice([{"load": 2.5, "urgent": True}] * 4 + [{"load": 1.0}, None])}
        for number in range(400)
    ]
    alarms[7] |= {"Alarm": "node down", "severity": None, "cell": None}
    write_csv(tmp_path / "cells.csv", "cell", [[cell] for cell in range(4)])
    write_csv(tmp_path / "topology.csv", "a,b", [(0, 1), (1, 2), (1, 3)])
    write_csv(tmp_path / "maintenance.csv", "start,end,cell", [(iso(WALL), iso(WALL + HOUR), 1)])
    tables = {name: tmp_path / f"{name}.csv" for name in ("maintenance", "topology")}
    path = write_jsonl(tmp_path / "alarms.jsonl", alarms)
    reading = Reading(rules, path, inventory=tmp_path / "cells.csv", core=["0"], **tables)
    expected = reading.outcome()
    done = subprocess.run(**python(tmp_path, HERE / "typed.py", tmp_path), capture_output=True)
    assert done.returncode == 0, done.stderr

    def written(form, stream):
        text = "".join(part.read_text() for part in tmp_path.glob(f"{form}/{stream}/part-*"))
        return [json.loads(line) for line in re.sub(r"(:\d\d)Z", r"\1.000Z", text).splitlines()]

    for stream in (*STREAMS, "pages"):
        records = [{k: v for k, v in r.items() if v is not None} for r in getattr(expected, stream)]
        assert len(records) > 10
        for form in ("table", "stream"):
            assert canonical(written(form, stream)) == canonical(records), (form, stream)
        stamped = map(json.loads, (tmp_path / f"{stream}.timestamps").read_text().splitlines())
        assert [stamp - milliseconds(time) for stamp, time in stamped] == [0] * len(records)
    assert "loaded" in {record["rule"] for record in expected.frequencies}
    assert [record["reason"] for record in written("table", "rejects")] == ["missing-location"]


def test_what_the_rules_need_and_the_stream_lacks_is_refused_as_the_graph_is_built(tmp_path):
    done = subprocess.run(**python(tmp_path, HERE / "mistakes.py", FIXTURE), capture_output=True)
    assert done.returncode == 0, done.stderr
