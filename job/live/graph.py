"""The job graph of a live run."""

from pathlib import Path
from typing import Any

from pyflink.common import Types, WatermarkStrategy
from pyflink.datastream import DataStream, StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

from oncewatch.job.kafka.client import Kafka
from oncewatch.job.kafka.sink import has_topic, write_topics
from oncewatch.job.live.alerts.function import AlertFunction
from oncewatch.job.live.files.function import FolderFunction
from oncewatch.job.live.state.folder import StateFolder
from oncewatch.job.live.topics.function import DecodeFunction
from oncewatch.job.live.topics.source import group_of, read_topic
from oncewatch.job.plan import Plan
from oncewatch.job.runtime.glue import add_glue
from oncewatch.job.runtime.pipeline import by_key, count_and_judge, named, side_output
from oncewatch.job.runtime.sinks import write_files
from oncewatch.job.settings import Settings, Topic
from oncewatch.job.terminal import say
from oncewatch.operators.events import digest
from oncewatch.operators.flink.outputs import ALERTS, BYTES, KEYED

_TICKS_PER_SECOND = 4.0


def build_live_job(
    env: StreamExecutionEnvironment, plan: Plan, settings: Settings, state: StateFolder | None
) -> None:
    glue = add_glue(env, "live")
    identity = _identity(plan, settings, state)
    kafka = Kafka(env, settings, identity) if settings.uses_kafka else None
    lock = state.job_lock if state else None

    def announced(source: Any, name: str, is_first: bool) -> DataStream:
        announcer = glue.Announcer(state.completed.url if state and is_first else None)
        stream = source.transform("announce", BYTES.get_java_type_info(), announcer)
        # Format 1 has state under `clock`, and Flink drops it only if that uid is still there.
        uid = "clock" if is_first else f"announce-{name}"
        return DataStream(stream.uid(uid).setParallelism(source.getParallelism()))

    sources: list[DataStream] = []
    for topic in settings.topics:
        assert kafka is not None
        blocks = announced(read_topic(env, kafka, topic), topic.name, not sources)
        decode = DecodeFunction(topic.name, plan, settings, lock)
        sources.append(named(blocks.process(decode, KEYED), f"decode-{topic.name}"))
    if kafka and sources:
        say(f"Committing offsets for the group {group_of(kafka)}")
    else:
        ticks = announced(_ticks(env, glue), "ticks", True).key_by(lambda _: "", Types.STRING())
        folder = FolderFunction(plan, settings, env.get_parallelism(), lock)
        sources.append(named(ticks.process(folder, KEYED), "folder").set_parallelism(1))

    # Only a topic can show that an earlier run had this stream. A folder's sink costs little.
    out = settings.out
    had_stops = has_topic(kafka, out, "stops") if kafka and isinstance(out, Topic) else True
    streams = count_and_judge(env, sources, plan, settings, had_stops)
    alerts = AlertFunction(settings.alertmanager, identity if settings.watchdog else None)
    named(by_key(side_output(streams["incidents"], ALERTS)).process(alerts, BYTES), "alerts")
    if kafka and isinstance(settings.out, Topic):
        write_topics(kafka, streams, settings.out)
    elif settings.out and not isinstance(settings.out, Topic):
        write_files(streams, settings.out)


def _identity(plan: Plan, settings: Settings, state: StateFolder | None) -> str:
    """A job is known by its state folder, or else by its rules, and by its input and output."""
    own = state.root.url if state else sorted(rule.name for rule in plan.rules)
    inputs = [topic.name for topic in settings.topics[:1]]
    inputs = inputs or [str(Path(path).absolute()) for path in settings.paths[:1]]
    out = settings.out.name if isinstance(settings.out, Topic) else ""
    return f"{digest(repr([own, inputs, out])) % (1 << 48):012x}"


def _ticks(env: StreamExecutionEnvironment, glue: Any) -> Any:
    flink = get_gateway().jvm.org.apache.flink
    source = flink.connector.datagen.source.DataGeneratorSource(
        glue.Ticks(),
        1 << 62,
        flink.api.connector.source.util.ratelimit.RateLimiterStrategy.perSecond(_TICKS_PER_SECOND),
        BYTES.get_java_type_info(),
    )
    strategy = WatermarkStrategy.no_watermarks()._j_watermark_strategy
    ticks = env._j_stream_execution_environment.fromSource(source, strategy, "ticks")
    return ticks.uid("ticks").setParallelism(1)
