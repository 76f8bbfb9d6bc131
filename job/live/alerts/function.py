"""The operator that keeps each incident in state until Alertmanager has taken its end."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyflink.datastream import KeyedProcessFunction, RuntimeContext, TimerService
from pyflink.datastream.state import ValueStateDescriptor

from oncewatch.job.live.alerts.cases import RESEND_MS, Case, Watchdog
from oncewatch.job.live.alerts.outbox import Outbox
from oncewatch.operators import codec
from oncewatch.operators.flink.closing import at_close
from oncewatch.operators.flink.outputs import BYTES, Metrics, bulletin, logger, task_of
from oncewatch.operators.flink.stages import Beat
from oncewatch.operators.incidents.state import Incident


class AlertFunction(KeyedProcessFunction):  # type: ignore[misc]
    """Keyed by incident. It runs without URLs too, so that a restart may add or remove them.

    `watchdog` is the job's identity, if it is to have one. `page` is the live page's URL.
    """

    def __init__(self, urls: Sequence[str], watchdog: str | None, page: str | None) -> None:
        self._page = page
        self._urls = urls
        self._watchdog = Watchdog(watchdog) if watchdog else None
        self._members: list[Outbox] = []

    def open(self, runtime_context: RuntimeContext) -> None:
        self._state = runtime_context.get_state(ValueStateDescriptor("case", BYTES))
        self._metrics = Metrics(runtime_context)
        self._number = task_of(runtime_context).getIndexOfThisSubtask()
        self._told: dict[str, str] = {}
        self._members = [Outbox(url, logger(runtime_context)) for url in dict.fromkeys(self._urls)]
        for member in self._members:
            at_close(member.close)
        self._report()

    def process_element(
        self, value: Incident | Beat, ctx: KeyedProcessFunction.Context
    ) -> Iterator[Any]:
        timers = ctx.timer_service()
        if isinstance(value, Beat):
            if self._watchdog:
                self._watchdog.hear(value, self._members, timers.current_processing_time())
            self._report()
            return self._tell()
        timer, case = self._load()
        if timer is not None:
            timers.delete_processing_time_timer(timer)
        case = case or Case(value)
        case.hear(value)
        self._step(case, timers, has_news=True)
        return self._tell()

    def on_timer(self, timestamp: int, ctx: KeyedProcessFunction.OnTimerContext) -> Iterator[Any]:
        if case := self._load()[1]:
            self._step(case, ctx.timer_service())
        return self._tell()

    def _load(self) -> tuple[int | None, Case | None]:
        if (stored := self._state.value()) is None:
            return None, None
        timer, *fields = codec.load_json(stored)
        return timer, Case(*fields)

    def _step(self, case: Case, timers: TimerService, has_news: bool = False) -> None:
        wall = timers.current_processing_time()
        timer = None if case.resolved else wall + RESEND_MS
        if self._members:
            timer = case.step(self._members, wall, self._page, has_news)
            self._report()
        if timer is None:
            self._state.clear()
        else:
            timers.register_processing_time_timer(timer)
            self._state.update(codec.dump_json([timer, *vars(case).values()], 6))

    def _tell(self) -> Iterator[Any]:
        faults = {
            member.name: member.fault if member.is_failing else "" for member in self._members
        }
        if faults != self._told:
            self._told = faults
            yield bulletin("delivered", self._number, faults)

    def _report(self) -> None:
        failing = [member.is_failing for member in self._members]
        for member in self._members:
            member.report()
        if failing:
            self._metrics.set("alertmanager_failing", int(all(failing)))
            self._metrics.set("alertmanager_members_failing", sum(failing))
