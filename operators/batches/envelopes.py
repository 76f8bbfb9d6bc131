"""The element that travels between the command's operators: rows, or word of their progress."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.rulebook import Rulebook

# Flink puts an element of more than 5 MiB on disk while it receives it.
_ROWS_AT_ONCE = 40_000


class Progress(NamedTuple):
    """A sender's watermarks, and what else a stage must know of its input."""

    arrival_watermark: int = -FOREVER
    """Everything that had arrived by this wall time has been sent on."""
    event_watermark: int = -FOREVER
    """In a backlog or a replay, the event time before which no more is expected; else FOREVER."""
    time: int = -FOREVER
    """The event time that the stream had reached at `wall`."""
    wall: int = -FOREVER
    current: bool = False
    """Whether the stream has shown that it is not simply an old one."""
    owned: int = 0
    """The number of partitions that the watermarks speak for, out of the topic's `total`."""
    total: int = 0
    settled: int = FOREVER
    """Timers must not pass this wall time, since an outage may have held up what comes later."""
    fault: str = ""
    """Why the input gives no alarms. It holds unless a peer reads one after `fault_since`."""
    fault_since: int = FOREVER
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
    """A new rulebook, pickled. It goes through a live job as a checkpoint's barrier does.

    Past the count stage it has the `generations` of the rules that have been loaded before.
    """

    book: bytes
    generations: dict[str, int] | None = None

    @classmethod
    def of(cls, book: Rulebook) -> "Revision":
        return cls(pickle.dumps(book))

    def rulebook(self) -> Rulebook:
        book: Rulebook = pickle.loads(self.book)
        known = self.generations or {}
        rules = [replace(rule, generation=known.get(rule.state_id, 0)) for rule in book.rules]
        return replace(book, rules=rules)

    def sent_by(self, sender: Sender) -> "Envelope":
        """Return its envelope. Only an operator's first subtask sends the content."""
        return Envelope(sender, revision=self if sender.number == 0 else Revision(b""))


@dataclass(slots=True)
class Envelope:
    """One element for a stage. `receivers` is the parallelism that it was addressed for."""

    sender: Sender = Sender()  # noqa: RUF009
    rows: Rows | None = None
    progress: Progress | None = None
    checkpoint: int | None = None
    """The barrier of this checkpoint is the next thing that the sender sends."""
    fetch: Callable[[KeyGroups, int], Iterable[Rows]] | None = None
    """How a subtask reads its own rows, where they need not travel at all."""
    receivers: int = 1
    revision: Revision | None = None
    """The rulebook for all that the sender sends from here on."""

    def addressed(self, groups: KeyGroups) -> Iterator[tuple[str, "Envelope"]]:
        """Yield each receiver's routing key, with its own rows. All else goes to every receiver."""
        for subtask, rows in groups.by_subtask(self.rows).items() if self.rows else ():
            key = groups.routing_key_of(subtask)
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                span = np.arange(start, min(start + _ROWS_AT_ONCE, len(rows)))
                share = rows if len(span) == len(rows) else rows.take(span)
                yield key, Envelope(self.sender, share, receivers=groups.subtasks)
        if self.progress is not None or self.checkpoint is not None or self.revision:
            rest = replace(self, rows=None, receivers=groups.subtasks)
            yield from ((groups.routing_key_of(n), rest) for n in range(groups.subtasks))
