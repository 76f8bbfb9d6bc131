import json
import re
import time
from base64 import b64encode
from functools import partial
from itertools import count

import pytest
import yaml

from oncewatch.operators.records import milliseconds
from tests.support.avro import ALARM, encoded, registry
from tests.support.kafka import LOGIN, PASSWORD, token_endpoint
from tests.support.needs import ROOT
from tests.support.outages import outage
from tests.support.runs import free_port, kill_tree, oncewatch, records
from tests.support.streams import settles, write_jsonl

pytestmark = pytest.mark.jvm


def test_nothing_is_lost_or_doubled_by_a_kill_or_a_broker_restart(
    broker, scenario, start, tmp_path
):
    topic = broker.topic(partitions=2)
    flags = [*scenario.flags, "--input", broker.url(topic), "--out", broker.url(topic)]
    read = partial(broker.records, topic)
    parts = [scenario.events[first : first + 500] for first in range(0, 3000, 500)]
    send = partial(broker.send, topic, partition=lambda event: int(event["cell"][1:]) % 2)

    job = start(*flags, "--max-delay", "2s")
    assert f"Created the topic {topic}.incidents" in job.text
    send(parts[0])
    job.wait(lambda: read("frequencies"))
    send(parts[1])
    kill_tree(job.process)
    send(parts[2])

    job = start(*flags, "--max-delay", "2s")
    assert "Resuming from" in job.text
    committed = len(read("frequencies"))
    job.wait(lambda: len(read("frequencies")) > committed)
    send(parts[3])
    with broker.away():
        pass
    send(parts[4] + parts[5])
    settles(read, scenario.expected(), job.wait)
    assert read("rejects") == []
    assert json.loads(broker.messages(f"{topic}.incidents")[0].key()).keys() == {"rule", "group"}


def test_a_job_at_a_parallelism_of_eight_gives_the_replays_results(
    broker, scenario, start, tmp_path
):
    topic, out = broker.topic(partitions=3), tmp_path / "out"
    broker.send(topic, scenario.events, partition=lambda event: int(event["cell"][1:]) % 3)
    flags = ["--input", broker.url(topic), "--out", out, "--max-delay", "2s", "--parallelism", 8]
    job = start(*scenario.flags, *flags)
    settles(partial(records, out), scenario.expected(), job.wait)
    assert records(out, "rejects") == []


def test_messages_may_be_syslog_lines(broker, start, tmp_path):
    topic, out = broker.topic(), tmp_path / "out"
    flags = ["--input", broker.url(topic), "--preset", "syslog", "--max-delay", "1s"]
    job = start("--rules", "network", *flags, "--out", out)
    line = "<189>{} r1 9: %BGP-5-ADJCHANGE: neighbor 10.0.0.2 Down User reset\n"
    broker.send(topic, [b"\xff", None, line.format(time.strftime("%b %e %T", time.gmtime()))])
    (opened,) = job.wait(lambda: records(out, "incidents"))
    assert (opened["rule"], opened["group"]) == ("bgp-cleared", {"host": "r1"})
    assert abs(milliseconds(opened["time"]) - 1000 * time.time()) < 600_000
    assert records(out, "rejects") == []


def secure_config(path, broker, password):
    options = {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.jaas.config": f'{LOGIN} username="noc" password={password};',
        "ssl.truststore.location": str(broker.keystore),
        "ssl.truststore.password": PASSWORD,
    }
    path.write_text(json.dumps({"kafka": options}))
    return path


def test_broken_messages_are_rejected_over_tls_and_no_secret_is_logged(
    broker, scenario, start, tmp_path
):
    topic = broker.topic()
    deep = b"[" * 5000 + b"]" * 5000
    broken = [b'{"time": 1', b"null", b'{"alarm": "\xff"}', deep, b"7", {"alarm": "a"}]
    broker.send(topic, [*broken, None, *scenario.events[:400]])
    url = f"kafka://{broker.secure_address}/{topic}"
    config = secure_config(tmp_path / "config.yaml", broker, f'"{PASSWORD}"')
    flags = ["--config", config, "--max-delay", "0s", "--delivery", "at-least-once"]
    job = start(*scenario.flags, "--input", url, "--out", url, *flags)
    settles(partial(broker.records, topic), scenario.expected(scenario.events[:400]), job.wait)
    job.stop()

    reasons = ["bad-json", "bad-json", "bad-encoding", "too-deep", "bad-json", "bad-record"]
    assert {r["source"]: r["reason"] for r in broker.records(topic, "rejects")} == {
        f"topic {topic} partition 0 offset {offset}": reason
        for offset, reason in enumerate(reasons)
    }
    assert "restarts" not in job.text
    for path in (*(tmp_path / "state").rglob("*"), *tmp_path.glob("job-*")):
        assert not path.is_file() or PASSWORD.encode() not in path.read_bytes(), path


