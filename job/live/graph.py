"""The job graph of a live run."""

from pathlib import Path
from typing import Any

from pyflink.common import Types, WatermarkStrategy
from pyflink.datastream import DataStream, KeyedStream, StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway
from pyflink.util.java_utils import to_jarray

from oncewatch.job.graph import StageFunctions, add_stages, by_key, named, side_output
from oncewatch.job.kafka.client import Kafka
from oncewatch.job.kafka.sink import has_topic, topic_request, write_topics
from oncewatch.job.live.alerts.function import AlertFunction
from oncewatch.job.live.changes.function import Watch, WatchFunction
from oncewatch.job.live.files.function import FolderFunction
from oncewatch.job.live.state.folder import StateFolder
from oncewatch.job.live.topics.function import DecodeFunction, KeyedDecodeFunction
from oncewatch.job.live.topics.source import group_of, read_topic
from oncewatch.job.plan import Plan
from oncewatch.job.results import STREAMS
from oncewatch.job.runtime.filesystems import Url
from oncewatch.job.runtime.glue import add_glue
from oncewatch.job.runtime.sinks import write_files
from oncewatch.job.settings import Remote, Settings, Topic
from oncewatch.job.status.files import ENDED
from oncewatch.job.status.function import Retention, StatusFunction
from oncewatch.job.terminal import say
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.batches.events import digest
from oncewatch.operators.flink.outputs import ALERTS, BYTES, KEYED, STATUS

_TICKS_PER_SECOND = 4.0


def build_live_job(
    env: StreamExecutionEnvironment,
    plan: Plan,
    settings: Settings,
    state: StateFolder | None,
    folder: StateFolder | None,
    watch: Watch | None,
    had_pages: bool = False,
) -> None:
    """Add the job's operators to `env`. `folder` is the `state`, or else any scratch folder."""
    glue = add_glue(env, "live")
    identity = _identity(plan, settings, state)
    kafka = Kafka(env, settings, identity) if settings.uses_kafka else None
    out = settings.out

    # 1. Load the rules, and read the alarms.
    ticks = _ticks(env, glue)
    watching = _under_one_key(_announced(ticks, glue, "announce watch"), glue)
    pages = topic_request(kafka, out, "pages") if kafka and isinstance(out, Topic) else None
    pages = pages if "pages" in settings.streams else None
    watcher = named(watching.process(WatchFunction(settings, watch, pages), BYTES), "watch")
    revisions = watcher.set_parallelism(1)._j_data_stream.broadcast()
    inputs = _Inputs(env, glue, settings, folder, revisions if watch else None)
    lock, first = state.job_lock if state else None, None if watch else Revision.of(plan)
    if kafka and settings.topics:
        sources = [inputs.topic(kafka, topic, first, lock) for topic in settings.topics]
        say(f"Committing offsets for the group {group_of(kafka)}")
    else:
        sources = [inputs.files(ticks, first, lock)]

    # 2. Count, judge incidents and find causes, as every job does.
    parallelism = env.get_parallelism()
    functions = StageFunctions.live(
        settings.timing, settings.max_pending, len(sources), parallelism
    )
    counting, judging, paging, outputs = add_stages(env, sources, functions)
    assert paging is not None

    # 3. Send the alerts, and write the status.
    views = by_key(side_output(judging, ALERTS).union(side_output(paging, ALERTS)))
    alerts = named(views.process(AlertFunction(settings, identity), BYTES), "alerts")
    reporters = watcher, *sources, counting, judging, paging, alerts
    updates = [side_output(operator, STATUS) for operator in reporters]
    _write_status(by_key(updates[0].union(*updates[1:])), glue, settings, folder, parallelism)

    # 4. Write the results. Flink will not drop a sink's state, so a job keeps each that it has had.
    if kafka and isinstance(out, Topic):
        had_stops = bool(state and state.manifest and state.manifest.has_stops)
        has_until = any(rule.until for rule in plan.rules)
        if not (has_until or watch or had_stops or has_topic(kafka, out, "stops")):
            del outputs["stops"]
        if not (plan.has_pages or watch or had_pages or has_topic(kafka, out, "pages")):
            del outputs["pages"]
    _write_results(outputs, glue, kafka, settings, plan.has_pages)


