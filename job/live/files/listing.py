"""Which files of a followed folder have changed, and which of them may be read."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from oncewatch.job.inputs import list_files
from oncewatch.operators.timing.coverage import Wait
from oncewatch.operators.timing.grace import Grace
from oncewatch.operators.timing.limits import Timing

_SETTLED_MS = 700
_MID_LINE_MS = 5000
_HOLD_MS = 3500

Stamp = tuple[int, int]
"""A file's size, and its modification time in nanoseconds."""


class Listing:
    def __init__(self, inputs: Sequence[str], excluded: Sequence[Path], timing: Timing) -> None:
        self._inputs = inputs
        self._folders = {given for given in inputs if Path(given).is_dir()}
        self._excluded = excluded
        self._grace = Grace(timing)
        self._changed: dict[str, tuple[Stamp, int]] = {}
        self._unread_since: dict[str, int] = {}
        self._faults: dict[str, Wait] = {}
        self.stamps: dict[str, Stamp] = {}

    @property
    def is_settled(self) -> bool:
        return not self._unread_since

    def look(self, read: Mapping[str, Stamp], wall: int) -> list[str]:
        """Return the files that differ from those `read`, and have stopped changing."""
        self._list(wall)
        changed = {
            name: known
            if (known := self._changed.get(name)) and known[0] == stamp
            else (stamp, wall)
            for name, stamp in self.stamps.items()
            if stamp[0] and read.get(name) != stamp
        }
        ready = {name for name, (_, since) in changed.items() if _has_settled(name, wall - since)}
        self._changed = {name: changed[name] for name in changed.keys() - ready}
        self._unread_since = {name: self._unread_since.get(name, wall) for name in self._changed}
        return sorted(ready)

    def through(self, wall: int) -> int:
        """Return the wall time up to which all files have been read.

        A file that is still being written is waited for only briefly, since it may never rest.
        """
        if self._faults:
            self._grace.interrupt()
        else:
            self._grace.hear(wall)
        awaited = [
            since - 1
            for name, since in self._unread_since.items()
            if wall - since < _HOLD_MS or self._changed[name][1] - since < _SETTLED_MS
        ]
        return min([self._grace.trusted, *awaited])

    def waits(self) -> Iterator[Wait]:
        yield from self._faults.values()
        for name, since in self._unread_since.items():
            yield Wait("file", name, "it is read once it has stopped changing", since + _SETTLED_MS)

    def _list(self, wall: int) -> None:
        self.stamps, faults = {}, {}
        for given in self._inputs:
            try:
                if given in self._folders:
                    os.scandir(given).close()
                paths = list_files(given, self._excluded)
            except OSError as error:
                fault = Wait("folder", given, error.strerror or "it cannot be listed", wall)
                faults[given] = self._faults.get(given, fault)
                continue
            for path in paths:
                with suppress(OSError):
                    status = path.stat()
                    self.stamps[str(path)] = status.st_size, status.st_mtime_ns
        self._faults = faults


def _has_settled(name: str, unchanged_ms: int) -> bool:
    """A text file that ends in mid-line is given longer, in case its writer has only paused."""
    if _SETTLED_MS <= unchanged_ms < _MID_LINE_MS:
        with suppress(OSError), Path(name).open("rb") as file:
            packed = file.read(4).startswith((b"\x1f\x8b", b"PK", b"PAR1", b"\xd0\xcf"))
            file.seek(-1, os.SEEK_END)
            return packed or file.read(1) in b"\r\n\0]"
    return unchanged_ms >= _SETTLED_MS
