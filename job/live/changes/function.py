"""The operator that watches the files, and sends each new revision to every source."""

import json
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import ValueStateDescriptor

from oncewatch.job.legend import legend_of
from oncewatch.job.live.changes.watcher import Watcher
from oncewatch.job.live.metrics import Metrics
from oncewatch.job.plan import Plan
from oncewatch.job.settings import Settings
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.flink.handles import logger, new_glue
from oncewatch.operators.flink.outputs import BYTES, status_update
from oncewatch.operators.state import codec, names
from oncewatch.rules.errors import UsageError


class Watch(NamedTuple):
    """The files, and what they held when the job was submitted. `legends` are URLs."""

    paths: dict[str, Path]
    digests: dict[str, str]
    first: Revision
    legends: list[str]


class WatchFunction(KeyedProcessFunction):  # type: ignore[misc]
    """Runs once, under a single key. An element is a tick, or the id of the next checkpoint.

    A job that recovers goes on with the revision in its checkpoint, whatever the files hold by
    then. One that is submitted anew starts from its files, so that revision is read only by the
    release that wrote it. Without a `watch` this does nothing, so that a restart may drop the flag.

    `pages` is the request for that topic, if the output goes to Kafka.
    """

    def __init__(
        self, settings: Settings, watch: Watch | None, pages: Sequence[str] | None
    ) -> None:
        self._pages = pages if watch else None
        self._settings = settings.for_reading()
        self._watch = watch
        self._submission = secrets.token_hex(8)

    def open(self, runtime_context: RuntimeContext) -> None:
        self._state = runtime_context.get_state(ValueStateDescriptor(names.REVISION, BYTES))
        self._metrics = Metrics(runtime_context)
        self._log = logger(runtime_context)
        self._publisher = new_glue(runtime_context, "Publisher")
        self._maker: Any = self._pages and new_glue(runtime_context, "KafkaTopicMaker")
        self._watcher: Watcher | None = None
        self._is_restored = False
        self._changed_at: int | None = None
        self._told: object = None

    def process_element(self, value: int | None, ctx: Any) -> Iterator[Any]:
        if not self._is_restored:
            self._is_restored = True
            yield from self._restore()
        if not (self._watch and self._watcher) or value is not None:
            return
        watcher, wall = self._watcher, ctx.timer_service().current_processing_time()
        if watcher.look(wall):
            revision, self._changed_at = Revision.of(watcher.plan), wall
            head = codec.dump_json([self._submission, watcher.digests, wall], 6)
            self._state.update(head + b"\n" + revision.book)
            yield revision
            legend = legend_of(watcher.plan).decode() if self._watch.legends else ""
            for url in self._watch.legends:
                self._publisher.publish(url, legend)
        self._metrics.set("reload_failing", len(watcher.refused))
        if (told := json.dumps([self._changed_at, watcher.refused])) != self._told:
            self._told, paths = told, {name: str(p) for name, p in self._watch.paths.items()}
            yield status_update("watched", paths, self._changed_at, watcher.refused)

    def _restore(self) -> Iterator[Revision]:
        head, _, book = (self._state.value() or b"").partition(b"\n")
        submission, digests, changed_at = codec.load_json(head) if head else ("", {}, None)
        if submission != self._submission:
            self._state.clear()
        if watch := self._watch:
            revision = watch.first
            if submission == self._submission:
                revision, self._changed_at = Revision(book), changed_at
            own = digests if submission == self._submission else watch.digests
            plan = cast(Plan, revision.rulebook())
            self._watcher = Watcher(
                self._settings, watch.paths, plan, own, self._log, self._prepare
            )
            yield revision

    def _prepare(self, plan: Plan) -> None:
        if self._pages and plan.has_pages and (fault := self._maker.create("\0".join(self._pages))):
            raise UsageError(
                f"the topic {self._pages[0]!r} is needed, and cannot be created: {fault}"
            )