class _Inputs:
    """Adds the operators that turn an input into envelopes. `revisions` are those of `--watch`."""

    def __init__(
        self,
        env: StreamExecutionEnvironment,
        glue: Any,
        settings: Settings,
        folder: StateFolder | None,
        revisions: Any,
    ) -> None:
        self._env, self._glue, self._settings = env, glue, settings
        self._folder, self._revisions = folder, revisions
        self._is_first = True

    def topic(
        self, kafka: Kafka, topic: Topic, first: Revision | None, lock: str | None
    ) -> DataStream:
        blocks = read_topic(self._env, kafka, topic)
        arguments = topic.name, first, self._settings, lock
        if self._settings.reading.reference:
            keyed = _under_one_key(self._prepared(blocks.setParallelism(1), topic.name), self._glue)
            decode = KeyedDecodeFunction(*arguments, self._env.get_parallelism())
            decoded = keyed.process(decode, KEYED).set_parallelism(1)
        else:
            stream = DataStream(self._prepared(blocks, topic.name))
            decoded = stream.process(DecodeFunction(*arguments), KEYED)
        return named(decoded, f"decode-{topic.name}")

    def files(self, ticks: Any, first: Revision | None, lock: str | None) -> DataStream:
        looks = _under_one_key(self._prepared(ticks, "ticks"), self._glue)
        reader = FolderFunction(first, self._settings, self._env.get_parallelism(), lock)
        return named(looks.process(reader, KEYED), "folder").set_parallelism(1)

    def _prepared(self, source: Any, name: str) -> Any:
        """Return a Java stream with the revisions and the announcements of barriers mixed in."""
        parallelism = source.getParallelism()
        if self._revisions is not None:
            stream_class = get_gateway().jvm.org.apache.flink.streaming.api.datastream.DataStream
            source = source.union(to_jarray(stream_class, [self._revisions]))
        if not self._is_first:
            return _announced(source, self._glue, f"announce-{name}", parallelism)
        self._is_first = False
        completed = self._folder.completed.url if self._folder else None
        # Format 1 has state under `clock`, and Flink drops it only if that uid is still there.
        return _announced(source, self._glue, "clock", parallelism, completed)


def _write_results(
    outputs: dict[str, DataStream],
    glue: Any,
    kafka: Kafka | None,
    settings: Settings,
    has_pages: bool,
) -> None:
    # A sink that is chained to a Python operator fails through it, and its cause is lost there.
    outputs = {name: stream.rescale() for name, stream in outputs.items()}
    unwanted = [name for name in outputs if name not in settings.streams]
    for name in unwanted:
        outputs[name] = DataStream(outputs[name]._j_data_stream.filter(glue.Nothing()))
    if kafka and isinstance(settings.out, Topic):
        write_topics(kafka, outputs, settings.out, unwanted if has_pages else [*unwanted, "pages"])
    elif settings.out and not isinstance(settings.out, Topic):
        write_files(outputs, settings.out, by_day=bool(settings.keep))


def _write_status(
    status_updates: KeyedStream,
    glue: Any,
    settings: Settings,
    folder: StateFolder | None,
    judges: int,
) -> None:
    retention = None
    if settings.keep and isinstance(settings.out, Path | Remote):
        retention = Retention([(Url.of(settings.out) / s).url for s in STREAMS], settings.keep)
    url = folder.root.url if folder else None
    status = StatusFunction(url, settings.checkpoint_interval, retention, judges)
    started = named(status_updates.process(status, Types.STRING()), "status").set_parallelism(1)
    if folder:
        farewell = glue.Farewell((folder.root / ENDED).url)
        stream = started._j_data_stream.transform("farewell", BYTES.get_java_type_info(), farewell)
        stream.uid("farewell").setParallelism(1)


def _announced(
    source: Any, glue: Any, uid: str, parallelism: int = 1, completed: str | None = None
) -> Any:
    """Return a Java stream with each barrier announced in it; see Announcer.java."""
    stream = source.transform("announce", BYTES.get_java_type_info(), glue.Announcer(completed))
    return stream.uid(uid).setParallelism(parallelism)


def _under_one_key(source: Any, glue: Any) -> KeyedStream:
    keyed = source.map(glue.OneKey(), KEYED.get_java_type_info()).name("key").setParallelism(1)
    return by_key(DataStream(keyed))


def _identity(plan: Plan, settings: Settings, state: StateFolder | None) -> str:
    """A job is known by its state folder, or else by its rules, and by its input and output."""
    known_by = state.root.url if state else sorted(rule.name for rule in plan.rules)
    inputs = [topic.name for topic in settings.topics[:1]]
    inputs = inputs or [str(Path(path).absolute()) for path in settings.paths[:1]]
    out = settings.out.name if isinstance(settings.out, Topic) else ""
    return f"{digest(repr([known_by, inputs, out])) % (1 << 48):012x}"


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
