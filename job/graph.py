"""The graph that every job has: count, then incidents, then causes.

A replay, a live job and `count_episodes` differ in their sources and sinks, and in the time by
which rows are due. Checkpoints find an operator's state by its uid, so a uid must never change.

Of the Python operators in one chain, only the last may call NumPy or pyarrow. Each has its own
thread state, and before Python 3.12 native code that takes the GIL deadlocks under any but the
first one opened.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from pyflink.common import Types
from pyflink.datastream import DataStream, KeyedStream, OutputTag, StreamExecutionEnvironment
from pyflink.datastream.data_stream import _create_j_data_stream_python_function_info
from pyflink.datastream.functions import Function, KeyedProcessFunction
from pyflink.fn_execution.flink_fn_execution_pb2 import UserDefinedDataStreamFunction
from pyflink.java_gateway import get_gateway

from oncewatch.job.live.stages import LiveCountEpisodes, LiveFindCauses, LiveJudgeIncidents
from oncewatch.job.runtime.glue import add_glue
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.batches.rows import ALARM, INCIDENT, OCCURRENCE
from oncewatch.operators.flink.operator import CountEpisodes, FindCauses, JudgeIncidents
from oncewatch.operators.flink.outputs import (
    BYTES,
    FREQUENCIES,
    INCIDENTS,
    KEYED,
    PAGES,
    REJECTS,
    STOPS,
)
from oncewatch.operators.limits import MAX_PENDING
from oncewatch.operators.stages.causes import CauseStage
from oncewatch.operators.stages.count import CountStage
from oncewatch.operators.stages.incidents import IncidentStage
from oncewatch.operators.stages.live_causes import LiveCauseStage
from oncewatch.operators.stages.live_incidents import LiveIncidentStage
from oncewatch.operators.time.live import AlarmTime
from oncewatch.operators.time.policy import EventTime
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.rulebook import Rulebook


class StageFunctions(NamedTuple):
    """The functions of one job, and how long each may leave a new watermark unhandled."""

    count: CountEpisodes
    incidents: JudgeIncidents
    causes: FindCauses | None
    watermark_interval_ms: int

    @classmethod
    def in_event_time(
        cls, book: Rulebook, is_replay: bool, max_pending: int = MAX_PENDING
    ) -> "StageFunctions":
        """Those of a replay or of `count_episodes`, which believe every alarm's time."""
        count = partial(CountStage, time=EventTime(ALARM, is_replay), max_pending=max_pending)
        incidents = partial(IncidentStage, time=EventTime(OCCURRENCE, is_replay))
        causes = partial(CauseStage, time=EventTime(INCIDENT, is_replay))
        return cls(
            CountEpisodes(count, first=Revision.of(book)),
            JudgeIncidents(incidents, receivers=1),
            # Flink will not drop state, so a job that can be restored always has this one.
            FindCauses(causes) if book.has_pages or not is_replay else None,
            watermark_interval_ms=0 if is_replay else 100,
        )

    @classmethod
    def live(
        cls, timing: Timing, max_pending: int, sources: int, parallelism: int
    ) -> "StageFunctions":
        """Those of a live job, which repair clocks, and get their rules through the sources."""
        count = partial(CountStage, time=AlarmTime(timing, max_pending), max_pending=max_pending)
        return cls(
            LiveCountEpisodes(count, sources=sources),
            LiveJudgeIncidents(partial(LiveIncidentStage, timing=timing), receivers=1),
            LiveFindCauses(partial(LiveCauseStage, timing=timing), receivers=parallelism),
            timing.watermark_interval_ms,
        )


class Stages(NamedTuple):
    """The stages' operators, and their output streams of JSON Lines by name."""

    counting: DataStream
    judging: DataStream
    paging: DataStream | None
    outputs: dict[str, DataStream]


