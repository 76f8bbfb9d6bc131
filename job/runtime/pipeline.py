"""The part of the job graph that replay and live runs share.

Checkpoints find an operator's state by its uid, so a uid must never change.

Of the Python operators in one chain, only the last may call NumPy or pyarrow. Each has its own
thread state, and before Python 3.12 native code that takes the GIL deadlocks under any but the
first one opened.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pyflink.common import Types
from pyflink.datastream import DataStream, KeyedStream, OutputTag, StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

from oncewatch.job.runtime.glue import add_glue
from oncewatch.job.settings import Settings
from oncewatch.operators.flink.outputs import BYTES, FREQUENCIES, KEYED, REJECTS, STOPS
from oncewatch.operators.flink.stages import CountFunction, IncidentFunction
from oncewatch.rules.rulebook import Rulebook


class Stages(NamedTuple):
    """The two operators, and the job's output streams by name."""

    counting: DataStream
    judging: DataStream
    outputs: dict[str, DataStream]


def named(stream: DataStream, uid: str) -> DataStream:
    return stream.name(uid).uid(uid)


def by_key(keyed: DataStream) -> KeyedStream:
    """Key a KEYED stream, as `key_by` does after a Python operator of its own has added the key."""
    key_type = Types.ROW([Types.STRING()]).get_java_type_info()
    selector = get_gateway().jvm.KeyByKeySelector()
    return KeyedStream(keyed._j_data_stream.keyBy(selector, key_type), BYTES, keyed)


def count_and_judge(
    env: StreamExecutionEnvironment,
    sources: Sequence[DataStream],
    book: Rulebook,
    settings: Settings,
    had_stops: bool = False,
) -> Stages:
    """Add both keyed stages after streams of shipments.

    A sink has state, which Flink will not drop. So a job that `had_stops` keeps that stream.
    """
    add_glue(env, "state")
    timing = settings.timing if settings.is_live else None
    # In a live job the rulebook comes to the stages through the sources.
    first = Rulebook() if timing else book
    shipments = sources[0].union(*sources[1:]) if sources[1:] else sources[0]
    count = CountFunction(first, timing, len(sources), settings.max_pending)
    counted = named(by_key(shipments).process(count, KEYED), "count")
    judge = IncidentFunction(first, timing)
    incidents = named(by_key(counted).process(judge, Types.STRING()), "incidents")
    rejects = [side_output(stream, REJECTS) for stream in (counted, incidents, *sources)]
    streams = {
        "frequencies": side_output(counted, FREQUENCIES),
        "incidents": incidents,
        "rejects": rejects[0].union(*rejects[1:]),
    }
    if had_stops or any(rule.until for rule in book.rules):
        streams["stops"] = side_output(counted, STOPS)
    return Stages(counted, incidents, streams)


def side_output(stream: DataStream, tag: OutputTag) -> DataStream:
    """Like `get_side_output`, which passes every element through Python once more."""
    return DataStream(stream._j_data_stream.getSideOutput(tag.get_java_output_tag()))
