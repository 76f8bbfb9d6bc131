"""The keyed functions that count episodes, judge incidents and find causes.

The command and `count_episodes` both run these. State is keyed by location, and then by group.
Alarms travel in bundles, as in Flink's own mini-batch operators: an element holds the alarms of
many locations, all in the key groups of one subtask. The function buffers them, and when the
watermark passes them it sets each location as the current key in turn, in event-time order.
"""

import gc
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext, TimerService
from pyflink.datastream.state import (
    ListStateDescriptor,
    MapStateDescriptor,
    StateDescriptor,
    ValueStateDescriptor,
)

from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.flink import upgrades
from oncewatch.operators.flink.handles import add_to_result, key_groups, task_of
from oncewatch.operators.flink.outputs import BYTES, UNKNOWN_NODES, elements_of, pending_name
from oncewatch.operators.flink.store import FlinkStore
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.stages.causes import CauseStage
from oncewatch.operators.stages.count import CountStage
from oncewatch.operators.stages.incidents import IncidentStage
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import names
from oncewatch.operators.time.wall_clock import WallClock

S = TypeVar("S", bound=Stage[Any])


class StageFunction(KeyedProcessFunction, Generic[S]):  # type: ignore[misc]
    """Runs one subtask of the stage that `create` makes, which so many `sources` feed.

    The rules come as a revision: `first`, or else one from upstream. The main output is envelopes
    for the next stage, which has as many subtasks as this one or else so many `receivers`. All
    records go to side outputs.
    """

    STATES: ClassVar[Sequence[StateDescriptor]] = (
        # By key group: the rows that waited for the watermark at the last checkpoint.
        ValueStateDescriptor(names.REORDER_BUFFER, BYTES),
        ValueStateDescriptor(names.IS_CURRENT, BYTES),
    )

    def __init__(
        self,
        create: Callable[[Subtask], S],
        first: Revision | None = None,
        sources: int = 1,
        receivers: int | None = None,
    ) -> None:
        self._create, self._first = create, first
        self._sources, self._receivers = sources, receivers

    def open(self, runtime_context: RuntimeContext) -> None:
        # A batch makes many tuples and no cycles, so the collector's usual pace only costs time.
        gc.set_threshold(50_000)
        # NumPy and Arrow let go of the GIL at each call, and must not wait long to have it back.
        sys.setswitchinterval(0.0005)
        self._context, self._clock = runtime_context, WallClock()
        self._number = task_of(runtime_context).getIndexOfThisSubtask()
        self._groups = key_groups(runtime_context)
        self._next_groups = key_groups(runtime_context, self._receivers)
        self._store = FlinkStore(runtime_context, [*self.STATES, *upgrades.EARLIER_STATES])
        self._stage = self._create(Subtask(self._store, self._groups, self._number, self._sources))
        self._watermark_timer: int | None = None

    def process_element(self, value: Envelope | str, ctx: Any) -> Iterator[Any]:
        """Buffer an envelope's rows. A string is a signal from StageOperator.java."""
        if self._watermark_timer is None:
            yield from self._start(ctx.timer_service())
        if isinstance(value, Envelope):
            value.check_address(self._groups)
            yield from self._emit_all(self._stage.receive(value))
        elif value == "checkpoint":
            yield from self._emit_all(self._stage.checkpoint())
        else:
            yield from self._advance(ctx.timer_service())

    def on_timer(self, timestamp: int, ctx: Any) -> Iterator[Any]:
        """Process all that the watermark has passed. A subtask has one timer for all its keys."""
        if timestamp == self._watermark_timer:
            yield from self._advance(ctx.timer_service())

    def _start(self, timers: TimerService) -> Iterator[Any]:
        self._stage.restore(self._wall())
        upgrades.upgrade(self._stage, self._store, self._first.rules if self._first else (), timers)
        self._await_next_watermark(timers)
        if self._first:
            yield from self._emit_all(self._stage.revise(self._first))

    def _advance(self, timers: TimerService) -> Iterator[Any]:
        watermark = min(timers.current_watermark(), FOREVER)
        yield from self._emit_all(self._stage.advance(watermark, self._wall()))
        self._await_next_watermark(timers)

    def _await_next_watermark(self, timers: TimerService) -> None:
        if (watermark := timers.current_watermark()) < FOREVER:
            self._watermark_timer = watermark + 1
            self._store.select(self._groups.routing_key_of(self._number))
            timers.register_event_time_timer(self._watermark_timer)

    def _wall(self) -> int:
        return self._clock.read(time.monotonic_ns() // 1_000_000, time.time_ns() // 1_000_000)

    def _emit_all(self, results: Iterable[Any]) -> Iterator[Any]:
        for result in results:
            yield from self._emit(result)

    def _emit(self, result: Any) -> Iterator[Any]:
        return elements_of(result, self._next_groups)


class CountEpisodes(StageFunction[CountStage]):
    """Counts every rule's episode at each location, and sends the occurrences to their groups."""

    STATES = (
        *StageFunction.STATES,
        # By location: its count for each rule, and when each of its OccMaps expires.
        ValueStateDescriptor(names.LOCATION, BYTES),
        # By location, with one list of each kind for each rule: the episode's OccMap; the
        # occurrences that wait out a `not_followed_by`; those that are active until an `until`; and
        # the rows of a history that have not ended.
        ListStateDescriptor(names.OCCMAP, BYTES),
        ListStateDescriptor(names.DEADLINES, BYTES),
        ListStateDescriptor(names.STANDING, BYTES),
        ListStateDescriptor(names.SPANS, BYTES),
        # By key group: which rules have been loaded, and what their lists are called.
        ValueStateDescriptor(names.GENERATIONS, BYTES),
        ValueStateDescriptor(names.RULE_LISTS, BYTES),
        # By key group: how far a live job's old alarms have come.
        ValueStateDescriptor(names.FRONT, BYTES),
    )

    def close(self) -> None:
        """Tell the job's result how many deadlines a replay did not reach."""
        if self._stage.time.is_last:
            for name, number in self._stage.unreached.items():
                add_to_result(self._context, pending_name(name), number)


class JudgeIncidents(StageFunction[IncidentStage]):
    """Holds each group's occurrences against each rule's threshold."""

    STATES = (
        *StageFunction.STATES,
        # By group: its open incidents and their timers, and each rule's window.
        ValueStateDescriptor(names.GROUP, BYTES),
        MapStateDescriptor(names.WINDOWS, Types.STRING(), BYTES),
    )


class FindCauses(StageFunction[CauseStage]):
    """Decides which incidents page. It has one subtask, since any incident may cause any other."""

    STATES = (
        *StageFunction.STATES,
        # By an incident's id: its causes, and whether it has paged.
        ValueStateDescriptor(names.OPEN_INCIDENT, BYTES),
        ValueStateDescriptor(names.CAUSE_TIME, BYTES),
    )

    def close(self) -> None:
        """Tell a replay's result how many nodes of its incidents the topology lacks."""
        if self._stage.time.is_last:
            add_to_result(self._context, UNKNOWN_NODES, len(self._stage.judge.unknown_nodes))
