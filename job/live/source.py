"""What the operators that read a topic or a folder have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, cast

from pyflink.datastream import RuntimeContext

from oncewatch.job.live.raises import StoredRaises
from oncewatch.job.live.sending import Sending
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.references import References
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.batches.envelopes import Revision


class LiveSource(ABC):
    """An element is a revision, the id of a checkpoint whose barrier comes next, or input.

    A job that watches its files has no `first` revision. Its input then waits for the watcher's,
    since after a failure only the watcher knows the rules. Either way, every subtask has sent its
    first revision before the first barrier.
    """

    _sending: Sending

    def __init__(self, first: Revision | None, options: ReadOptions, lock: str | None) -> None:
        self._first = first
        self._options = options
        self._references: References | None = None
        self._lock = lock
        self._early: list[Any] | None = []

    @abstractmethod
    def _open(self, context: RuntimeContext) -> Sending: ...

    @abstractmethod
    def _adopt(self, plan: Plan) -> None: ...

    @abstractmethod
    def _read(self, value: Any) -> Iterator[Any]: ...

    def open(self, runtime_context: RuntimeContext) -> None:
        self._context, self._sending = runtime_context, self._open(runtime_context)
        self._sending.hold(self._lock)

    def process_element(self, value: Any, ctx: Any) -> Iterator[Any]:
        if self._options.reference and not self._references:
            self._references = References(StoredRaises(self._context))
        if self._first:
            first, self._first = self._first, None
            yield from self.process_element(first, ctx)
        if isinstance(value, Revision):
            self._adopt(plan := cast(Plan, value.rulebook()))
            yield from self._sending.revision(value, plan)
            early, self._early = self._early or [], None
            for element in early:
                yield from self.process_element(element, ctx)
        elif self._early is not None:
            self._early.append(value)
        elif not isinstance(value, int):
            yield from self._read(value)
