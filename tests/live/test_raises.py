"""A live job finds the raise of a clear that gives only an id, whatever happens in between."""

import json

import pytest

from oncewatch.job.live import sending
from oncewatch.job.live.topics.function import KeyedDecodeFunction
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events import references
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.settings import Settings
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.records import iso
from oncewatch.rules import load_rules
from tests.support.harness import Context, State, framed, parted
from tests.support.runs import kill_tree, records, write_rules
from tests.support.streams import START, write_jsonl

RULE = {"name": "r", "sequence": ["low voltage"], "by": "resource"}
RULE["incident"] = {"at_least": 1, "until": [{"cleared": "low voltage"}]}
FORMAT_7 = {
    '["x", "1"]': b'\x07[4,{"resource":"x","alarmId":"1","alarm":"low voltage","severity":"MAJOR"}]'
}


def raised(number):
    event = cleared(number) | {"eventTime": iso(START), "perceivedSeverity": "MAJOR"}
    return event | {"notificationType": "notifyNewAlarm", "specificProblem": "low voltage"}


def cleared(number):
    event = {"href": "x", "alarmId": str(number), "eventTime": iso(START + 1000)}
    return event | {"notificationType": "notifyClearedAlarm"}


@pytest.fixture
def restore(tmp_path, monkeypatch):
    """Start a topic's reader. It takes events, and returns how many alarms and rejects it gives."""
    monkeypatch.setattr(sending, "logger", lambda _: print)
    revision = Revision.of(Plan(load_rules(write_rules(tmp_path / "rules.yaml", RULE)), None))

    def restore(state):
        settings = Settings(reading=ReadOptions(preset="3gpp"))
        function = KeyedDecodeFunction("t", None, settings, None, 1)
        function.open(Context(state))

        def read(*events):
            """Each block follows a live change."""
            messages = [(0, n, START, json.dumps(event).encode()) for n, event in enumerate(events)]
            block = framed({"wall": START, "machine": START, "trouble": ""}, messages)
            elements = [e for own in (revision, block) for e in function.process_element(own, None)]
            envelopes, rejects = parted(elements)
            positions = [p for own in envelopes if own.rows for p in own.rows.data["position"]]
            return sum(position >= 0 for position in positions), len(rejects)

        return read

    return restore


def test_a_raise_outlives_a_live_change_and_a_restore_and_is_stored_until_its_clear(restore):
    read = restore(state := {})
    assert read(raised(1), raised(2), raised(3)) == (3, 0)
    assert read(cleared(1)) == (1, 0)
    assert restore(state)(cleared(2), cleared(4)) == (1, 1)
    assert list(state["raises"]) == ['["x", "3"]']


def test_a_clear_may_come_twice_or_just_before_its_raise(restore):
    assert restore({})(cleared(1), raised(1), cleared(1)) == (3, 0)


def test_only_raises_that_are_uncleared_push_out_the_oldest(restore, monkeypatch):
    monkeypatch.setattr(references, "_REMEMBERED", 3)
    read = restore(state := {})
    read(raised(9), raised(8))
    for number in range(10, 20):
        read(raised(number), cleared(number))
    restore(state)(raised(1), raised(2))
    assert sorted(json.loads(key)[1] for key in state["raises"]) == ["1", "2", "8"]


def test_state_format_7_restores(restore):
    assert restore({"raises": State(FORMAT_7)})(cleared(1)) == (1, 0)


@pytest.mark.jvm
@pytest.mark.parametrize("source", ["topic", "folder"])
def test_a_clear_finds_its_raise_after_a_kill(request, start, tmp_path, source):
    """On the topic they are in different partitions."""
    (tmp_path / "in").mkdir()
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", RULE), "--preset", "3gpp", "--watch"]
    flags += ["--out", (out := tmp_path / "out"), "--max-delay", "1s", "--parallelism", "2"]
    if source == "topic":
        topic = (broker := request.getfixturevalue("broker")).topic(partitions=2)
    flags += [
        "--input",
        *([broker.url(topic)] if source == "topic" else [tmp_path / "in", "--follow"]),
    ]

    for number, event in enumerate([raised(1), cleared(1)]):
        if source == "topic":
            broker.send(topic, [event], number)
        else:
            write_jsonl(tmp_path / f"in/{number}.jsonl", [event])
        job = start(*flags)
        job.wait(lambda number=number: len(records(out, "incidents")) > number)
        kill_tree(job.process)
    assert {own.get("reason") for own in records(out, "incidents")} == {None, "recovered"}
    assert records(out, "rejects") == []
