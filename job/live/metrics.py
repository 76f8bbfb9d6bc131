"""The metrics of the command's operators."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from pyflink.datastream import OutputTag, RuntimeContext

from oncewatch.operators.flink.handles import java_metric_group, new_glue
from oncewatch.operators.flink.outputs import REJECTS, in_blocks, status_update
from oncewatch.operators.records import Reject


class Metrics:
    """An operator's metrics under `oncewatch`. `labels` are names and values in turn.

    Gauges are counters too: a Flink gauge would call into Python from the reporter's thread.
    """

    def __init__(self, runtime_context: RuntimeContext) -> None:
        self._context = runtime_context
        self._group = runtime_context.get_metrics_group().add_group("oncewatch")
        self._counters: dict[tuple[str, ...], tuple[Any, Any]] = {}
        self._gauges: dict[tuple[str, ...], int] = {}

    def add(self, name: str, amount: int, *labels: str) -> None:
        key = (name, *labels)
        if key not in self._counters:
            group = self._group
            for label, value in zip(labels[::2], labels[1::2], strict=True):
                group = group.add_group(label, value)
            self._counters[key] = group, group.counter(name)
        self._counters[key][1].inc(amount)

    def set(self, name: str, value: int, *labels: str) -> None:
        key = (name, *labels)
        if value != self._gauges.get(key):
            self.add(name, value - self._gauges.get(key, 0), *labels)
            self._gauges[key] = value

    def remove(self, name: str, *labels: str) -> None:
        """End a gauge that has labels, and no other metric with the same."""
        del self._gauges[(name, *labels)]
        java_metric_group(self._counters.pop((name, *labels))[0]).close()

    def age(self, name: str) -> Any:
        """Return a new gauge of the time since its `setSince`; see Age.java."""
        gauge = new_glue(self._context, "Age")
        java_metric_group(self._group).gauge(name, gauge)
        return gauge

    def rejecting(self, rejects: Sequence[Reject]) -> Iterator[tuple[OutputTag, Any]]:
        """Count `rejects` by reason, and return them as side output."""
        lasts = {reject.reason: reject for reject in rejects}
        for reason, number in Counter(reject.reason for reject in rejects).items():
            self.add("rejects", number, "reason", reason)
            last = lasts[reason]
            yield status_update("rejected", reason, number, last.source, last.detail)
        yield from in_blocks(REJECTS, [reject.line() for reject in rejects])
