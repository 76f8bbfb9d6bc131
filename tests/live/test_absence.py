"""Selectors, deadlines and `until` in a real job."""

import json
import re
import threading
import time

import pytest

from tests.support.outages import alarm
from tests.support.runs import kill_tree, write_rules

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
