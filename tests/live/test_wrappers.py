"""What Kafka's tools wrap a message in, and Avro, without a JVM."""

import json
import random

import fastavro
import pytest

from oncewatch.job.live.topics import avro
from oncewatch.job.live.topics.blocks import Messages
from oncewatch.job.live.topics.messages import MessageDecoder
from oncewatch.job.plan import Plan
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules import UsageError
from oncewatch.rules.model import Episode, Rule
from tests.support.avro import ALARM, encoded, frame
from tests.support.harness import framed
from tests.support.runs import Reading, write_rules
from tests.support.streams import START

PLAN = Plan([Rule("r", Episode(["a"], 1), ("cell",))], None)
GOOD = {"time": START, "alarm": "a", "cell": "x"}
PLAIN = json.dumps(GOOD).encode()
SCHEMAS = {
    "1": [{"schema": json.dumps(ALARM)}],
    "2": [{"schema": "{}", "schemaType": "JSON"}],
    "3": [{"schema": "message A {}", "schemaType": "PROTOBUF"}],
    "4": [],
}


def decode(values, schemas=None, **options):
    """Return the events' times, and each reject's offset and detail."""
    records = [(0, offset, -1, value) for offset, value in enumerate(values)]
    messages = Messages.load(framed({"wall": START, "schemas": schemas or {}}, records))
    pieces, rejects = MessageDecoder("t", PLAN, ReadOptions(**options), "alarm").decode(messages)
    times = sorted(time for piece in pieces for time in piece.decoded.times.tolist())
    return times, {int(reject.source.split()[-1]): reject.detail for reject in rejects}


def connect(payload):
    return json.dumps({"schema": {"type": "struct"}, "payload": payload}).encode()


@pytest.mark.parametrize("copies", [1, 50])
def test_framed_json_and_connect_are_read_and_tombstones_passed_over(copies):
    turned = json.dumps({"payload": GOOD, "schema": None}).encode()
    values = [frame(7, PLAIN), None, connect(GOOD), connect(GOOD), connect(None), turned, PLAIN]
    assert decode(values * copies) == ([START] * 5 * copies, {})


def test_flags_that_reach_into_a_payload_go_on_working():
    maps = {name: f"payload.{name}" for name in GOOD}
    assert decode([connect(GOOD)], maps=maps) == ([START], {})


def test_what_cannot_be_read_says_what_it_needs():
    assert "give --schema-registry" in decode([encoded(GOOD)])[1][0]
    values = [encoded(GOOD), frame(2, PLAIN), frame(3, b"\0\b\1"), frame(4, b"x")]
    times, rejects = decode(values, SCHEMAS)
    assert times == [START] * 2 and rejects.keys() == {2, 3}
    assert "Protobuf" in rejects[2] and "count_episodes" in rejects[2]
    assert rejects[3] == "the Schema Registry has no schema 4"


@pytest.mark.parametrize("seed", range(30))
def test_avro_is_read_alike_in_columns_and_one_by_one(seed, monkeypatch):
    pick = random.Random(seed)
    cells = ["x", "贵阳", "two\nlines", "", None]
    values = [encoded(GOOD | {"time": START + n, "cell": pick.choice(cells)}) for n in range(100)]
    for row in pick.sample(range(100), seed % 3):
        cut = pick.randrange(5, len(values[row]))
        values[row] = values[row][:cut] + pick.choice([b"", b"\xff", values[row][cut:] + b"\n"])
    results, as_columns = [], avro.AvroSchema.as_columns
    monkeypatch.setattr(
        avro.AvroSchema, "as_columns", lambda *a: results.append(as_columns(*a)) or results[-1]
    )
    fast = decode(values, SCHEMAS)
    assert results[0] is not None or seed % 3
    monkeypatch.setattr(avro.AvroSchema, "as_columns", lambda *_: None)
    assert fast == decode(values, SCHEMAS) and len(fast[0]) > 40


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy"])
def test_an_avro_file_is_read_and_one_that_is_cut_short_is_named(tmp_path, codec):
    rules = write_rules(tmp_path / "rules.yaml", {"name": "r", "sequence": ["a"], "by": "cell"})
    with (path := tmp_path / "export").open("wb") as file:
        fastavro.writer(file, ALARM, [GOOD | {"time": START + n} for n in range(9000)], codec)
    assert Reading(rules, path).times == list(range(START, START + 9000))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(UsageError, match="export"):
        Reading(rules, path)
