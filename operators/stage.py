"""What both keyed stages do first: hold rows until nothing earlier can still come."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from oncewatch.operators import codec
from oncewatch.operators.keygroups import KeyGroups
from oncewatch.operators.occmap import FOREVER, MAX_PENDING
from oncewatch.operators.records import Reject
from oncewatch.operators.revisions import Alignment
from oncewatch.operators.rows import Rows
from oncewatch.operators.shipments import Revision, Sender, Senders, Shipment
from oncewatch.operators.state.migrations import load_waiting
from oncewatch.operators.store import Store
from oncewatch.operators.time.reorder import ReorderBuffer

BACKLOG_ROWS = 1_000_000
"""A backlog is held whole up to this size. Beyond it, rows leave by their event time."""


@dataclass(frozen=True)
class Subtask:
    """A stage's surroundings. `sources` is the number of operators that feed it."""

    store: Store
    groups: KeyGroups
    number: int = 0
    sources: int = 1


class Stage(ABC):
    """Works on all keys of one subtask. It yields shipments for the next stage, and output.

    Waiting rows are kept in memory, and written to the store by key group just before each
    checkpoint's barrier, which every sender announces. In a live job, the first thing that every
    sender ships is a revision, which replaces the rulebook that the stage was made with.
    """

    DTYPE: ClassVar[np.dtype[Any]]

    def __init__(
        self, subtask: Subtask, waiting: ReorderBuffer, wait_ms: int, max_rows: int = MAX_PENDING
    ) -> None:
        self._subtask = subtask
        self._store = subtask.store
        self._wait_ms = wait_ms
        self._max_rows = max(max_rows, MAX_PENDING)
        self._stored: set[int] = set()
        self._changed = False
        self._through = self._floor = self._restored_at = -FOREVER
        self.sender = Sender("stage", subtask.number, subtask.groups.subtasks)
        self.senders = Senders(subtask.sources)
        self.waiting = waiting
        self._is_current = self._is_current_stored = False
        """Whether the stream has ever shown that it is not simply an old one."""
        self._alignment = Alignment(self.senders.are_all)

    @abstractmethod
    def _revise(self, revision: Revision) -> Iterator[Any]:
        """Go by another rulebook from here on."""

    @abstractmethod
    def _work(self, shipment: Shipment) -> Iterator[Any]:
        """Act on a shipment, whose rows have joined those that wait."""

    @abstractmethod
    def _process(self, rows: Rows) -> Iterator[Any]:
        """Handle rows whose turn has come."""

    @property
    def _wall(self) -> int:
        """The sources' latest wall time, or until they have spoken that of the restore."""
        return wall if (wall := self.senders.progress.wall) > -FOREVER else self._restored_at

    def restore(self, wall: int) -> None:
        self._restored_at = wall
        for group in self._key_groups():
            self._is_current |= self._store.value("current") is not None
            if stored := self._store.value("waiting"):
                rows = load_waiting(stored, self.DTYPE)
                # The machine's clock may have been set back since.
                for name in ("arrival", "sent"):
                    rows.data[name] = np.minimum(rows.data[name], wall)
                self.waiting.add(rows)
                self._stored.add(group)

    def admit(self, rows: Rows) -> None:
        self.waiting.add(rows)
        self._changed = True

    def receive(self, shipment: Shipment) -> Iterator[Any]:
        for aligned in self._alignment.align(shipment):
            if isinstance(aligned, Revision):
                due = self.senders.progress.through - self._wait_ms
                yield from self._pass_on(self.waiting.take_arrived(due))
                yield from self._revise(aligned)
            else:
                yield from self._receive(aligned)

    def _receive(self, shipment: Shipment) -> Iterator[Any]:
        if shipment.checkpoint is not None:
            if self.senders.reach(shipment.sender, shipment.checkpoint):
                # Once a backlog's rows leave by their time, that is cheaper than storing them.
                if self._floor > -FOREVER and self.waiting.size > BACKLOG_ROWS // 8:
                    yield from self._release_backlog()
                self._save()
                yield Shipment(self.sender, checkpoint=shipment.checkpoint)
            return
        if shipment.rows:
            self.admit(shipment.rows)
        if shipment.progress:
            self.senders.hear(shipment.sender, shipment.progress)
            self._is_current |= self.senders.progress.current
        yield from self._work(shipment)

    def _key_groups(self) -> Iterator[int]:
        """Select the key of each of the subtask's own in turn."""
        for group in self._subtask.groups.owned_by(self._subtask.number):
            self._store.select(self._subtask.groups.inboxes[group])
            yield group

    def _pass_on(self, rows: Rows | None) -> Iterator[Any]:
        if rows:
            self._changed = True
            yield from self._process(rows)

    def _release(self) -> Iterator[Any]:
        """Process what is due in a live job, and note how far that goes."""
        progress, waiting = self.senders.progress, self.waiting
        through = progress.through - self._wait_ms
        # Each release goes through all that waits, which is much if the wait is long.
        if through >= self._through + min(500, self._wait_ms // 20):
            self._through = through
            yield from self._pass_on(waiting.take_arrived(through))

        if progress.floor == FOREVER:
            self._floor = -FOREVER
        elif waiting.size > BACKLOG_ROWS:
            yield from self._release_backlog()
        if waiting.size > self._max_rows:
            detail = f"more than {self._max_rows:,} events waited, and the older half went early"
            yield [Reject("overflow", f"{detail}; see 'max_pending'", "", "{}")]
            yield from self._pass_on(waiting.take_until(waiting.median_moment()))

    def _release_backlog(self) -> Iterator[Any]:
        if (floor := self.senders.progress.floor - self._wait_ms - 1) > self._floor:
            self._floor = floor
            yield from self._pass_on(self.waiting.take_until(floor))

    def _unprocessed(self) -> Rows:
        return self.waiting.rows

    def _save(self) -> None:
        if self._is_current and not self._is_current_stored:
            self._is_current_stored = True
            for _ in self._key_groups():
                self._store.set_value("current", codec.dump_json(True, 7))
        if not self._changed:
            return
        groups = self._subtask.groups
        filled = set()
        for group, rows in groups.by_group(self._unprocessed()):
            self._store.select(groups.inboxes[group])
            self._store.set_value("waiting", rows.dump())
            filled.add(group)
        for group in self._stored - filled:
            self._store.select(groups.inboxes[group])
            self._store.set_value("waiting", None)
        self._stored, self._changed = filled, False
