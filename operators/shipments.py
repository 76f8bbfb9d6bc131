"""What travels between the stages: rows, and beside them how far their sender has come."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oncewatch.operators.keygroups import KeyGroups
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Rows

# Flink puts an element of more than 5 MiB on disk while it receives it.
_ROWS_AT_ONCE = 40_000


class Progress(NamedTuple):
    """A sender's word on what is still to come."""

    through: int = -FOREVER
    """Everything that had arrived by this wall time has been passed on."""
    floor: int = -FOREVER
    """In a backlog, the event time that all of it is thought to be past. Otherwise FOREVER."""
    time: int = -FOREVER
    """The event time that the stream had reached..."""
    wall: int = -FOREVER
    """...at this wall time."""
    current: bool = False
    """Whether the stream has shown that it is not simply an old one."""
    owned: int = 0
    """The number of partitions that `through` speaks for..."""
    total: int = 0
    """...out of so many in the sender's topic."""
    settled: int = FOREVER
    """Past this wall time, what an outage held up may have arrived too recently to be judged."""
    fault: str = ""
    """Why the input gives no alarms, which makes the job unhealthy..."""
    fault_since: int = FOREVER
    """...unless a peer has read a good record after this wall time."""
    read_at: int = -FOREVER
    """When this sender last read a good record."""
    clock_error: int = 0
    """How far the machine's clock is ahead of the wall times here, after it has stepped."""
    history_at: int = -FOREVER
    """When a partition or a log last showed that it is history."""


class Sender(NamedTuple):
    """Subtask `number` out of the `peers` that an operator has."""

    operator: str = ""
    number: int = 0
    peers: int = 1


class Revision(NamedTuple):
    """A pickled rulebook and, past the count stage, the `life` of each rule that has come back."""

    book: bytes
    lives: dict[str, int] | None = None


@dataclass(slots=True)
class Shipment:
    sender: Sender = Sender()  # noqa: RUF009
    rows: Rows | None = None
    progress: Progress | None = None
    checkpoint: int | None = None
    """The barrier of this checkpoint is the next thing that the sender sends."""
    fetch: Callable[[KeyGroups, int], Iterable[Rows]] | None = None
    """How a subtask reads its own rows, where they need not travel at all."""
    receivers: int = 1
    revision: Revision | None = None
    """All that the sender ships from here on goes by this one."""

    def addressed(self, groups: KeyGroups) -> Iterator[tuple[str, "Shipment"]]:
        """Yield each receiver's inbox, with its share."""
        for subtask, rows in groups.by_subtask(self.rows).items() if self.rows else ():
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                span = np.arange(start, min(start + _ROWS_AT_ONCE, len(rows)))
                share = rows if len(span) == len(rows) else rows.take(span)
                yield (
                    groups.inbox_of(subtask),
                    Shipment(self.sender, share, receivers=groups.subtasks),
                )
        if self.progress is not None or self.checkpoint is not None or self.revision:
            word = replace(self, rows=None, receivers=groups.subtasks)
            yield from ((groups.inbox_of(subtask), word) for subtask in range(groups.subtasks))


class Senders:
    """Joins the word of every subtask of the `operators` that feed a stage."""

    def __init__(self, operators: int) -> None:
        self._operators = operators
        self._heard: dict[Sender, Progress] = {}
        self._checkpoints: dict[Sender, int] = {}
        self._is_complete, self._unread_at = False, -FOREVER
        self.progress = Progress()
        self.unread: list[str] = []
        """The topics with a partition that no sender speaks for."""

    def hear(self, sender: Sender, progress: Progress) -> None:
        self._heard[sender] = progress
        self._is_complete = self._is_complete or self.are_all(list(self._heard))
        if not self._is_complete:
            return
        owned, total, read_at = dict[str, int](), dict[str, int](), dict[str, int]()
        for (operator, _, _), word in self._heard.items():
            owned[operator] = owned.get(operator, 0) + word.owned
            total[operator] = max(total.get(operator, 0), word.total)
            read_at[operator] = max(read_at.get(operator, -FOREVER), word.read_at)
        faults = (w.fault for s, w in self._heard.items() if w.fault_since > read_at[s.operator])
        self.unread = [operator for operator in total if total[operator] > owned[operator]]
        throughs, floors, times, walls, currents, *_ = zip(*self._heard.values(), strict=True)
        through, settled = self.progress.through, min(w.settled for w in self._heard.values())
        self._unread_at = max(walls) if self.unread else self._unread_at
        self.progress = Progress(
            through if self.unread else max(through, min(throughs)),
            -FOREVER if self.unread else min(floors),
            max(times),
            max(walls),
            any(currents),
            settled=settled if settled > self._unread_at else -FOREVER,
            fault=next(filter(None, faults), ""),
            clock_error=progress.clock_error,
            history_at=max(word.history_at for word in self._heard.values()),
        )

    def reach(self, sender: Sender, checkpoint: int) -> bool:
        """Return whether every sender has now announced this checkpoint."""
        self._checkpoints[sender] = checkpoint
        return self.are_all([s for s, last in self._checkpoints.items() if last == checkpoint])

    def are_all(self, senders: list[Sender]) -> bool:
        peers = {sender.operator: sender.peers for sender in senders}
        return len(peers) == self._operators and len(senders) == sum(peers.values())
