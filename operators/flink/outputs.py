"""Side outputs, metrics and the log. An element of text is one or more lines of JSON."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pyflink.common import Row, Types
from pyflink.datastream import OutputTag, RuntimeContext

from oncewatch.operators.keygroups import KeyGroups
from oncewatch.operators.records import Reject
from oncewatch.operators.shipments import Shipment

BYTES = Types.PICKLED_BYTE_ARRAY()

KEYED = Types.ROW([Types.STRING(), BYTES])
"""What an operator emits for a keyed one: a key, and the value that the next receives."""

FREQUENCIES = OutputTag("frequencies", Types.STRING())
STOPS = OutputTag("stops", Types.STRING())
REJECTS = OutputTag("rejects", Types.STRING())
ALERTS = OutputTag("alerts", KEYED)
STATUS = OutputTag("status", KEYED)

_LINES_PER_ELEMENT = 2000


class Bulletin(NamedTuple):
    """What an operator of a live job has to say for its status. `kind` names the `Board` method."""

    kind: str
    fields: tuple[Any, ...]


def bulletin(kind: str, *fields: object) -> tuple[OutputTag, Row]:
    return STATUS, Row("", Bulletin(kind, fields))


def pending_name(rule: str) -> str:
    """Name the accumulator of a rule's deadlines that a replay did not reach."""
    return f"pending {json.dumps(rule)}"


def new_glue(context: RuntimeContext, name: str) -> Any:
    """Return an instance of one of the job's own Java classes."""
    loader = context._runtime_context.getUserCodeClassLoader()
    return loader.loadClass(f"oncewatch.{name}").newInstance()


def logger(context: RuntimeContext) -> Callable[[str], None]:
    """Return a way to Flink's log. A command that runs the job itself prints these lines too."""
    notices = new_glue(context, "Notices")

    def log(text: str) -> None:
        notices.tell(
            "".join(c if c.isprintable() and c <= "\uffff" else ascii(c)[1:-1] for c in text)
        )

    return log


def task_of(context: RuntimeContext) -> Any:
    """Return Java's TaskInfo. In thread mode, PyFlink's own getters call methods that are gone."""
    return context._runtime_context.getTaskInfo()


def job_id(context: RuntimeContext) -> str:
    return str(context._runtime_context.getJobInfo().getJobId().toString())


def key_groups(context: RuntimeContext, subtasks: int | None = None) -> KeyGroups:
    """Return those of an operator with so many subtasks, or else with as many as this one."""
    task = task_of(context)
    total = task.getMaxNumberOfParallelSubtasks()
    return KeyGroups(total, subtasks or task.getNumberOfParallelSubtasks())


def addressed(shipment: Shipment, groups: KeyGroups) -> Iterator[Row]:
    return (Row(inbox, share) for inbox, share in shipment.addressed(groups))


def in_blocks(tag: OutputTag, lines: Sequence[str]) -> Iterator[tuple[OutputTag, str]]:
    for start in range(0, len(lines), _LINES_PER_ELEMENT):
        yield tag, "\n".join(lines[start : start + _LINES_PER_ELEMENT])


class Metrics:
    """Counters under `oncewatch`. `labels` are names and values in turn.

    Levels are counters too: a Flink gauge would call into Python from the reporter's thread.
    """

    def __init__(self, runtime_context: RuntimeContext, is_live: bool = True) -> None:
        self._is_live = is_live
        self._runtime_context = runtime_context
        self._group = runtime_context.get_metrics_group().add_group("oncewatch")
        self._counters: dict[tuple[str, ...], tuple[Any, Any]] = {}
        self._levels: dict[tuple[str, ...], int] = {}

    def add(self, name: str, amount: int, *labels: str) -> None:
        key = (name, *labels)
        if key not in self._counters:
            group = self._group
            for label, value in zip(labels[::2], labels[1::2], strict=True):
                group = group.add_group(label, value)
            self._counters[key] = group, group.counter(name)
        self._counters[key][1].inc(amount)

    def set(self, name: str, level: int, *labels: str) -> None:
        key = (name, *labels)
        if level != self._levels.get(key):
            self.add(name, level - self._levels.get(key, 0), *labels)
            self._levels[key] = level

    def remove(self, name: str, *labels: str) -> None:
        """End a level that has labels, and no other metric with the same."""
        del self._levels[(name, *labels)]
        self._counters.pop((name, *labels))[0]._metrics.close()

    def accumulate(self, name: str, amount: int) -> None:
        """Add to a sum over all subtasks, which the job's result will have."""
        context = self._runtime_context._runtime_context
        context.getLongCounter(name).add(amount)

    def age(self, name: str) -> Any:
        """Return a new gauge of the time since its `setSince`; see Age.java."""
        gauge = new_glue(self._runtime_context, "Age")
        self._group._metrics.gauge(name, gauge)
        return gauge

    def rejecting(self, rejects: Sequence[Reject]) -> Iterator[tuple[OutputTag, Any]]:
        """Count `rejects` by reason, and return them as side output."""
        lasts = {reject.reason: reject for reject in rejects}
        for reason, number in Counter(reject.reason for reject in rejects).items():
            self.add("rejects", number, "reason", reason)
            if self._is_live:
                yield bulletin(
                    "rejected", reason, number, lasts[reason].source, lasts[reason].detail
                )
        yield from in_blocks(REJECTS, [reject.line() for reject in rejects])
