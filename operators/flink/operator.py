"""The operator, in its plain form: two keyed functions that take one element at a time.

`count_episodes` in graph.py keys alarms by location for the first, and its occurrences by group
for the second. The command's stages run the same counter and the same judge on batches.
"""

from collections.abc import Iterator
from typing import Any

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import (
    ListState,
    ListStateDescriptor,
    MapStateDescriptor,
    ValueStateDescriptor,
)

from oncewatch.operators.counting.episode_counter import EpisodeCounter
from oncewatch.operators.flink.current_key import KeyStore, KeyTime, TimeBuffer, update_state
from oncewatch.operators.flink.elements import (
    SideOutputs,
    Watermarked,
    alarm_rows,
    group_events,
)
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.incidents.judge import Group, GroupJudge
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentRecord
from oncewatch.operators.state import names
from oncewatch.operators.state.group import GroupState
from oncewatch.operators.time.timers import Watermark
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.rulebook import Rulebook

_MINUTE_MS = 60_000


class CountEpisodes(KeyedProcessFunction):  # type: ignore[misc]
    """Counts every rule's episode at one location, in event-time order.

    An alarm waits in state until the watermark has passed its time. Its timer then feeds it to the
    matchers, each of which keeps its OccMap in a `ListState`. The main output is occurrences.
    """

    def __init__(self, book: Rulebook, outputs: SideOutputs) -> None:
        self._book, self._outputs = book, outputs

    def open(self, context: RuntimeContext) -> None:
        list_names = names.list_names(self._book.rules)

        def list_states(prefix: str) -> dict[str, ListState]:
            own = [prefix + name for name in list_names.values()]
            return {name: context.get_list_state(ListStateDescriptor(name, BYTES)) for name in own}

        # The alarms that wait, by their time.
        buffer = context.get_map_state(MapStateDescriptor(names.BUFFER, Types.LONG(), BYTES))
        # Each rule's count, and its OccMap.
        counts = context.get_state(ValueStateDescriptor(names.LOCATION, BYTES))
        occmaps = list_states(names.OCCMAP)
        # The occurrences that wait out a `not_followed_by`, and those that stand for an `until`.
        deadlines, standing = list_states(names.DEADLINES), list_states(names.STANDING)

        store = KeyStore({names.LOCATION: counts, **occmaps, **deadlines, **standing})
        self._buffer, self._time = TimeBuffer(buffer), KeyTime()
        self._counter = EpisodeCounter(self._book, store, self._time, list_names)

    def process_element(self, element: Watermarked, ctx: Any) -> Iterator[Any]:
        _, time, alarm, record, watermark = element
        if alarm and time <= watermark:
            yield self._outputs.late, record
        elif self._buffer.add(time, alarm):
            ctx.timer_service().register_event_time_timer(time)

    def on_timer(self, time: int, ctx: Any) -> Iterator[Any]:
        key, timers, counter = ctx.get_current_key(), ctx.timer_service(), self._counter
        self._time.move_to(time, key, timers)

        # 1. Feed the alarms of this instant to the matchers, and emit what they complete.
        if alarms := self._buffer.pop(time):
            yield from self._outputs.elements(counter.count(alarm_rows(key, time, alarms)))
        # 2. Emit the occurrences whose `not_followed_by` has run out.
        yield from self._outputs.elements(counter.fire_timers())
        # 3. Drop the OccMaps that no later alarm can use, and come back for the others.
        if (expiry := counter.drop_expired(key, time)) < FOREVER:
            timers.register_event_time_timer(expiry - expiry % _MINUTE_MS + _MINUTE_MS)


class JudgeIncidents(KeyedProcessFunction):  # type: ignore[misc]
    """Holds one group's occurrences against each rule's threshold, in event-time order."""

    def __init__(self, book: Rulebook) -> None:
        self._book = book

    def open(self, context: RuntimeContext) -> None:
        # The occurrences that wait, by their time; the open incidents; and each rule's window.
        buffer = context.get_map_state(MapStateDescriptor(names.BUFFER, Types.LONG(), BYTES))
        self._state = context.get_state(ValueStateDescriptor(names.GROUP, BYTES))
        windows = context.get_map_state(MapStateDescriptor(names.WINDOWS, Types.STRING(), BYTES))

        self._buffer, self._store = TimeBuffer(buffer), KeyStore({names.WINDOWS: windows})
        self._judge = GroupJudge(self._book, Timing(0, state_ttl_ms=0))

    def process_element(self, element: Watermarked, ctx: Any) -> Iterator[Any]:
        _, time, occurrence, *_ = element
        if self._buffer.add(time, occurrence):
            ctx.timer_service().register_event_time_timer(time)
        return iter(())

    def on_timer(self, time: int, ctx: Any) -> Iterator[IncidentRecord]:
        state = GroupState.load(self._state.value(), time)
        group = Group(ctx.get_current_key(), state, self._store, Watermark(time, time))

        # 1. Add the occurrences of this instant to their windows, and let older ones leave.
        yield from self._judge.judge(group, group_events(time, self._buffer.pop(time)))
        update_state(self._state, state.dump())
        # 2. Come back when an incident may open or resolve by itself, or a window is empty.
        if (due := min(self._judge.next_timer(group))) < FOREVER:
            ctx.timer_service().register_event_time_timer(max(due, time + 1))
