"""The operator that keeps each incident in state until Alertmanager has taken its end."""

import time
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyflink.datastream import KeyedProcessFunction, RuntimeContext, TimerService
from pyflink.datastream.state import ValueStateDescriptor

from oncewatch.job.live.alerts.outbox import Access, Outbox
from oncewatch.job.live.alerts.pager import Pager
from oncewatch.job.live.closing import at_close
from oncewatch.job.live.metrics import Metrics
from oncewatch.job.settings import Settings
from oncewatch.operators.flink.handles import logger, task_of
from oncewatch.operators.flink.outputs import BYTES, Beat, status_update
from oncewatch.operators.flink.store import FlinkStore
from oncewatch.operators.state import names
from oncewatch.operators.time.wall_clock import WallClock
from oncewatch.rules.network.keys import strings

_STEP_MS = 500


class AlertFunction(KeyedProcessFunction):  # type: ignore[misc]
    """An element is a beat, or the views or symptoms of incidents that are this subtask's keys.

    It runs without URLs too, so that a restart may add or remove them. One timer drives it, so that
    alerts are resent while the input stands still.
    """

    def __init__(self, settings: Settings, identity: str) -> None:
        self._urls = list(dict.fromkeys(settings.alertmanager))
        ca, token = (
            p and p.absolute() for p in (settings.alertmanager_ca, settings.alertmanager_token)
        )
        self._access = Access(ca, token, settings.alertmanager_header)
        watchdog = identity if settings.watchdog else None
        self._options = settings.max_alert_hold, settings.page_url, watchdog

    def open(self, runtime_context: RuntimeContext) -> None:
        self._store = FlinkStore(runtime_context, [ValueStateDescriptor(names.DELIVERY, BYTES)])
        self._metrics, self._log = Metrics(runtime_context), logger(runtime_context)
        self._number = task_of(runtime_context).getIndexOfThisSubtask()
        self._members = [Outbox(url, self._log, self._access) for url in self._urls]
        for member in self._members:
            at_close(member.close)
        self._pager, self._clock = Pager(self._members, *self._options), WallClock()
        self._timer: int | None = None
        self._told: tuple[dict[str, str], str] = {}, ""
        self._count_failing()

    def process_element(self, value: list[Any] | Beat, ctx: Any) -> Iterator[Any]:
        self._start(ctx.timer_service())
        if isinstance(value, Beat):
            self._pager.hear_beat(value)
        else:
            for item in value:
                if "status" in item:
                    self._pager.hear(item)
                else:
                    self._pager.hear_symptoms(item["id"], item["symptoms"])
        self._save()
        return iter(())

    def on_timer(self, timestamp: int, ctx: Any) -> Iterator[Any]:
        """Send what is due. A timer from before a restore only starts the operator."""
        is_own = timestamp == self._timer
        if is_own:
            self._wake(ctx.timer_service())
        self._start(ctx.timer_service())
        if is_own:
            self._pager.step()
            self._save()
            yield from self._report()

    def _start(self, timers: TimerService) -> None:
        machine = time.time_ns() // 1_000_000
        self._pager.set_clocks(self._clock.read(time.monotonic_ns() // 1_000_000, machine), machine)
        if self._timer is None:
            self._wake(timers)
            keys = list(self._store.keys(names.DELIVERY))
            stored = strings(self._store.values(names.DELIVERY, pa.array(keys))) if keys else []
            self._pager.restore(zip(keys, stored, strict=True))

    def _wake(self, timers: TimerService) -> None:
        self._timer = timers.current_processing_time() + _STEP_MS
        timers.register_processing_time_timer(self._timer)

    def _save(self) -> None:
        if changes := dict(self._pager.changes()):
            self._store.set_values(names.DELIVERY, pa.array(changes), pa.array(changes.values()))

    def _report(self) -> Iterator[Any]:
        self._count_failing()
        faults = {one.name: one.fault if one.is_failing else "" for one in self._members}
        refusal = self._told[1] or next(iter(self._pager.refused.values()), "")
        if (news := (faults, refusal if self._pager.refused else "")) != self._told:
            if news[1] and not self._told[1]:
                self._log(f"Alertmanager refuses {refusal}")
            self._told = news
            yield status_update("delivered", self._number, *news)

    def _count_failing(self) -> None:
        for member in self._members:
            member.report()
        if failing := [member.is_failing for member in self._members]:
            self._metrics.set("alertmanager_failing", int(all(failing)))
            self._metrics.set("alertmanager_members_failing", sum(failing))
