"""What every stage does: it buffers rows until they are due, and passes time on to the next."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from oncewatch.operators.batches.envelopes import Envelope, ProgressSender, Revision, Sender
from oncewatch.operators.batches.inputs import Inputs
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects
from oncewatch.operators.state import codec, migrations, names
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.policy import TimePolicy

Result = TypeVar("Result")


@dataclass(frozen=True)
class Subtask:
    """A stage's surroundings. `sources` is the number of operators that feed it."""

    store: Store
    groups: KeyGroups
    number: int = 0
    sources: int = 1


class Stage(ABC, Generic[Result]):
    """A keyed function that works on all keys of one subtask at once.

    It `receive`s envelopes, and works on their rows when `advance` brings the watermark past them.
    It yields its results, and envelopes for the next stage. Progress and revisions are always
    passed on, so any stage can follow any other. Rows that wait are kept in memory, and stored by
    key group at each `checkpoint`.
    """

    def __init__(self, subtask: Subtask, time: TimePolicy) -> None:
        self._subtask, self._store = subtask, subtask.store
        self.groups = subtask.groups
        self._filled_groups: set[int] = set()
        self._restored_at, self._is_current_stored = -FOREVER, False
        self.sender = Sender("stage", subtask.number, subtask.groups.subtasks)
        self._progress_sender = ProgressSender(self.sender)
        self._fetches: list[Callable[[KeyGroups, int], Iterable[Rows]]] = []
        self.inputs, self.time, self.buffer = Inputs(subtask.sources), time, time.buffer

    @abstractmethod
    def _process(self, rows: Rows) -> Iterator[Result | Envelope]:
        """Handle rows that are due."""

    @abstractmethod
    def _on_watermark(self) -> Iterator[Result | Envelope]:
        """Fire the timers that the watermark has reached."""

    def revise(self, revision: Revision) -> Iterator[Result | Envelope]:
        """Go by another rulebook from here on, and pass it on."""
        yield revision.sent_by(self.sender)

    def receive(self, envelope: Envelope) -> Iterator[Result | Envelope | Rejects]:
        """Buffer an envelope's rows. Only a revision has results."""
        for aligned in self.inputs.align(envelope):
            if isinstance(aligned, Revision):
                yield from self._process_all(self.time.release_for_revision(self.inputs.progress))
                yield from self.revise(aligned)
                continue
            if aligned.rows:
                self.time.admit(aligned.rows)
            if aligned.fetch:
                self._fetches.append(aligned.fetch)
            if aligned.progress:
                self.inputs.update(aligned.sender, aligned.progress)

    def advance(self, watermark: int, wall: int) -> Iterator[Result | Envelope | Rejects]:
        """Do all that is due by the least of the senders' watermarks, which may be as before."""
        progress = self.inputs.advance(watermark, wall)
        self.time.is_current |= progress.current
        # 1. Process the rows that are due.
        yield from self._process_all(self.time.release(progress))
        while self._fetches:
            fetched = self._fetches.pop(0)(self.groups, self._subtask.number)
            yield from self._process_all(filter(None, fetched))
        # 2. Fire the timers that are due.
        progress = self.time.advance(progress)
        yield from self._on_watermark()
        # 3. Tell the next stage how far this one has come.
        progress = self._passed_on(progress)
        is_first = self._subtask.number == 0
        yield self._progress_sender.envelope(progress if is_first else progress.only_own())

    def checkpoint(self) -> Iterator[Result | Envelope | Rejects]:
        """Write what is only in memory to the store, just before a checkpoint's barrier."""
        yield from self._process_all(self.time.release_for_checkpoint(self.inputs.progress))
        self._snapshot()

    def restore(self, wall: int) -> None:
        """Fill the buffer from the store."""
        self._restored_at, latest_wall = wall, wall if self.time.is_live else FOREVER
        for group in self._key_groups():
            self.time.is_current |= self._store.value(names.IS_CURRENT) is not None
            if stored := self._store.value(names.REORDER_BUFFER):
                rows = migrations.buffered_rows(stored, self.buffer.dtype)
                # The machine's clock may have been set back since.
                for name in {"arrival", "sent"} & set(rows.data.dtype.names or ()):
                    rows.data[name] = np.minimum(rows.data[name], latest_wall)
                self.buffer.add(rows)
                self._filled_groups.add(group)

    def _passed_on(self, progress: Progress) -> Progress:
        """Return the progress for the next stage, which is less while work is left undone."""
        return progress

    def _process_all(self, due: Iterable[Rows | Rejects]) -> Iterator[Result | Envelope | Rejects]:
        for item in due:
            yield from self._process(item) if isinstance(item, Rows) else [item]

    @property
    def _wall(self) -> int:
        """The wall time of the last `advance`, or before the first that of the restore."""
        return wall if (wall := self.inputs.progress.wall) > -FOREVER else self._restored_at

    def _key_groups(self) -> Iterator[int]:
        """Select the routing key of each of the subtask's key groups in turn."""
        for group in self.groups.owned_by(self._subtask.number):
            self._store.select(self.groups.routing_keys[group])
            yield group

    def _unprocessed(self) -> Rows:
        return self.buffer.rows

    def _snapshot(self) -> None:
        if self.time.is_current and not self._is_current_stored:
            self._is_current_stored = True
            for _ in self._key_groups():
                self._store.set_value(names.IS_CURRENT, codec.dump_json(True, 7))
        if self.buffer.has_changed:
            groups, emptied, self._filled_groups = self.groups, self._filled_groups, set()
            for group, rows in groups.by_group(self._unprocessed()):
                self._store.select(groups.routing_keys[group])
                self._store.set_value(names.REORDER_BUFFER, codec.stamp(rows.to_bytes(), 8))
                self._filled_groups.add(group)
            for group in emptied - self._filled_groups:
                self._store.select(groups.routing_keys[group])
                self._store.set_value(names.REORDER_BUFFER, None)
            self.buffer.has_changed = False
