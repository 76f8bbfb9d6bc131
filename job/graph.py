"""The part of the job graph that replay and live runs share.

Checkpoints find an operator's state by its uid, so a uid must never change.

Of the Python operators in one chain, only the last may call NumPy or pyarrow. Each has its own
thread state, and before Python 3.12 native code that takes the GIL deadlocks under any but the
first one opened.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from pyflink.common import Types
from pyflink.datastream import (
    DataStream,
    KeyedProcessFunction,
    KeyedStream,
    OutputTag,
    StreamExecutionEnvironment,
)
from pyflink.datastream.data_stream import _create_j_data_stream_python_function_info
from pyflink.fn_execution.flink_fn_execution_pb2 import UserDefinedDataStreamFunction as Function
from pyflink.java_gateway import get_gateway

from oncewatch.job.runtime.glue import add_glue
from oncewatch.job.settings import Settings
from oncewatch.operators.flink.live_stages import (
    LiveCauseFunction,
    LiveCountFunction,
    LiveIncidentFunction,
)
from oncewatch.operators.flink.outputs import (
    BYTES,
    FREQUENCIES,
    INCIDENTS,
    KEYED,
    PAGES,
    REJECTS,
    STOPS,
)
from oncewatch.operators.flink.stages import ReplayCauseFunction, ReplayCountFunction, StageFunction
from oncewatch.operators.stages.causes import CauseStage, LiveCauseStage
from oncewatch.operators.stages.count import CountStage, LiveCountStage
from oncewatch.operators.stages.incidents import LiveIncidentStage, ReplayIncidentStage
from oncewatch.rules.rulebook import Rulebook


class Stages(NamedTuple):
    """The stages' operators, and the job's output streams by name."""

    counting: DataStream
    judging: DataStream
    paging: DataStream | None
    outputs: dict[str, DataStream]


def named(stream: DataStream, uid: str) -> DataStream:
    return stream.name(uid).uid(uid)


def by_key(keyed: DataStream) -> KeyedStream:
    """Key a KEYED stream, as `key_by` does after a Python operator of its own has added the key."""
    key_type = Types.ROW([Types.STRING()]).get_java_type_info()
    selector = get_gateway().jvm.KeyByKeySelector()
    return KeyedStream(keyed._j_data_stream.keyBy(selector, key_type), BYTES, keyed)


def with_watermarks(stream: DataStream, glue: Any, uid: str) -> DataStream:
    """Turn the watermarks that a Python function emits into Flink's; see Watermarks.java."""
    emitting = stream._j_data_stream
    marked = emitting.transform("watermarks", KEYED.get_java_type_info(), glue.Watermarks())
    return DataStream(marked.uid(uid).setParallelism(emitting.getParallelism()))


def replay_stages(
    env: StreamExecutionEnvironment, source: DataStream, book: Rulebook, settings: Settings
) -> Stages:
    """Add the stages of a replay after its stream of envelopes."""
    count = partial(CountStage.for_replay, book=book, max_pending=settings.max_pending)
    judge = StageFunction(partial(ReplayIncidentStage, book=book), receivers=1)
    has_stops = any(rule.until for rule in book.rules)
    causes = ReplayCauseFunction(partial(CauseStage.for_replay, book=book))
    functions = ReplayCountFunction(count), judge, causes if book.has_pages else None
    return _connect(env, [source], *functions, has_stops, 0)


def live_stages(
    env: StreamExecutionEnvironment,
    sources: Sequence[DataStream],
    settings: Settings,
    has_stops: bool,
) -> Stages:
    """Add the stages of a live job, whose rulebook comes to them through the sources."""
    count = partial(LiveCountStage, timing=settings.timing, max_pending=settings.max_pending)
    judge = LiveIncidentFunction(partial(LiveIncidentStage, timing=settings.timing), receivers=1)
    # Flink will not drop state, so this is there even while no rule has causes.
    paging = partial(LiveCauseStage, timing=settings.timing)
    causes = LiveCauseFunction(paging, receivers=env.get_parallelism())
    functions = LiveCountFunction(count, len(sources)), judge, causes
    return _connect(env, sources, *functions, has_stops, settings.timing.watermark_interval_ms)


def _connect(
    env: StreamExecutionEnvironment,
    sources: Sequence[DataStream],
    count: KeyedProcessFunction,
    judge: KeyedProcessFunction,
    causes: KeyedProcessFunction | None,
    has_stops: bool,
    watermark_interval_ms: int,
) -> Stages:
    glue = add_glue(env, "stages")

    def stage(inputs: Sequence[DataStream], function: KeyedProcessFunction, uid: str) -> DataStream:
        first, *others = (with_watermarks(s, glue, f"watermarks-{s.get_name()}") for s in inputs)
        operator = glue.StageOperator(
            env._j_stream_execution_environment.getConfiguration(),
            _create_j_data_stream_python_function_info(function, Function.KEYED_PROCESS),
            KEYED.get_java_type_info(),
            KEYED.get_java_type_info(),
            watermark_interval_ms,
        )
        keyed = by_key(first.union(*others) if others else first)._j_data_stream
        return named(DataStream(keyed.transform(uid, KEYED.get_java_type_info(), operator)), uid)

    counted = stage(sources, count, "count")
    judged = stage([counted], judge, "incidents")
    rejects = [side_output(stream, REJECTS) for stream in (counted, judged, *sources)]
    streams = {
        "frequencies": side_output(counted, FREQUENCIES),
        "incidents": side_output(judged, INCIDENTS),
        "rejects": rejects[0].union(*rejects[1:]),
    }
    if has_stops:
        streams["stops"] = side_output(counted, STOPS)
    paged = causes and stage([judged], causes, "causes").set_parallelism(1)
    if paged:
        streams["pages"] = side_output(paged, PAGES)
    return Stages(counted, judged, paged, streams)


def side_output(stream: DataStream, tag: OutputTag) -> DataStream:
    """Like `get_side_output`, which passes every element through Python once more."""
    return DataStream(stream._j_data_stream.getSideOutput(tag.get_java_output_tag()))
