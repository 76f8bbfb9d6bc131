"""Selectors, deadlines and `until` in a real job."""

import json
import re
import shutil
import threading
import time
from pathlib import Path

import pytest

from tests.support.outages import alarm
from tests.support.runs import Reading, canonical, kill_tree, records, write_rules
from tests.support.streams import settles

pytestmark = pytest.mark.jvm

SILENT = {
    "name": "silent",
    "sequence": [{"like": "beat*", "where": {"role": {"not": "spare"}}}],
    "not_followed_by": {"like": "beat*", "for": "6s"},
    "by": "cell",
}
PAGE = {"incident": {"at_least": 1, "until": [{"like": "beat*"}]}}


def test_only_the_silent_device_pages_through_an_outage_a_kill_and_a_rule_change(
    broker, start, tmp_path
):
    """The living device's producer holds its heartbeats back while the broker is away."""
    topic, rules = broker.topic(partitions=2), write_rules(tmp_path / "rules.yaml", SILENT | PAGE)
    flags = ["--rules", rules, "--input", broker.url(topic), "--out", broker.url(topic)]
    flags += ["--max-delay", "3s"]
    job, producer = start(*flags), broker.producer(**{"reconnect.backoff.max.ms": 300})
    beats = iter(range(10**6))

    def incidents():
        return [(r["group"]["cell"], r["status"]) for r in broker.records(topic, "incidents")]

    def beat():
        while not stopped.wait(0.5):
            producer.produce(topic, json.dumps(alarm(f"beat {next(beats)}", "alive")), partition=0)
            producer.poll(0)

    stopped = threading.Event()
    threading.Thread(target=beat, daemon=True).start()
    try:
        broker.send(topic, [alarm("beat", "dead"), alarm("beat", "idle") | {"role": "spare"}], 1)
        job.wait(lambda: incidents() == [("dead", "opened")])
        with broker.away():
            time.sleep(8)
        kill_tree(job.process)
        job = start(*flags, "--parallelism", "2")
        broker.send(topic, [alarm("beat", "dead")], 1)
        job.wait(lambda: len(incidents()) >= 3)
        assert incidents() == [("dead", "opened"), ("dead", "resolved"), ("dead", "opened")]
        assert [stop["location"] for stop in broker.records(topic, "stops")] == [{"cell": "dead"}]
        job.stop()

        write_rules(rules, SILENT, SILENT | {"name": "odd", "where": {"rolle": "x"}})
        job = start(*flags)
        job.wait(lambda: re.search("no record so far has the column 'rolle'", job.text))
    finally:
        stopped.set()
    job.wait(lambda: len(broker.records(topic, "frequencies")) == 3)
    counts = [(u["location"]["cell"], u["count"]) for u in broker.records(topic, "frequencies")]
    assert counts == [("dead", 1), ("dead", 2), ("alive", 1)]


def test_state_format_4_restores(start, tmp_path):
    """The fixture has counted 1.csv, and the alarms of 2.csv still wait.

    Some deadlines have passed and some not, occurrences stand, and a `for` is running.
    """
    fixture = Path(__file__).parent / "format-4"
    shutil.copytree(fixture / "state", tmp_path / "state")
    (tmp_path / "in").mkdir()
    shutil.copy(fixture / "3.csv", tmp_path / "in")
    flags = ["--rules", fixture / "rules.yaml", "--input", tmp_path / "in", "--follow"]
    job = start(*flags, "--out", tmp_path / "out", "--max-delay", "1s", "--parallelism", "2")
    outcome = Reading(fixture / "rules.yaml", *sorted(fixture.glob("*.csv"))).outcome()
    expected = {
        name: canonical(getattr(outcome, name)) for name in ("frequencies", "incidents", "stops")
    }
    assert all(0 < len(records(fixture / "out", name)) < len(expected[name]) for name in expected)
    settles(
        lambda name: records(fixture / "out", name) + records(tmp_path / "out", name),
        expected,
        job.wait,
        state_format=5,
    )


@pytest.mark.parametrize("name", ["format-7-histories", "format-8-histories"])
def test_state_restores_a_history_and_a_peak(start, tmp_path, name):
    """The fixture had read 1.csv: a row at X has no end yet, and the incident is past its peak."""
    fixture, out = Path(__file__).parent / "format-7-histories", tmp_path / "out"
    shutil.copytree(fixture.with_name(name) / "state", tmp_path / "state")
    (tmp_path / "in").mkdir()
    flags = ["--rules", fixture / "rules.yaml", "--input", tmp_path / "in", "--follow"]
    flags += ["--map", "cleared_at=end", "--history", "always", "--max-delay", "1s"]
    job = start(*flags, "--out", out, "--parallelism", "2")
    shutil.copy(fixture / "2.csv", tmp_path / "in")
    job.wait(lambda: records(out, "frequencies"))
    shutil.copy(fixture / "3.csv", tmp_path / "in")
    (ended,) = job.wait(lambda: records(out, "incidents"))
    assert (ended["time"][11:16], ended["reason"]) == ("14:00", "recovered")
    assert (ended["peak"], ended["peak_time"][11:16]) == (2, "10:01")
