"""Which of the followed files have changed, and for how long they have been waited for."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from oncewatch.job.inputs import Pattern
from oncewatch.job.live.files.stamps import Stamp, Stamps
from oncewatch.job.live.files.tree import Tree
from oncewatch.job.live.time.grace import Grace
from oncewatch.job.live.time.read_progress import Wait
from oncewatch.job.reading.rotation import family_of
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.timing import Timing

SETTLED_MS = 700
_HOLD_MS = 3500
_NAMED_WAITS = 100


@dataclass
class Change:
    """A file with something unread. `earlier_size` is from the look before this one."""

    name: str
    stamp: Stamp
    unread_since: int
    changed_at: int
    since: int | None
    """What is unread was written after this wall time, unless it was there before the job."""
    earlier_size: int = 0
    is_followed: bool = False
    """Whether its lines are being read as they come."""
    next_try: int = 0
    cause: str = "it is read once it has stopped changing"
    is_unreadable: bool = False
    is_log: bool = False
    tried_at: int = 0


class Listing:
    """The followed files, and which of them are ready to be read."""

    def __init__(self, inputs: Sequence[str], excluded: Sequence[Path], timing: Timing) -> None:
        self._trees = {given: Tree(Pattern(given, excluded)) for given in inputs}
        self._folders = {given for given in inputs if Path(given).is_dir()}
        self._listed = ChainMap(*(tree.files for tree in self._trees.values()))
        self._grace = Grace(timing, has_senders=False)
        self._changes: dict[str, Change] = {}
        self.previous_look = 0
        self._since: int | None = None
        self._faults: dict[str, Wait] = {}
        self.stamps = Stamps()
        self.present: list[str] = []
        """The inputs that could be listed. An unmounted share has no history to pass over."""

    @property
    def is_settled(self) -> bool:
        return all(change.is_followed for change in self._changes.values())

    @property
    def may_be_unmounted(self) -> bool:
        return bool(self._faults) or all(tree.may_be_unmounted for tree in self._trees.values())

    @property
    def settled(self) -> int:
        """No timer passes for want of the lines of a log that cannot be read."""
        lost = (c.unread_since - 1 for c in self._changes.values() if c.is_unreadable and c.is_log)
        return min([self._grace.settled, *lost])

    @property
    def since(self) -> int | None:
        """What is unread was written after this wall time."""
        known = [self._since, *(change.since for change in self._changes.values())]
        return min(filter(None, known), default=None)

    @property
    def fault(self) -> str:
        """Say what cannot be read, if anything."""
        files = ((c.name, c.cause) for c in self._changes.values() if c.is_unreadable)
        causes = chain(files, *(tree.unreadable.items() for tree in self._trees.values()))
        return next((f"{name} cannot be read: {cause}" for name, cause in causes), "")

    def resume(self, since: int) -> None:
        """Go on from what `since` was when the job last ran."""
        self._since = since

    def rotated(self, given: str) -> list[str]:
        """Return the further files that an input which is no folder was rotated to."""
        return sorted(name for name, is_rotated in self._trees[given].files.items() if is_rotated)

    def refresh(self, wall: int) -> set[str]:
        """Return the names whose stamps have changed."""
        touched, faults, self.present = set[str](), {}, []
        for given, tree in self._trees.items():
            try:
                touched |= tree.refresh(wall)
                self.present.append(given)
            except OSError as error:
                if given in self._folders or not isinstance(error, FileNotFoundError):
                    fault = Wait("folder", given, error.strerror or "it cannot be listed", wall)
                    faults[given] = self._faults.get(given, fault)
        self._faults = faults
        urgent = [change.name for change in self._changes.values() if not _has_rested(change, wall)]
        return self.stamps.refresh(touched, self._listed, urgent, wall)

    def changes(
        self, names: Iterable[str], read: Callable[[str], Stamp], wall: int
    ) -> Sequence[Change]:
        """Return the files that differ from what was `read`, with copies before their logs."""
        for change in self._changes.values():
            change.earlier_size = change.stamp[0]
        for name in names:
            if not (stamp := self.stamps.get(name)) or not stamp[0] or read(name) == stamp:
                self._changes.pop(name, None)
                continue
            change = self._changes.setdefault(name, Change(name, stamp, wall, wall, self._since))
            if change.stamp != stamp:
                change.stamp, change.changed_at = stamp, wall
                change.next_try *= not change.is_followed
        return sorted(self._changes.values(), key=_turn)

    def done(self, change: Change) -> None:
        del self._changes[change.name]

    def through(self, wall: int) -> int:
        """Return the wall time up to which all files have been read.

        A file that is still being written is waited for only briefly, since it may never rest.
        """
        if self._faults:
            self._grace.interrupt()
        else:
            self._grace.hear(wall)
        awaited = [
            change.unread_since - 1
            for change in self._changes.values()
            if not (change.is_followed or change.is_unreadable)
            if not change.tried_at
            or wall - change.unread_since < _HOLD_MS
            or change.changed_at - change.unread_since < SETTLED_MS
        ]
        # A growing file is read only as far as it went at the look before.
        growing = (c for c in self._changes.values() if c.is_followed and not c.next_try)
        awaited += (min(self.previous_look, change.unread_since) for change in growing)
        listed = min(tree.put_off_since or FOREVER for tree in self._trees.values())
        self.previous_look, self._since = wall, self._since if self._faults else min(wall, listed)
        return min([self._grace.trusted, listed, *awaited])

    def waits(self) -> Iterator[Wait]:
        yield from self._faults.values()
        for change in islice(
            (c for c in self._changes.values() if not c.is_followed), _NAMED_WAITS
        ):
            cause = change.cause if change.tried_at else "other files are read first"
            yield Wait("file", change.name, cause, change.unread_since + SETTLED_MS)


def _turn(change: Change) -> tuple[int, str]:
    """A look may end before its last file, so the logs take turns."""
    return change.tried_at if family_of(change.name) == change.name else -1, change.name


def _has_rested(change: Change, wall: int) -> bool:
    """Files that only wait for their turn to be read may be many, and need no check."""
    return not (change.is_followed or change.next_try) and wall - change.changed_at > 2 * _HOLD_MS
