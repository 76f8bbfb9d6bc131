"""The private handles of PyFlink that the operators use, all in one place.

They exist only in thread mode, and are why apache-flink is pinned to one version.
"""

from collections.abc import Callable
from typing import Any

from pyflink.datastream import RuntimeContext

from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.records import Note


def new_glue(context: RuntimeContext, name: str) -> Any:
    """Return an instance of one of the job's own Java classes."""
    loader = context._runtime_context.getUserCodeClassLoader()
    return loader.loadClass(f"oncewatch.{name}").newInstance()


def logger(context: RuntimeContext) -> Callable[[str], None]:
    """Return a way to Flink's log. A command that runs the job itself prints these lines too."""
    notices = new_glue(context, "Notices")

    def log(text: str) -> None:
        line = "".join(c if c.isprintable() and c <= "\uffff" else ascii(c)[1:-1] for c in text)
        (notices.note if isinstance(text, Note) else notices.tell)(line)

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


def add_to_result(context: RuntimeContext, name: str, amount: int) -> None:
    """Add to a sum over all subtasks, which the job's result will have."""
    context._runtime_context.getLongCounter(name).add(amount)


def java_backend(context: RuntimeContext) -> Any:
    return context.get_keyed_state_backend()._keyed_state_backend


def java_state(state: Any) -> Any:
    return state._state


def java_metric_group(group: Any) -> Any:
    return group._metrics
