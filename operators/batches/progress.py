"""How far an operator has come through its input."""

from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from oncewatch.operators.limits import FOREVER


class Front(NamedTuple):
    """How far in event time a live job's input has come. `time/stream_time.py` goes by it."""

    time: int = -FOREVER
    """The time that most of the last alarms had reached."""
    latest: int = -FOREVER
    """The time of the latest of them."""
    runs_from: int = -FOREVER
    """The wall time from which it runs on, if no more alarms come."""
    is_history: bool = False


def furthest(fronts: Iterable[Front]) -> Front:
    """Return the front of several inputs together. History waits for as long as any is read."""
    fronts = list(fronts)
    front = max(fronts, key=attrgetter("latest"), default=Front())
    if not front.is_history:
        return front
    return front._replace(runs_from=max(other.runs_from for other in fronts if other.is_history))


class Progress(NamedTuple):
    """An operator's watermark, and what else the next one must know about the job's input.

    The watermark travels as Flink's own. The other fields stand still while the input is idle, and
    are sent only when they change.
    """

    watermark: int = -FOREVER
    """Everything up to this time has been sent on. In a live job it is a time of arrival, and
    otherwise an event time."""
    backlog_time: int = FOREVER
    """While a live job reads a backlog, the event time before which no more alarms are expected."""
    time: int = -FOREVER
    """The time of the last event, in an input that ends."""
    wall: int = -FOREVER
    """The wall time of the operator that holds this value. It is not sent."""
    current: bool = False
    """Whether the input has shown that it is not simply an old stream."""
    owned: int = 0
    """The number of partitions that the watermark speaks for, out of the topic's `total`."""
    total: int = 0
    settled: int = FOREVER
    """Timers must not pass this wall time, since an outage may have held up what comes later."""
    fault: str = ""
    """Why the input gives no alarms. It holds unless a peer reads one after `fault_since`."""
    fault_since: int = FOREVER
    read_at: int = -FOREVER
    """When this sender last read a good record."""
    history_at: int = -FOREVER
    """When a partition or a log last showed that it is history."""
    front: Front = Front()

    def only_own(self) -> "Progress":
        """Leave out the facts about the input, which all subtasks of a stage have alike."""
        return Progress(self.watermark, self.backlog_time, settled=self.settled)
