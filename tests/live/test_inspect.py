"""`inspect` on a topic."""

import json

import pytest

from tests.support.runs import oncewatch
from tests.support.streams import START

pytestmark = pytest.mark.jvm


def test_it_samples_the_newest_messages_or_reads_all_and_leaves_no_group(broker):
    topic = broker.topic(2)
    assert "has no messages" in oncewatch("inspect", broker.url(topic), status=2)
    events = [{"when": START + n, "alarm": "old", "site": f"S{n}"} for n in range(7000)]
    broker.send(topic, events, partition=lambda event: event["when"] % 2)
    last = {"when": START + 7000, "alarm": "new", "site": "S0"}
    broker.send(topic, [json.dumps(last, indent=2), json.dumps([last, last]), "not JSON", None])
    groups = len(broker.admin.list_consumer_groups().result().valid)

    text = oncewatch("inspect", broker.url(topic))
    assert "its newest 4,99" in text and " new " in text
    assert f"--input {broker.url(topic)} --map time=when --state state" in text
    text = oncewatch("inspect", broker.url(topic), "--all")
    assert "7,003 raises of 2 alarms, at 7,000 locations." in text
    assert "1 rejected as bad-json" in text
    assert len(broker.admin.list_consumer_groups().result().valid) == groups
