"""Whatever the broker and its producers do, the job pages or says why it cannot."""

import re
import signal
import socket

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import NewPartitions

from oncewatch.job.runtime.jars import CONNECTOR, find_connector
from tests.support.needs import ROOT
from tests.support.outages import alarm, exposed, outage
from tests.support.runs import eventually, kill_tree

pytestmark = pytest.mark.jvm


def test_transactions_new_partitions_and_every_codec(broker, outages):
    topic = broker.topic(partitions=2)
    job = outages.start(topic)
    producer = broker.producer(**{"transactional.id": topic})
    producer.init_transactions()
    cells = [f"c{number}" for number in range(10)]

    producer.begin_transaction()
    broker.send(topic, [alarm("hum", cell, -100) for cell in cells], 0, producer)
    broker.send(topic, [alarm("trip", cell) for cell in cells], 1)
    job.wait(lambda: f"for {topic} partition 0: a producer's transaction is open" in job.text)
    assert outages.metrics()[f"cause_input_wait_ms {topic} partition 0 transaction"] > 2000
    producer.commit_transaction()
    job.wait(lambda: outages.cells("opened") == cells)

    producer.begin_transaction()
    broker.send(topic, [event for _ in range(50) for event in outage("aborted")], 0, producer)
    producer.abort_transaction()
    broker.admin.create_partitions([NewPartitions(topic, 3)])[topic].result()
    codecs = ["gzip", "lz4", "snappy", "zstd"]
    for codec in codecs:
        padded = [event | {"text": "x" * 1000} for event in outage(codec)]
        broker.send(topic, padded, 2, broker.producer(**{"compression.type": codec}))
    job.wait(lambda: outages.cells("opened") == cells + codecs)
    assert job.text.count("waiting") == 2 and "no longer waiting" in job.text
    assert not any("wait_ms" in name for name in outages.metrics())
    assert outages.read("rejects") == []

    group = job.text.partition("for the group ")[2].split()[0]

    def committed():
        asked = broker.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
        return {p.partition: p.offset for p in asked[group].result().topic_partitions}

    job.wait(lambda: committed() == {0: 112, 1: 10, 2: 8})


def test_a_broker_that_is_away_is_named_and_the_job_pages_after_it_or_stops_when_told(
    broker, outages, alertmanager
):
    topic, member = broker.topic(partitions=2), alertmanager().start()
    flags = [topic, "--alertmanager", member.url, "--watchdog", "--out", broker.url(topic)]

    def watchdog():
        alerts = (a for a in member.firing() if a["labels"]["alertname"] == "OncewatchWatchdog")
        return next(alerts, {}).get("endsAt")

    def pages(cell):
        broker.send(topic, [alarm("chat", "chatty"), *outage(cell)])
        chatter = [alarm("chat", "chatty")]
        job.wait(lambda: broker.send(topic, chatter) or cell in str(member.firing()))

    job = outages.start(*flags)
    first = job.wait(watchdog)
    job.wait(lambda: watchdog() > first)
    with broker.away():
        job.wait(lambda: re.search(f"for {topic}.*: the broker gives no answer", job.text))
        last, before = watchdog(), outages.metrics()
        job.wait(lambda: outages.metrics()["input_lag_ms"] > before["input_lag_ms"] + 7000)
        job.wait(lambda: outages.metrics()[f"cause_input_wait_ms {topic} broker"] > 7000)
        job.wait(lambda: "no checkpoint has completed" in job.text)
        assert watchdog() in (last, None)
    pages("after-the-outage")
    rules, served = (ROOT / "monitoring/alerts.yaml").read_text(), exposed(outages.port)
    rare = ("wait_ms", "rejects", "reload_failing")
    assert all(n in served for n in re.findall(r"flink_\w+", rules) if not n.endswith(rare))
    assert 'job_name="oncewatch"' in served
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.2", outages.port))
    job.wait(lambda: (watchdog() or "") > last)

    with broker.away():
        lag = outages.metrics()["event_time_lag_ms"]
        job.wait(lambda: outages.metrics()["event_time_lag_ms"] > lag + 3000)
        job.process.send_signal(signal.SIGTERM)
        job.process.wait(60)
    job = outages.start(*flags)
    pages("after-the-restart")


def test_lost_offsets_are_reported_and_all_that_is_left_is_read(broker, outages):
    topic = broker.topic()

    def send(prefix, number):
        broker.send(topic, [event for n in range(number) for event in outage(f"{prefix}{n}")])

    def counted(number):
        return lambda: len(outages.read("frequencies", "cell")) == number

    def remake():
        broker.admin.delete_topics([topic])[topic].result()
        eventually(lambda: topic not in broker.admin.list_topics(timeout=30).topics)
        broker.topic(name=topic)

    send("a", 30)
    job = outages.start(topic)
    job.wait(counted(30))
    remake()
    send("b", 50)
    job.wait(counted(80))
    assert "topic-reset" in job.text and "deleted and made again" in job.text

    kill_tree(job.process)
    send("c", 20)
    for deleted in broker.admin.delete_records([TopicPartition(topic, 0, 130)]).values():
        deleted.result()
    job = outages.start(topic)
    job.wait(counted(85))
    assert "30 offsets, from 100 up to 130, were deleted before they were read" in job.text

    job.stop()
    remake()
    send("d", 100)
    outages.start(topic).wait(counted(185))
    reasons = [reject["reason"] for reject in outages.read("rejects")]
    assert reasons.count("gap") == 1 and set(reasons) == {"gap", "topic-reset"}


def test_a_codec_without_its_library_ends_the_job_with_the_cure(
    broker, outages, tmp_path, monkeypatch
):
    (tmp_path / "oncewatch").mkdir()
    (tmp_path / "oncewatch" / CONNECTOR.name).write_bytes(find_connector(None).read_bytes())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    job = outages.start(topic := broker.topic())
    padded = [event | {"text": "x" * 1000} for event in outage("c1")]
    broker.send(topic, padded, 0, broker.producer(**{"compression.type": "zstd"}))
    assert job.process.wait(120) == 1
    assert "oncewatch fetch-kafka" in job.text.partition("error: ")[2]