def add_stages(
    env: StreamExecutionEnvironment,
    sources: Sequence[DataStream],
    functions: StageFunctions,
    uid_prefix: str = "",
) -> Stages:
    """Add the keyed functions after some Python operators that emit envelopes."""
    glue = add_glue(env, "stages")

    def add_stage(
        inputs: Sequence[DataStream], function: Function, name: str, earlier_uid: str = ""
    ) -> DataStream:
        first, *others = (_with_watermarks(stream, glue, earlier_uid) for stream in inputs)
        keyed = by_key(first.union(*others) if others else first)._j_data_stream
        # An envelope is addressed for one parallelism, so none may be in flight in a checkpoint.
        keyed.getTransformation().getPartitioner().disableUnalignedCheckpoints()
        arguments = python_arguments(env, function, KEYED.get_java_type_info())
        operator = glue.StageOperator(*arguments, functions.watermark_interval_ms)
        return add_operator(keyed, operator, uid_prefix + name)

    # Format 7 of `count_episodes` has state under these uids, which Flink drops only if they stay.
    earlier_uids = [
        uid_prefix and f"{uid_prefix}{name}-recovery" for name in ("count", "incidents")
    ]
    counted = add_stage(sources, functions.count, "count", earlier_uids[0])
    judged = add_stage([counted], functions.incidents, "incidents", earlier_uids[1])
    paged = functions.causes and add_stage([judged], functions.causes, "causes").set_parallelism(1)

    rejects = [side_output(stream, REJECTS) for stream in (counted, judged, *sources)]
    outputs = {
        "frequencies": side_output(counted, FREQUENCIES),
        "incidents": side_output(judged, INCIDENTS),
        "rejects": rejects[0].union(*rejects[1:]),
        "stops": side_output(counted, STOPS),
    }
    if paged:
        outputs["pages"] = side_output(paged, PAGES)
    return Stages(counted, judged, paged, outputs)


def python_arguments(
    env: StreamExecutionEnvironment, function: Function, input_type: Any
) -> list[Any]:
    """Return what PyFlink's Java operators are made from, for a function that emits `KEYED`."""
    kind = UserDefinedDataStreamFunction.PROCESS
    if isinstance(function, KeyedProcessFunction):
        kind = UserDefinedDataStreamFunction.KEYED_PROCESS
    configuration = env._j_stream_execution_environment.getConfiguration().clone()
    pickled = _create_j_data_stream_python_function_info(function, kind)
    return [configuration, pickled, input_type, KEYED.get_java_type_info()]


def add_operator(java_stream: Any, operator: Any, uid: str) -> DataStream:
    """Add a Java operator that runs a Python function, which may emit to any of the streams."""
    tags = [tag.get_java_output_tag() for tag in (FREQUENCIES, INCIDENTS, STOPS, PAGES, REJECTS)]
    operator.addSideOutputTags(tags)
    return named(DataStream(java_stream.transform(uid, KEYED.get_java_type_info(), operator)), uid)


def named(stream: DataStream, uid: str) -> DataStream:
    return stream.name(uid).uid(uid)


def by_key(keyed: DataStream) -> KeyedStream:
    """Key a KEYED stream, as `key_by` does after a Python operator of its own has added the key."""
    key_type = Types.ROW([Types.STRING()]).get_java_type_info()
    selector = get_gateway().jvm.KeyByKeySelector()
    return KeyedStream(keyed._j_data_stream.keyBy(selector, key_type), BYTES, keyed)


def side_output(stream: DataStream, tag: OutputTag) -> DataStream:
    """Like `get_side_output`, which passes every element through Python once more."""
    return DataStream(stream._j_data_stream.getSideOutput(tag.get_java_output_tag()))


def _with_watermarks(stream: DataStream, glue: Any, uid: str) -> DataStream:
    """Turn the watermarks that a Python function emits into Flink's; see Watermarks.java."""
    emitting = stream._j_data_stream
    marked = emitting.transform("watermarks", KEYED.get_java_type_info(), glue.Watermarks())
    marked.uid(uid or f"watermarks-{stream.get_name()}")
    return DataStream(marked.setParallelism(emitting.getParallelism()))
