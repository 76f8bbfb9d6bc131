"""What every stage does: it buffers rows until they are due, and passes time on to the next."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from oncewatch.operators.batches.envelopes import Envelope, Progress, Revision, Sender
from oncewatch.operators.batches.inputs import Inputs
from oncewatch.operators.batches.key_groups import KeyGroups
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

    It receives envelopes, and yields its results and envelopes for the next stage. Progress,
    revisions and the announcements of barriers are always passed on, so any stage can follow any
    other. Buffered rows are kept in memory, and stored by key group just before each barrier.
    """

    def __init__(self, subtask: Subtask, time: TimePolicy) -> None:
        self._subtask, self._store = subtask, subtask.store
        self._filled_groups: set[int] = set()
        self._restored_at, self._is_current_stored = -FOREVER, False
        self.sender = Sender("stage", subtask.number, subtask.groups.subtasks)
        self.inputs, self.time, self.buffer = Inputs(subtask.sources), time, time.buffer

    @abstractmethod
    def _process(self, rows: Rows) -> Iterator[Result | Envelope]:
        """Handle rows that are due."""

    @abstractmethod
    def _on_watermark(self) -> Iterator[Result | Envelope]:
        """Fire the timers that the watermark has reached."""

    def _revise(self, revision: Revision) -> Iterator[Result | Envelope]:
        """Go by another rulebook from here on, and pass it on."""
        yield revision.sent_by(self.sender)

    def receive(self, envelope: Envelope) -> Iterator[Result | Envelope | Rejects]:
        for aligned in self.inputs.align(envelope):
            if isinstance(aligned, Revision):
                yield from self._process_all(self.time.release_for_revision(self.inputs.progress))
                yield from self._revise(aligned)
            elif aligned.checkpoint is None:
                yield from self._receive(aligned)
            elif self.inputs.announce(aligned.sender, aligned.checkpoint):
                yield from self._process_all(self.time.release_for_checkpoint(self.inputs.progress))
                self._snapshot()
                yield Envelope(self.sender, checkpoint=aligned.checkpoint)

    def restore(self, wall: int) -> None:
        """Fill the buffer from the store."""
        self._restored_at = wall
        for group in self._key_groups():
            self.time.is_current |= self._store.value(names.IS_CURRENT) is not None
            if stored := self._store.value(names.REORDER_BUFFER):
                rows = migrations.buffered_rows(stored, self.buffer.dtype)
                # The machine's clock may have been set back since.
                for name in ("arrival", "sent"):
                    rows.data[name] = np.minimum(rows.data[name], wall)
                self.buffer.add(rows)
                self._filled_groups.add(group)

    def _receive(self, envelope: Envelope) -> Iterator[Result | Envelope | Rejects]:
        if envelope.rows:
            self.time.admit(envelope.rows)
        if envelope.progress:
            self.inputs.update(envelope.sender, envelope.progress)
            self.time.is_current |= self.inputs.progress.current
            yield from self._process_all(self.time.release(self.inputs.progress))
            if envelope.fetch:
                own = envelope.fetch(self._subtask.groups, self._subtask.number)
                yield from self._process_all(filter(None, own))
            progress = self.time.advance(self.inputs.progress)
            yield from self._on_watermark()
            yield Envelope(self.sender, progress=self._passed_on(progress))

    def _passed_on(self, progress: Progress) -> Progress:
        """Return the progress for the next stage, which is less while work is left undone."""
        return progress

    def _process_all(self, due: Iterable[Rows | Rejects]) -> Iterator[Result | Envelope | Rejects]:
        for item in due:
            yield from self._process(item) if isinstance(item, Rows) else [item]

    @property
    def _wall(self) -> int:
        """The sources' latest wall time, or until they have sent one that of the restore."""
        return wall if (wall := self.inputs.progress.wall) > -FOREVER else self._restored_at

    def _key_groups(self) -> Iterator[int]:
        """Select the routing key of each of the subtask's key groups in turn."""
        for group in self._subtask.groups.owned_by(self._subtask.number):
            self._store.select(self._subtask.groups.routing_keys[group])
            yield group

    def _unprocessed(self) -> Rows:
        return self.buffer.rows

    def _snapshot(self) -> None:
        if self.time.is_current and not self._is_current_stored:
            self._is_current_stored = True
            for _ in self._key_groups():
                self._store.set_value(names.IS_CURRENT, codec.dump_json(True, 7))
        if self.buffer.has_changed:
            groups, emptied, self._filled_groups = self._subtask.groups, self._filled_groups, set()
            for group, rows in groups.by_group(self._unprocessed()):
                self._store.select(groups.routing_keys[group])
                self._store.set_value(names.REORDER_BUFFER, codec.stamp(rows.to_bytes(), 7))
                self._filled_groups.add(group)
            for group in emptied - self._filled_groups:
                self._store.select(groups.routing_keys[group])
                self._store.set_value(names.REORDER_BUFFER, None)
            self.buffer.has_changed = False


def run_in_turn(
    stages: Sequence[Stage[Result]], envelope: Envelope
) -> Iterator[Result | Envelope | Rejects]:
    """Pass an envelope through stages in this process, as Flink would at a parallelism of one."""
    for result in stages[0].receive(envelope):
        if isinstance(result, Envelope) and stages[1:]:
            yield from run_in_turn(stages[1:], result)
        else:
            yield result
