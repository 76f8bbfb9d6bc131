"""Which of the followed files have changed, and for how long they have been waited for."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from oncewatch.job.inputs import list_files
from oncewatch.job.live.files.rotation import family_of, rotated_from
from oncewatch.operators.timing.coverage import Wait
from oncewatch.operators.timing.grace import Grace
from oncewatch.operators.timing.limits import Timing

SETTLED_MS = 700
_HOLD_MS = 3500

Stamp = tuple[int, int]
"""A file's size, and its modification time in nanoseconds."""


@dataclass
class Change:
    """A file with something unread. `earlier_size` is from the look before this one."""

    name: str
    stamp: Stamp
    unread_since: int
    changed_at: int
    earlier_size: int = 0
    is_followed: bool = False
    """Whether its lines are being read as they come."""
    next_try: int = 0
    cause: str = "it is read once it has stopped changing"


class Listing:
    """`rotated` has, for each input that is no folder, the further files that it was rotated to."""

    def __init__(self, inputs: Sequence[str], excluded: Sequence[Path], timing: Timing) -> None:
        self._inputs = inputs
        self._folders = {given for given in inputs if Path(given).is_dir()}
        self._excluded = excluded
        self._grace = Grace(timing)
        self._changes: dict[str, Change] = {}
        self._looked_at = 0
        self._faults: dict[str, Wait] = {}
        self.stamps: dict[str, Stamp] = {}
        self.rotated: dict[str, list[str]] = {}

    @property
    def is_settled(self) -> bool:
        return all(change.is_followed for change in self._changes.values())

    @property
    def settled(self) -> int:
        return self._grace.settled

    def refresh(self, wall: int) -> None:
        self.stamps, self.rotated, faults = {}, {}, {}
        for given in self._inputs:
            try:
                if given in self._folders:
                    os.scandir(given).close()
                names = set(map(str, list_files(given, self._excluded)))
            except OSError as error:
                fault = Wait("folder", given, error.strerror or "it cannot be listed", wall)
                faults[given] = self._faults.get(given, fault)
                continue
            if given not in self._folders and _is_there(given):
                self.rotated[given] = sorted(filter(os.path.isfile, {*rotated_from(given)} - names))
            for name in (*names, *self.rotated.get(given, ())):
                with suppress(OSError):
                    status = Path(name).stat()
                    self.stamps[name] = status.st_size, status.st_mtime_ns
        self._faults = faults

    def changes(self, read: Mapping[str, Stamp], wall: int) -> Sequence[Change]:
        """Return the files that differ from those `read`, with copies before their logs."""
        known, self._changes = self._changes, {}
        for name, stamp in self.stamps.items():
            if stamp[0] and read.get(name) != stamp:
                change = known.get(name) or Change(name, stamp, wall, wall)
                change.earlier_size = change.stamp[0] if name in known else 0
                if change.stamp != stamp:
                    change.stamp, change.changed_at = stamp, wall
                    change.next_try *= not change.is_followed
                self._changes[name] = change
        return sorted(self._changes.values(), key=lambda c: (family_of(c.name) == c.name, c.name))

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
            if not change.is_followed
            if wall - change.unread_since < _HOLD_MS
            or change.changed_at - change.unread_since < SETTLED_MS
        ]
        # A growing file is read only as far as it went at the look before.
        if any(change.is_followed and not change.next_try for change in self._changes.values()):
            awaited.append(self._looked_at)
        self._looked_at = wall
        return min([self._grace.trusted, *awaited])

    def waits(self) -> Iterator[Wait]:
        yield from self._faults.values()
        for change in self._changes.values():
            if not change.is_followed:
                yield Wait("file", change.name, change.cause, change.unread_since + SETTLED_MS)


def _is_there(given: str) -> bool:
    """What a share holds while it is not mounted must not be taken for its history."""
    return Path(given).parent.is_dir() or any(sign in str(Path(given).parent) for sign in "*?[")
