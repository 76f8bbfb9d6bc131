"""Every kind of clock on real jobs, and in the state that they have stored."""

import json
import shutil
import threading
import time
from pathlib import Path

import pytest

from oncewatch.operators.records import iso, milliseconds
from tests.support.clocks import CLOCKS
from tests.support.outages import now
from tests.support.runs import records, write_rules

pytestmark = pytest.mark.jvm

WAIT_S = 12
RULES = [
    {"name": name, "sequence": [first], "not_followed_by": {"alarm": last, "for": f"{WAIT_S}s"}}
    | {"by": "host", "incident": {"at_least": 1, "until": [last], "over": "7d"}}
    for name, first, last in [("link", "down", "up"), ("beat", "beat", "beat")]
]


@pytest.mark.parametrize("source", ["topic", "log"])
def test_only_dead_links_and_silent_devices_page(request, start, tmp_path, source):
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", *RULES), "--max-delay", "2s"]
    if source == "topic":
        broker = request.getfixturevalue("broker")
        topic = broker.topic()
        flags += ["--input", broker.url(topic)]
    else:
        (log := tmp_path / "net.log").touch()
        flags += ["--input", log, "--follow", "--preset", "syslog"]
    job = start(*flags, "--out", tmp_path / "out")
    job.wait((tmp_path / "state/last-checkpoint").exists)

    def send(role, alarm, has_changed=True):
        events = [
            {"time": iso(now() + errors[has_changed]), "host": f"{role}-{kind}", "alarm": alarm}
            for kind, errors in CLOCKS.items()
        ]
        if source == "topic":
            broker.send(topic, events)
        else:
            with log.open("a") as file:
                file.writelines("{time} {host} {alarm}: text\n".format(**e) for e in events)

    def hosts(status):
        found = records(tmp_path / "out", "incidents")
        return sorted(r["group"]["host"] for r in found if r["status"] == status)

    def keep_beating():
        while not stopped.wait(2):
            for role in list(beating):
                send(role, "beat")

    stopped, beating, began = threading.Event(), ["alive"], now()
    for role, alarm in [("alive", "beat"), ("silent", "beat"), ("blips", "down"), ("dies", "down")]:
        send(role, alarm, has_changed=False)
    (feeder := threading.Thread(target=keep_beating)).start()
    try:
        time.sleep(4)
        send("blips", "up")
        send("silent", "beat")
        expected = sorted(f"{role}-{kind}" for role in ("dies", "silent") for kind in CLOCKS)
        job.wait(lambda: len(hosts("opened")) >= len(expected))
        send("dies", "up")
        beating.append("silent")
        job.wait(lambda: len(hosts("resolved")) >= len(expected))
    finally:
        stopped.set()
        feeder.join()
    assert hosts("opened") == hosts("resolved") == expected
    times = [milliseconds(record["time"]) for record in records(tmp_path / "out", "incidents")]
    assert began + 1000 * (WAIT_S - 3) <= min(times) <= max(times) <= now()


@pytest.mark.parametrize("name", ["format-6-clocks", "format-7", "format-8"])
def test_the_state_of_wrong_clocks_resumes(start, broker, alertmanager, tmp_path, name):
    """Each fixture was stopped after `sent.jsonl`, while its Alertmanager was away.

    For each clock, two hosts are down with an open incident and a deadline, and one has hummed.
    """
    fixture, member = Path(__file__).parent / name, alertmanager().start()
    shutil.copytree(fixture / "state", tmp_path / "state")
    lasts = {e["host"]: e for e in map(json.loads, (fixture / "sent.jsonl").open())}
    sequels = {"blips": "up", "hums": "trip"}
    events = [
        {"time": last["time"] + 20_000, "host": host, "alarm": alarm}
        for host, last in lasts.items()
        if (alarm := sequels.get(host.partition("-")[0]))
    ]
    broker.send(topic := broker.topic(name=name), events)
    flags = ["--rules", fixture / "rules.yaml", "--input", broker.url(topic), "--max-delay", "1s"]
    job = start(*flags, "--out", tmp_path / "out", "--alertmanager", member.url)

    def outcome():
        found = records(tmp_path / "out", "incidents")
        return sorted((r["rule"], r["group"]["host"], r["status"]) for r in found)

    changes = [
        ("down", "blips", "resolved"),
        ("link", "dies", "opened"),
        ("pair", "hums", "opened"),
    ]
    kinds = {host.partition("-")[2] for host in lasts}
    expected = sorted((rule, f"{role}-{kind}", x) for rule, role, x in changes for kind in kinds)
    job.wait(lambda: len(outcome()) >= len(expected))
    assert outcome() == expected and len(kinds) >= 5
    before = {record["id"] for record in records(fixture / "out", "incidents")}
    job.wait(lambda: before <= {alert["labels"]["incident"] for alert in member.firing()})
    after = records(tmp_path / "out", "incidents")
    assert {record["id"] for record in after if record["status"] == "resolved"} <= before
