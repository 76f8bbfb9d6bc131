"""What a live job adds to the keyed functions: metrics, its status, and the views for alerts."""

from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyflink.common import Row
from pyflink.datastream import RuntimeContext, TimerService

from oncewatch.job.live.metrics import Metrics
from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.counting.frequencies import FrequencyUpdates
from oncewatch.operators.flink.handles import logger
from oncewatch.operators.flink.operator import (
    CountEpisodes,
    FindCauses,
    JudgeIncidents,
    StageFunction,
)
from oncewatch.operators.flink.outputs import ALERTS, Beat, status_update
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects, for_alert
from oncewatch.operators.stages.causes import Pages
from oncewatch.operators.stages.incidents import Views
from oncewatch.operators.stages.live_causes import Standings, Symptoms
from oncewatch.operators.stages.live_incidents import LiveIncidentStage
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.changes import outline_of
from oncewatch.rules.network.topology import unknown_nodes_warning

WATCHDOG = "watchdog"
_BEAT_MS = 5000
_TELL_MS = 500
_BREAK_MS = 10


class _Reporting(StageFunction[Any]):
    """Counts its rejects, and reports on itself after each watermark or tick."""

    def open(self, runtime_context: RuntimeContext) -> None:
        super().open(runtime_context)
        self._metrics = Metrics(runtime_context)

    @abstractmethod
    def _report(self, progress: Progress, timing: Timing) -> Iterator[Any]:
        """Set metrics, and return status updates."""

    def _advance(self, timers: TimerService) -> Iterator[Any]:
        yield from super()._advance(timers)
        yield from self._report(self._stage.inputs.progress, self._stage.time.timing)

    def _emit(self, result: Any) -> Iterator[Any]:
        if isinstance(result, Rejects):
            return self._metrics.rejecting(result)
        return super()._emit(result)


class LiveCountEpisodes(_Reporting, CountEpisodes):
    """Reports the loaded rules, their occurrences, and partitions that nothing reads."""

    def open(self, runtime_context: RuntimeContext) -> None:
        super().open(runtime_context)
        self._log, self._unread_since = logger(runtime_context), FOREVER

    def _emit(self, result: Any) -> Iterator[Any]:
        match result:
            case Envelope(revision=Revision()):
                rules = self._stage.rules
                self._state_ids = {rule.name: rule.state_id for rule in rules}
                for rule in rules:
                    self._metrics.add("occurrences", 0, "rule", rule.name)
                if self._number == 0:
                    yield status_update("loaded", {r.state_id: outline_of(r) for r in rules})
            case FrequencyUpdates(by_rule=by_rule):
                for name, number in by_rule.items():
                    self._metrics.add("occurrences", number, "rule", name)
                yield status_update("matched", {self._state_ids[n]: x for n, x in by_rule.items()})
        yield from super()._emit(result)

    def _report(self, progress: Progress, timing: Timing) -> Iterator[Any]:
        unread, wall = self._stage.inputs.unread, progress.wall
        self._metrics.set("waiting_alarms", self._stage.buffer.size)
        self._unread_since = min(self._unread_since, wall) if unread else FOREVER
        if self._number == 0 and wall - self._unread_since > timing.patience_ms + 5000:
            self._log(f"waiting for a partition of {', '.join(unread)} that is not yet read")
            self._unread_since = wall + 60_000
        return iter(())


