"""Decoding a topic's messages, without a JVM. An exception there would be a restart loop."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oncewatch.job.live.topics.blocks import Messages
from oncewatch.job.live.topics.messages import MessageDecoder
from oncewatch.job.plan import Plan
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules import UsageError
from oncewatch.rules.model import Episode, Rule
from tests.support.harness import framed
from tests.support.streams import START

PLAN = Plan([Rule("r", Episode(["a"], 1), ("cell",))], None)
FLAGS = ReadOptions(maps={"cell": "Cell", "id": "ID"}, clear_when=(("Severity", "ok"),))
GOOD = {"time": START, "alarm": "a", "cell": "x"}


def decode(values, options=FLAGS):
    """Frame the values as KafkaBlock does. Returns their times, rejects and number."""
    records = [(0, offset, -1, value) for offset, value in enumerate(values)]
    messages = Messages.load(framed({"wall": START}, records))
    pieces, rejects = MessageDecoder("t", PLAN, options, "alarm").decode(messages)
    times = [time for piece in pieces for time in piece.decoded.times.tolist()]
    return times, rejects, len(messages.positions)


@pytest.mark.parametrize(
    ("sent", "read"),
    [
        ([START, START, 5000, 0], [START, START, 5000]),
        ([START // 1000, 5], [START, 5000]),
        ([315_532_800_000], [315_532_800_000]),
        ([5000], []),
    ],
)
def test_a_clock_that_is_decades_off_is_read_in_the_unit_of_the_others(sent, read):
    times, rejects, _ = decode([json.dumps(GOOD | {"time": time}).encode() for time in sent])
    assert (times, len(rejects)) == (read, len(sent) - len(read))


def test_a_message_may_be_a_line_or_a_trap_or_hold_one():
    line = b"<187>1 2024-03-21T05:46:40Z x - - a - two\nlines\n"
    trap = b"2024-03-21 05:46:40 x [UDP: [10.0.0.1]:1->[10.0.0.2]:162]:\nsnmpTrapOID.0 = OID: M::a"
    pattern = r"(?P<time>\d+) (?P<alarm>\w) at (?P<cell>\w)"
    for message, options in [
        (line, ReadOptions({"cell": "host"}, preset="syslog")),
        (trap, ReadOptions({"cell": "host"}, preset="snmptrapd")),
        (b"1711000000 a at x", ReadOptions(extract=(("line", pattern),))),
    ]:
        assert decode([b"banner \xff", message, b""], options) == ([START], [], 3)
    holder = json.dumps({"log": {"text": "1711000000 a at x"}}).encode()
    assert decode([holder], ReadOptions(extract=(("log.text", pattern),))) == ([START], [], 1)
    with pytest.raises(UsageError, match="no column 'cell'"):
        decode([line], ReadOptions(preset="syslog"))


def test_a_message_may_lack_a_field_that_a_flag_spells_another_way():
    messages = [GOOD, {"time": START, "Alarm Name": "a"}]
    _, rejects, _ = decode([json.dumps(message).encode() for message in messages], FLAGS)
    assert [(r.reason, r.source[-8:]) for r in rejects] == [("missing-location", "offset 1")]


names = st.sampled_from([*GOOD, "Cell", "id", "severity", "event", "eventList", "eventTime", ""])
scalars = st.sampled_from([START, "a", "", None, True, 1e308, 10**30, -1, "31/12/9999 24:00"])
values = st.recursive(
    scalars | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=4),
    max_leaves=6,
)
documents = values | st.dictionaries(names, values, max_size=2).map(lambda more: GOOD | more)
messages = documents.map(lambda value: json.dumps(value).encode()) | st.binary(max_size=8)
presets = [ReadOptions(preset=name) for name in ("tmf642", "ves", "rfc8632")]
presets += [ReadOptions({"cell": "host"}, preset=name) for name in ("syslog", "snmptrapd")]


@settings(max_examples=200)
@given(
    st.lists(messages, min_size=1, max_size=5), st.sampled_from([ReadOptions(), FLAGS, *presets])
)
def test_a_message_is_judged_alike_alone_and_among_many(some, options):
    alone = [reject.reason for message in some for reject in decode([message], options)[1]]
    _, rejects, read = decode(some * 40, options)
    assert (read, sorted(reject.reason for reject in rejects)) == (
        40 * len(some),
        sorted(alone * 40),
    )
