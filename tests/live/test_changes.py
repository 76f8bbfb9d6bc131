"""Live changes, maintenance and the status in a real job."""

import json
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import requests

from oncewatch.job.status.files import StatusFiles
from oncewatch.job.status.health import status_of
from oncewatch.operators.records import iso
from tests.support.outages import alarm, now, scrape
from tests.support.runs import (
    COMMAND,
    Reading,
    canonical,
    eventually,
    free_port,
    kill_tree,
    oncewatch,
    records,
    write_csv,
    write_rules,
)
from tests.support.streams import settles

pytestmark = pytest.mark.jvm

TEXTS = {"labels": {"team": "radio-{{ zone }}"}, "annotations": {"down": "{{ value }}/{{ total }}"}}
SHARE = {"per": "zone", "at_least": "50%", "until": ["up"], **TEXTS}
DOWN = {"name": "down", "sequence": ["down"], "by": "cell", "incident": SHARE}
PING = {"name": "ping", "sequence": ["ping"], "by": "cell"}
CELLS = [f"c{n}" for n in range(4)]


def test_a_job_takes_up_changes_through_a_kill_and_pages_all_along(
    broker, alertmanager, start, tmp_path
):
    member, topic = alertmanager(group_wait="1s").start(), broker.topic(partitions=2)
    rules, work = write_rules(tmp_path / "rules.yaml", DOWN, PING), tmp_path / "work.csv"
    cells = write_csv(tmp_path / "cells.csv", "zone,cell", [("z", cell) for cell in CELLS])
    write_csv(work, "start,end,cell", [])
    flags = ["--rules", rules, "--inventory", cells, "--maintenance", work, "--max-delay", "0s"]
    flags += ["--input", broker.url(topic), "--out", tmp_path / "out", "--parallelism", "2"]
    flags += ["--alertmanager", member.url, "--page-port", page := free_port()]
    job = start(
        *flags, "--watch", "--metrics-port", port := free_port(), "--metrics-host", "127.0.0.1"
    )

    def read(stream, *fields):
        found = sorted(records(tmp_path / "out", stream), key=lambda r: r.get("time") or r["end"])
        return [tuple(record[field] for field in fields) for record in found]

    def status():
        return status_of(StatusFiles(tmp_path / "state", {}), now())

    def send(name, *some):
        before = len(read("frequencies", "rule"))
        broker.send(topic, [alarm(name, cell) for cell in some], lambda a: int(a["cell"][1]) % 2)
        job.wait(lambda: len(read("frequencies", "rule")) >= before + len(some))

    def change_to(*others):
        before = [rule["version"] for rule in status()["rules"]]
        write_rules(rules, DOWN, *others)
        job.wait(lambda: [rule["version"] for rule in status()["rules"]] != before)

    def annotated():
        return [alert["annotations"]["down"] for alert in member.firing()]

    send("ping", *CELLS)
    send("down", "c0", "c1")
    (alert,) = job.wait(member.firing)
    assert alert["labels"]["team"] == "radio-z"
    assert alert["generatorURL"] == f"http://127.0.0.1:{page}/#{alert['labels']['incident']}"

    rules.write_text("rules: [\n")
    job.wait(lambda: scrape(port)["reload_failing"] and "not reloaded" in job.text)
    job.wait(lambda: any("rules was not taken up" in text for text in status()["problems"]))
    send("down", "c2")
    job.wait(lambda: annotated() == ["3/4"])
    change_to(PING | {"frequency": "distinct"})
    send("ping", "c0")
    assert "matches differently" not in oncewatch("check", rules, "--state", tmp_path / "state")
    change_to(PING)
    job.wait(lambda: not scrape(port)["reload_failing"])
    send("ping", *CELLS[:2])
    kill_tree(job.process)

    job = start(*flags, "--watch")
    assert "matches differently" not in job.text
    send("ping", *CELLS)
    pings = [
        row[1:] for row in read("frequencies", "rule", "count", "rule_version") if row[0] == "ping"
    ]
    assert sorted(count for count, _ in pings) == [1] * 9 + [2] * 2
    assert [version != pings[0][1] for _, version in pings] == [n == 4 for n in range(11)]
    assert member.firing()[0]["labels"] == alert["labels"]

    end = now() + 12_000
    write_csv(work, "start,end,cell", [(iso(0), iso(end), cell) for cell in CELLS[:3]])
    job.wait(lambda: len(read("incidents", "status")) >= 3)
    assert read("incidents", "status", "value", "total") == [
        ("opened", 2, 4), ("resolved", 0, 1), ("opened", 3, 4),
    ]  # fmt: skip
    assert read("incidents", "time")[2] == (iso(end),)
    job.wait(lambda: status()["healthy"])
    assert "maintenance" in json.loads((tmp_path / "out/legend.json").read_text())
    job.stop()
    assert "stopped or failed" in oncewatch("status", tmp_path / "state", status=1)


def test_state_format_6_restores_without_its_flag(start, tmp_path):
    """The fixture watched its files. Its rule `back` was dropped and came back before 1.csv.

    An occurrence is set aside for maintenance, and an incident is open with its evidence.
    """
    fixture, out = Path(__file__).parent / "format-6", tmp_path / "out"
    shutil.copytree(fixture / "state", tmp_path / "state")
    (tmp_path / "in").mkdir()
    tables = {name: fixture / f"{name}.txt" for name in ("inventory", "maintenance")}
    flags = ["--rules", fixture / "rules.yaml", "--input", tmp_path / "in", "--follow"]
    flags += [f"--{name}={path}" for name, path in tables.items()]
    job = start(*flags, "--out", out, "--max-delay", "1s", "--parallelism", "2")
    (incident,) = job.wait(StatusFiles(tmp_path / "state", {}).incidents)
    assert {len(seen["times"]) for seen in incident["evidence"]} == {2}
    shutil.copy(fixture / "2.csv", tmp_path / "in")
    outcome = Reading(fixture / "rules.yaml", *sorted(fixture.glob("*.csv")), **tables).outcome()
    expected = {name: canonical(getattr(outcome, name)) for name in ("frequencies", "incidents")}
    assert all(0 < len(records(fixture / "out", name)) < len(expected[name]) for name in expected)
    settles(lambda name: records(fixture / "out", name) + records(out, name), expected, job.wait, 6)


def test_the_live_demo_shows_an_incident_open_and_resolve(tmp_path):
    with (log := tmp_path / "log").open("w") as output:
        command = [*COMMAND, "demo", "--live", "--out", tmp_path, "--page-port", str(free_port())]
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        url = eventually(lambda: re.search(r"page is at (\S+)", log.read_text()))[1]

        def storms(kind):
            listed = requests.get(f"{url}/api/incidents?search=critical", timeout=60).json()
            return [one["id"] for one in listed[kind]]

        first = eventually(lambda: storms("open"))[0]
        eventually(lambda: first in storms("recent"))
        assert "another job" in oncewatch("demo", "--live", "--out", tmp_path, status=2)
        process.send_signal(signal.SIGINT)
        assert process.wait(150) == 0 and "Traceback" not in log.read_text()
    finally:
        kill_tree(process)