class LiveJudgeIncidents(_Reporting, JudgeIncidents):
    """Sends views and beats to `ALERTS`, and works off a storm between Flink's other work."""

    _stage: LiveIncidentStage

    def open(self, runtime_context: RuntimeContext) -> None:
        super().open(runtime_context)
        self._metrics.add("open_incidents", 0)
        self._told_at = self._beat_at = self._newest = self._newest_at = -FOREVER
        self._input_lag = self._metrics.age("input_lag_ms")
        if self._number == 0:
            self._event_time_lag = self._metrics.age("event_time_lag_ms")
        self._timer: int | None = None
        self._has_shown_all, self._open = False, Counter[tuple[str, str]]()

    def _advance(self, timers: TimerService) -> Iterator[Any]:
        yield from super()._advance(timers)
        if self._timer is None:
            self._wake_if_busy(timers)

    def on_timer(self, timestamp: int, ctx: Any) -> Iterator[Any]:
        """Judge one more part of a storm. In between, Flink takes its input and its barriers."""
        yield from super().on_timer(timestamp, ctx)
        if timestamp == self._timer:
            for result in self._stage.catch_up():
                yield from self._emit(result)
            self._wake_if_busy(ctx.timer_service())

    def _count_open(self) -> None:
        """Each loaded rule has a series, and a former one keeps its own at zero."""
        if (now := self._stage.open_incidents).items() != self._open.items():
            for rule, severity in now.keys() | self._open.keys():
                labels = "rule", rule, "severity", severity
                self._metrics.set("open_incidents", now[rule, severity], *labels)
            self._open = now.copy()

    def _wake_if_busy(self, timers: TimerService) -> None:
        self._timer = None
        if self._stage.is_busy:
            self._timer = timers.current_processing_time() + _BREAK_MS
            timers.register_processing_time_timer(self._timer)

    def _emit(self, result: Any) -> Iterator[Any]:
        if not isinstance(result, Views):
            yield from super()._emit(result)
            return
        yield status_update("viewed", list(result))
        yield from _to_alerts(list(map(for_alert, result)), self._groups)

    def _report(self, progress: Progress, timing: Timing) -> Iterator[Any]:
        judged_to = progress.watermark + timing.delay_ms
        self._metrics.set("open_incidents", self._stage.open_incidents.total())
        self._count_open()
        if not self._has_shown_all and self._stage.has_shown_all:
            self._has_shown_all = True
            yield status_update("shown", self._number)
        if progress.front.time != self._newest:
            self._newest, self._newest_at = progress.front.time, progress.wall
        if self._number == 0 and progress.front.time > -FOREVER:
            run_on = max(0, judged_to - self._newest_at)
            reached = min(progress.wall, progress.front.time + run_on) - timing.delay_ms
            self._event_time_lag.setSince(reached + self._clock.error_ms)
        if judged_to > 0:
            beat = Beat(self._number, self._groups.subtasks, judged_to, progress.fault)
            # Lags are worked out by the machine's clock.
            self._input_lag.setSince(shown := judged_to + self._clock.error_ms)
            if judged_to >= self._told_at + _TELL_MS:
                self._told_at = judged_to
                yield status_update("judged", beat._replace(judged_to=shown))
            if judged_to >= self._beat_at + _BEAT_MS:
                self._beat_at = judged_to
                yield ALERTS, Row(WATCHDOG, beat)


class LiveFindCauses(_Reporting, FindCauses):
    """Sends held incidents to `ALERTS` as they page. That operator has so many `receivers`."""

    def open(self, runtime_context: RuntimeContext) -> None:
        super().open(runtime_context)
        self._log, self._unknown, self._logged_at = logger(runtime_context), 0, -FOREVER

    def _emit(self, result: Any) -> Iterator[Any]:
        match result:
            case Views():
                yield from _to_alerts(result, self._next_groups)
            case Symptoms():
                notes = [
                    {"id": incident_id, "symptoms": texts} for incident_id, texts in result.items()
                ]
                yield from _to_alerts(notes, self._next_groups)
            case Standings():
                yield status_update("explained", dict(result))
            case Pages() | Rejects():
                yield from super()._emit(result)

    def _report(self, progress: Progress, timing: Timing) -> Iterator[Any]:
        unknown = self._stage.judge.unknown_nodes
        if len(unknown) != self._unknown and progress.wall > self._logged_at + 60_000:
            self._unknown, self._logged_at = len(unknown), progress.wall
            if unknown:
                self._log(f"{unknown_nodes_warning(len(unknown))}, such as {min(unknown)!r}")
        return iter(())


def _to_alerts(items: Sequence[Mapping[str, Any]], groups: KeyGroups) -> Iterator[Any]:
    """Send each item to the subtask that has its incident's id."""
    shares = defaultdict[int, list[Mapping[str, Any]]](list)
    owners = groups.subtasks_of(pa.array([item["id"] for item in items], pa.string()))
    for owner, item in zip(owners.tolist(), items, strict=True):
        shares[owner].append(item)
    return ((ALERTS, Row(groups.routing_key_of(n), share)) for n, share in shares.items())
