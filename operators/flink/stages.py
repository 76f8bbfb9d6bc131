"""The stages as Flink functions. An element is an envelope, keyed by a routing key."""

import gc
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from pyflink.datastream import KeyedProcessFunction, RuntimeContext, TimerService

from oncewatch.operators.batches.envelopes import Envelope
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.flink.handles import add_to_result, key_groups, task_of
from oncewatch.operators.flink.outputs import (
    FREQUENCIES,
    INCIDENTS,
    PAGES,
    REJECTS,
    STOPS,
    UNKNOWN_NODES,
    addressed,
    in_blocks,
    pending_name,
)
from oncewatch.operators.flink.store import FlinkStore
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects, to_json
from oncewatch.operators.stages.causes import CauseOutput, CauseStage, Pages
from oncewatch.operators.stages.count import CountOutput, CountStage
from oncewatch.operators.stages.incidents import IncidentOutput, Incidents
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.time.wall_clock import WallClock

S = TypeVar("S", bound=Stage[Any])
StageResult = CountOutput | IncidentOutput | CauseOutput


class StageFunction(KeyedProcessFunction, Generic[S]):  # type: ignore[misc]
    """Runs the stage that `create` makes, which so many `sources` feed.

    The main output is the envelopes for the next stage, and every record is a side output. That
    stage has as many subtasks as this one, or else so many `receivers`.
    """

    def __init__(
        self, create: Callable[[Subtask], S], sources: int = 1, receivers: int | None = None
    ) -> None:
        self._create, self._sources, self._receivers = create, sources, receivers

    def open(self, runtime_context: RuntimeContext) -> None:
        # A batch makes many tuples and no cycles, so the collector's usual pace only costs time.
        gc.set_threshold(50_000)
        # NumPy and Arrow let go of the GIL at each call, and must not wait long to have it back.
        sys.setswitchinterval(0.0005)
        self._context, self._groups = runtime_context, key_groups(runtime_context)
        self._next_groups = key_groups(runtime_context, self._receivers)
        self._number = task_of(runtime_context).getIndexOfThisSubtask()
        self._store = FlinkStore(runtime_context)
        self._stage = self._create(Subtask(self._store, self._groups, self._number, self._sources))
        self._clock = WallClock()
        self._watermark_timer: int | None = None

    def process_element(self, value: Envelope | str, ctx: Any) -> Iterator[Any]:
        """Take an envelope, or one of the signals of StageOperator.java."""
        if self._watermark_timer is None:
            self._start(ctx.timer_service())
        if value == "tick":
            yield from self._advance(ctx.timer_service())
        elif value == "checkpoint":
            yield from self._emit_all(self._stage.checkpoint())
        elif isinstance(value, Envelope) and value.addressed_for == self._groups:
            yield from self._emit_all(self._stage.receive(value))
        else:
            raise ValueError("the job's operators must all run at the parallelism it was given")

    def on_timer(self, timestamp: int, ctx: Any) -> Iterator[Any]:
        """The subtask has one event-time timer, which fires at each watermark."""
        if timestamp == self._watermark_timer:
            yield from self._advance(ctx.timer_service())

    def _start(self, timers: TimerService) -> None:
        self._await_watermark(timers)

    def _advance(self, timers: TimerService) -> Iterator[Any]:
        watermark = min(timers.current_watermark(), FOREVER)
        yield from self._emit_all(self._stage.advance(watermark, self._wall()))
        self._await_watermark(timers)

    def _await_watermark(self, timers: TimerService) -> None:
        if (watermark := timers.current_watermark()) < FOREVER:
            self._watermark_timer = watermark + 1
            self._store.select(self._groups.routing_key_of(self._number))
            timers.register_event_time_timer(watermark + 1)

    def _wall(self) -> int:
        return self._clock.read(time.monotonic_ns() // 1_000_000, time.time_ns() // 1_000_000)

    def _emit_all(self, results: Iterator[StageResult]) -> Iterator[Any]:
        for result in results:
            yield from self._emit(result)

    def _emit(self, result: StageResult) -> Iterator[Any]:
        match result:
            case Envelope():
                yield from addressed(result, self._next_groups)
            case FrequencyUpdates():
                yield from ((FREQUENCIES, block) for block in result.blocks)
            case Stops():
                yield from ((STOPS, block) for block in result.blocks)
            case Incidents():
                yield INCIDENTS, "\n".join(map(to_json, result))
            case Pages():
                yield PAGES, "\n".join(map(to_json, result))
            case Rejects():
                yield from in_blocks(REJECTS, [reject.line() for reject in result])


class ReplayCountFunction(StageFunction[CountStage]):
    """Also tells the job's result how many deadlines the input did not reach."""

    def close(self) -> None:
        if self._stage.time.is_last:
            for name, number in self._stage.unreached.items():
                add_to_result(self._context, pending_name(name), number)


class ReplayCauseFunction(StageFunction[CauseStage]):
    """Also tells the job's result how many nodes of incidents the topology lacks."""

    def close(self) -> None:
        if self._stage.time.is_last:
            add_to_result(self._context, UNKNOWN_NODES, len(self._stage.judge.unknown_nodes))