def test_oauthbearer_logs_in_through_a_token_endpoint(broker, outages, tmp_path, monkeypatch):
    config = secure_config(tmp_path / "config.yaml", broker, "")
    manual = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/kafka.md").read_text(), re.DOTALL)
    (oauth,) = (yaml.safe_load(text)["kafka"] for text in manual if "OAUTHBEARER" in text)
    monkeypatch.setenv("CLIENT_SECRET", PASSWORD)
    broker.send(topic := broker.topic(), outage("c1"))
    with token_endpoint("oncewatch", PASSWORD) as url:
        oauth["sasl.oauthbearer.token.endpoint.url"] = url
        config.write_text(json.dumps({"kafka": json.loads(config.read_text())["kafka"] | oauth}))
        job = outages.start(topic, "--config", config, address=broker.secure_address)
        job.wait(lambda: outages.cells("opened"))


def test_avro_waits_for_its_registry_through_a_restart_and_loses_nothing(
    broker, scenario, start, tmp_path
):
    topic, out, events = broker.topic(), tmp_path / "out", scenario.events[:1200]
    evolved = ALARM | {"fields": [*ALARM["fields"], {"name": "note", "type": "string"}]}
    authorization = f"Basic {b64encode(b'noc:hunter/2').decode()}"
    with registry({1: ALARM, 2: evolved}, authorization) as server:
        flags = [*scenario.flags, "--input", broker.url(topic), "--out", out, "--max-delay", "1s"]
        flags += ["--schema-registry", server.url.replace("//", "//noc:hunter/2@")]
        broker.send(topic, map(encoded, events[:600]))
        job = start(*flags)
        job.wait(lambda: records(out, "frequencies"))
        server.is_up = False
        broker.send(topic, [encoded(event | {"note": ""}, evolved, 2) for event in events[600:]])
        job.wait(lambda: "Schema Registry" in job.text)
        assert "Schema Registry" in oncewatch("status", tmp_path / "state", status=1)
        job.stop()
        assert "hunter" not in job.text + (tmp_path / "state/flink.log").read_text()
        job = start(*flags)
        server.is_up = True
        settles(partial(records, out), scenario.expected(events), job.wait)
    assert records(out, "rejects") == [] and "restarts" not in job.text


def test_two_jobs_share_their_topics_and_one_outlives_a_rebuilt_broker(broker, outages, tmp_path):
    topic = broker.topic()
    flags = [topic, "--out", broker.url(topic)]
    jobs = [outages.start(*flags, state=tmp_path / name) for name in ("first", "second")]
    broker.send(topic, outage("c1"))
    jobs[0].wait(lambda: len(broker.records(topic, "frequencies")) == 4)
    jobs[1].stop()
    assert not any("restarts" in job.text for job in jobs)

    # A transaction is pending in the last checkpoint only if it had something to commit.
    committed = len(broker.messages(f"{topic}.frequencies"))
    numbers = count()
    jobs[0].wait(
        lambda: (
            [broker.send(topic, outage(f"c{next(numbers)}")) for _ in range(10)]
            and len(broker.messages(f"{topic}.frequencies")) > committed + 40
        )
    )
    kill_tree(jobs[0].process)
    broker.stop()
    broker.rebuild()
    broker.send(broker.topic(name=topic), outage("later"))
    job = outages.start(*flags, state=tmp_path / "first")
    job.wait(lambda: "later" in str(broker.records(topic, "incidents")))
    assert "has forgotten the transaction" in job.text and "restarts" not in job.text


def test_a_mistyped_login_does_not_show_the_password(broker, scenario, tmp_path):
    config = secure_config(tmp_path / "config.yaml", broker, "two hunter2words")
    url = f"kafka://{broker.secure_address}/alarms"
    flags = ["--input", url, "--out", tmp_path / "out", "--config", config]
    text = oncewatch("run", *scenario.flags, *flags, status=1)
    assert "cannot use the Kafka broker" in text
    assert "hunter2" not in text + (tmp_path / "out/flink.log").read_text()


def test_a_missing_topic_is_named(broker, scenario, tmp_path):
    topic = broker.topic()
    flags = ["--input", broker.url(topic + "x"), "--out", tmp_path / "out"]
    text = oncewatch("run", *scenario.flags, *flags, status=2)
    assert "does not exist" in text and f"did you mean '{topic}'" in text


def test_an_unreachable_broker_is_named(broker, scenario, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    (config := tmp_path / "config.yaml").write_text(
        "kafka: {request.timeout.ms: 500, default.api.timeout.ms: 1000}"
    )
    flags = ["--input", f"kafka://{address}/alarms", "--out", tmp_path / "out", "--config", config]
    assert f"broker at {address}: no answer" in oncewatch("run", *scenario.flags, *flags, status=1)


def test_a_missing_or_wrong_connector_is_named(scenario, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    flags = ["run", *scenario.flags, "--input", "kafka://127.0.0.1:1/a", "--out", tmp_path / "out"]
    assert "oncewatch fetch-kafka" in oncewatch(*flags, status=2)
    assert "not Flink's shaded" in oncewatch(*flags, "--kafka-jar", scenario.rules, status=2)


def test_a_replay_can_write_to_kafka(broker, scenario, tmp_path):
    alarms = write_jsonl(tmp_path / "alarms.jsonl", scenario.events)
    oncewatch("run", *scenario.flags, "--input", alarms, "--out", broker.url("replayed"))
    settles(partial(broker.records, "replayed"), scenario.expected(), lambda check: None)
