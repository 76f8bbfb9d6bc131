"""The two keyed stages as Flink functions. An element is a shipment, keyed by an inbox."""

import gc
import sys
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import pyarrow as pa
from pyflink.common import Row
from pyflink.datastream import KeyedProcessFunction, RuntimeContext, TimerService

from oncewatch.operators.count_stage import CountStage
from oncewatch.operators.flink.outputs import (
    ALERTS,
    FREQUENCIES,
    STOPS,
    Metrics,
    addressed,
    bulletin,
    key_groups,
    logger,
    pending_name,
    task_of,
)
from oncewatch.operators.flink.store import FlinkStore
from oncewatch.operators.frequencies import Stops, Updates
from oncewatch.operators.incident_stage import Incidents, IncidentStage, Views
from oncewatch.operators.incidents.state import Incident
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import to_json
from oncewatch.operators.shipments import Shipment
from oncewatch.operators.stage import Stage, Subtask
from oncewatch.operators.state.migrations import take_format_1
from oncewatch.operators.time.limits import Timing
from oncewatch.rules.changes import outline_of
from oncewatch.rules.rulebook import Rulebook

WATCHDOG = "watchdog"
_BEAT_MS = 5000
_TELL_MS = 500
_BREAK_MS = 10

S = TypeVar("S", bound=Stage)


class Beat(NamedTuple):
    """Subtask `number` out of `peers` has judged all that had arrived by the wall time."""

    number: int
    peers: int
    through: int
    fault: str = ""
    """Why the input gives no alarms, if that is so."""


class StageFunction(KeyedProcessFunction, Generic[S]):  # type: ignore[misc]
    """`sources` operators feed it. A replay has no `timing`."""

    def __init__(self, book: Rulebook, timing: Timing | None, sources: int = 1) -> None:
        self._book = book
        self._timing = timing
        self._sources = sources

    @abstractmethod
    def _create(self, subtask: Subtask) -> S: ...

    @abstractmethod
    def _emit(self, result: Any) -> Iterator[Any]:
        """Turn what the stage yields, other than rejects, into elements."""

    @abstractmethod
    def _observe(self, timing: Timing) -> Iterator[Any]:
        """Report on a live job, whenever a sender has come further."""

    def open(self, runtime_context: RuntimeContext) -> None:
        # A batch makes many tuples and no cycles, so the collector's usual pace only costs time.
        gc.set_threshold(50_000)
        # NumPy and Arrow let go of the GIL at each call, and must not wait long to have it back.
        sys.setswitchinterval(0.0005)
        self._subtask = Subtask(
            FlinkStore(runtime_context),
            key_groups(runtime_context),
            task_of(runtime_context).getIndexOfThisSubtask(),
            self._sources,
        )
        self._metrics = Metrics(runtime_context, self._timing is not None)
        if self._timing:
            self._log = logger(runtime_context)
        self._stage = self._create(self._subtask)
        self._is_restored = self._timing is None

    def process_element(self, value: Shipment, ctx: KeyedProcessFunction.Context) -> Iterator[Any]:
        if value.receivers != self._subtask.groups.subtasks:
            raise ValueError("the job's operators must all run at the parallelism it was given")
        if not self._is_restored:
            self._restore(ctx.timer_service())
        for result in self._stage.receive(value):
            yield from (self._metrics.rejecting if isinstance(result, list) else self._emit)(result)
        if self._timing and value.progress:
            yield from self._observe(self._timing)

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> Iterator[Any]:
        """Only state of format 1 has timers, and one may fire before the first element."""
        return iter(())

    def _restore(self, timers: TimerService) -> None:
        wall = timers.current_processing_time()
        self._stage.restore(wall)
        store, dtype = self._subtask.store, self._stage.DTYPE
        for parts, event_timer, wall_timer in take_format_1(store, dtype, wall):
            for rows in parts:
                self._stage.admit(rows)
            timers.delete_event_time_timer(event_timer)
            timers.delete_processing_time_timer(wall_timer)
        self._is_restored = True


