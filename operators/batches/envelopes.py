"""The element that travels between the operators: a bundle of rows, or word of their progress."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook

# Flink puts an element of more than 5 MiB on disk while it receives it.
_ROWS_AT_ONCE = 40_000


class Sender(NamedTuple):
    """Subtask `number` out of the `peers` that an operator has."""

    operator: str = ""
    number: int = 0
    peers: int = 1


class Revision(NamedTuple):
    """A new rulebook, pickled. It goes through the job as a checkpoint's barrier does.

    Past the count stage it has the `generations` of the rules that have been loaded before.
    """

    book: bytes
    generations: dict[str, int] | None = None
    rules: Sequence[Rule] = ()
    """The rulebook's rules once more, for a reader that does not need its tables."""

    @classmethod
    def of(cls, book: Rulebook) -> "Revision":
        return cls(pickle.dumps(book), rules=book.rules)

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
    """One element for a stage."""

    sender: Sender = Sender()  # noqa: RUF009
    rows: Rows | None = None
    progress: Progress | None = None
    watermark: int | None = None
    """The sender's new watermark, which follows all else in the envelope."""
    fetch: Callable[[KeyGroups, int], Iterable[Rows]] | None = None
    """How a subtask reads its own rows up to the next watermark, where they need not travel."""
    revision: Revision | None = None
    """The rulebook for all that the sender sends from here on."""
    addressed_for: KeyGroups | None = None
    """How the sender took the keys to be divided among the receivers."""

    def check_address(self, groups: KeyGroups) -> None:
        """Raise a ValueError unless the receiver divides the keys as the sender took it to."""
        sent = self.addressed_for
        if sent != groups and not (sent and sent.subtasks == groups.subtasks == 1):
            raise ValueError(
                "oncewatch's operators must all have the same parallelism and maximum parallelism"
            )

    def shares(self, groups: KeyGroups) -> Iterator[tuple[int, "Envelope"]]:
        """Yield each receiving subtask's number, with its share. The watermark is in none of them.

        A subtask gets the rows of its own keys. Everything else goes to every subtask.
        """
        for subtask, rows in groups.by_subtask(self.rows).items() if self.rows else ():
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                span = np.arange(start, min(start + _ROWS_AT_ONCE, len(rows)))
                share = rows if len(span) == len(rows) else rows.take(span)
                yield subtask, Envelope(self.sender, share, addressed_for=groups)
        if self.progress or self.fetch or self.revision:
            for_all = replace(self, rows=None, watermark=None, addressed_for=groups)
            yield from ((subtask, for_all) for subtask in range(groups.subtasks))


class ProgressSender:
    """Turns one subtask's progress into envelopes that hold only what is new."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._last_sent: Progress | None = None

    def envelope(self, progress: Progress) -> Envelope:
        news = progress._replace(watermark=-FOREVER, wall=-FOREVER)
        has_changed, self._last_sent = news != self._last_sent, news
        return Envelope(
            self._sender, progress=news if has_changed else None, watermark=progress.watermark
        )