class CountFunction(StageFunction[CountStage]):
    """The main output feeds the incident stage. Updates, stops and rejects are side outputs."""

    def __init__(
        self, book: Rulebook, timing: Timing | None, sources: int, max_pending: int
    ) -> None:
        super().__init__(book, timing, sources)
        self._max_pending = max_pending
        self._unread_since = FOREVER

    def _create(self, subtask: Subtask) -> CountStage:
        return CountStage(subtask, self._book, self._max_pending, self._timing)

    def _emit(self, result: Shipment | Updates | Stops) -> Iterator[Any]:
        if isinstance(result, Shipment):
            if result.revision:
                yield from self._announce_rules()
            elif not self._timing and result.progress and result.progress.floor == FOREVER:
                for name, number in self._stage.unreached.items():
                    self._metrics.accumulate(pending_name(name), number)
            yield from addressed(result, self._subtask.groups)
            return
        if isinstance(result, Updates) and self._timing:
            for name, number in result.by_rule.items():
                self._metrics.add("occurrences", number, "rule", name)
            yield bulletin("matched", {self._state_ids[n]: x for n, x in result.by_rule.items()})
        tag = STOPS if isinstance(result, Stops) else FREQUENCIES
        yield from ((tag, block) for block in result.blocks)

    def _announce_rules(self) -> Iterator[Any]:
        rules = self._stage.rules
        self._state_ids = {rule.name: rule.state_id for rule in rules}
        for rule in rules:
            self._metrics.add("occurrences", 0, "rule", rule.name)
        if self._subtask.number == 0:
            yield bulletin("loaded", {rule.state_id: outline_of(rule) for rule in rules})

    def _observe(self, timing: Timing) -> Iterator[Any]:
        senders = self._stage.senders
        self._metrics.set("waiting_alarms", self._stage.waiting.size)
        wall = senders.progress.wall
        self._unread_since = min(self._unread_since, wall) if senders.unread else FOREVER
        if self._subtask.number == 0 and wall - self._unread_since > timing.patience_ms + 5000:
            self._log(
                f"waiting for a partition of {', '.join(senders.unread)} that is not yet read"
            )
            self._unread_since = wall + 60_000
        return iter(())


class IncidentFunction(StageFunction[IncidentStage]):
    """The main output is the incident records. A live job also sends their views to `ALERTS`."""

    def _create(self, subtask: Subtask) -> IncidentStage:
        self._metrics.add("open_incidents", 0)
        self._told_at = self._beat_at = self._newest = self._newest_at = -FOREVER
        if self._timing:
            self._input_lag = self._metrics.age("input_lag_ms")
            if subtask.number == 0:
                self._event_time_lag = self._metrics.age("event_time_lag_ms")
        self._timer: int | None = None
        return IncidentStage(subtask, self._book, self._timing)

    def process_element(self, value: Shipment, ctx: KeyedProcessFunction.Context) -> Iterator[Any]:
        yield from super().process_element(value, ctx)
        if self._timer is None:
            self._wake_if_busy(ctx)

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> Iterator[Any]:
        """Between two parts of a storm, Flink gets a moment for its input and its barriers."""
        if timestamp == self._timer:
            for result in self._stage.catch_up():
                yield from self._emit(result)
            self._wake_if_busy(ctx)

    def _wake_if_busy(self, ctx: Any) -> None:
        self._timer = None
        if self._stage.is_busy:
            self._timer = ctx.timer_service().current_processing_time() + _BREAK_MS
            ctx.timer_service().register_processing_time_timer(self._timer)

    def _emit(self, result: Shipment | Incidents | Views) -> Iterator[Any]:
        if isinstance(result, Incidents):
            yield "\n".join(map(to_json, result.records))
        elif isinstance(result, Views):
            yield bulletin("viewed", result.views)
            groups, shares = self._subtask.groups, defaultdict[int, list[Incident]](list)
            owners = groups.subtasks_of(pa.array([view["id"] for view in result.views]))
            for owner, view in zip(owners.tolist(), result.views, strict=True):
                shares[owner].append({k: v for k, v in view.items() if k != "evidence"})
            yield from ((ALERTS, Row(groups.inbox_of(n), own)) for n, own in shares.items())

    def _observe(self, timing: Timing) -> Iterator[Any]:
        stage, subtask = self._stage, self._subtask
        progress = stage.senders.progress
        through = progress.through + timing.delay_ms
        self._metrics.set("open_incidents", stage.open_incidents)
        if progress.time != self._newest:
            self._newest, self._newest_at = progress.time, progress.wall
        if subtask.number == 0 and progress.time > -FOREVER:
            run_on = max(0, through - self._newest_at)
            reached = min(progress.wall, progress.time + run_on) - timing.delay_ms
            self._event_time_lag.setSince(reached + progress.clock_error)
        if through > 0:
            beat = Beat(subtask.number, subtask.groups.subtasks, through, progress.fault)
            # Lags are worked out by the machine's clock.
            self._input_lag.setSince(shown := through + progress.clock_error)
            if through >= self._told_at + _TELL_MS:
                self._told_at = through
                yield bulletin("judged", beat._replace(through=shown))
            if through >= self._beat_at + _BEAT_MS:
                self._beat_at = through
                yield ALERTS, Row(WATCHDOG, beat)
