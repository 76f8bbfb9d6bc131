"""The files of one followed input, kept up to date at a cost that follows what changes."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from oncewatch.job.inputs import Pattern, Steps
from oncewatch.job.reading.rotation import family_of

_FOLDERS_AT_ONCE = 200
_SURE_AFTER_MS = 2000
"""A folder that changes twice within this time may show the same modification time."""
_ACTIVE_MS = 3_600_000
_CHANGED_NAMES_PER_MS, _UNCHANGED_NAMES_PER_MS = 100, 4
"""These rates space out the listings of a large input, by whether a folder shows a change."""


@dataclass
class _Folder:
    steps: Steps
    inodes: dict[str, int] = field(default_factory=dict)
    """Of all its entries, by name."""
    stamp: tuple[int, int, int] | None = None
    changed_at: int = 0
    listed_at: int = 0


class Tree:
    """The files under an input's folders, kept up to date without listing them all each time.

    `files` tells of each whether it fits only as what a log of the input was rotated to.

    Folders that have lately changed are checked at every look, and the others in turn.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self._root = pattern, str(pattern.root)
        self._folders = {self._root: _Folder(pattern.first)}
        self._active: dict[str, None] = {}
        self._turns: deque[str] = deque()
        self._entries = 0
        self._had_files_in: tuple[int, int] | None = None
        self.files: dict[str, bool] = {}
        self.unreadable: dict[str, str] = {}
        """Why each folder below the root that cannot be listed is so."""
        self.put_off_since: int | None = None
        """When a folder was last listed that has changed again, and is too large to list yet."""

    @property
    def may_be_unmounted(self) -> bool:
        """Whether it is empty, and is not the folder in which files were seen."""
        stamp = self._folders[self._root].stamp
        return not self.files and (stamp and stamp[:2]) != (self._had_files_in or ())

    def refresh(self, wall: int) -> set[str]:
        """Return the files that came, went or were replaced. An OSError is that of the root."""
        self.put_off_since = None
        touched = set(self._check(self._root, wall))
        self._turns = self._turns or deque(self._folders)
        turns = (self._turns.popleft() for _ in range(min(len(self._turns), _FOLDERS_AT_ONCE)))
        for path in dict.fromkeys([*self._active, *turns]):
            if path != self._root and path in self._folders:
                touched.update(self._check_below(path, wall))
        if self.files and (stamp := self._folders[self._root].stamp):
            self._had_files_in = stamp[:2]
        return touched

    def _check_below(self, path: str, wall: int) -> Iterator[str]:
        try:
            yield from self._check(path, wall)
            self.unreadable.pop(path, None)
        except OSError as error:
            if not (isinstance(error, FileNotFoundError) or path.endswith("/lost+found")):
                self.unreadable[path] = error.strerror or "it cannot be listed"

    def _check(self, path: str, wall: int) -> Iterator[str]:
        folder, status = self._folders[path], Path(path).stat()
        if (stamp := (status.st_dev, status.st_ino, status.st_ctime_ns)) != folder.stamp:
            self._active |= {path: None} if folder.stamp else {}
            folder.stamp, folder.changed_at = stamp, wall
        elif wall - folder.changed_at > _ACTIVE_MS:
            self._active.pop(path, None)
        is_unsure = folder.listed_at < folder.changed_at + _SURE_AFTER_MS
        rested_ms = wall - folder.listed_at
        if is_unsure and rested_ms < len(folder.inodes) // _CHANGED_NAMES_PER_MS:
            self.put_off_since = min(folder.listed_at, self.put_off_since or wall)
        elif is_unsure or rested_ms >= self._entries // _UNCHANGED_NAMES_PER_MS:
            yield from self._list(path, folder, wall)

    def _list(self, path: str, folder: _Folder, wall: int) -> Iterator[str]:
        known, inodes, new = folder.inodes, {}, []
        with os.scandir(path) as entries:
            for entry in entries:
                inodes[entry.name] = inode = entry.inode()
                if known.get(entry.name) != inode:
                    new.append(entry)
        self._entries += len(inodes) - len(known)
        folder.inodes, folder.listed_at = inodes, wall
        if new or len(inodes) != len(known):
            for name in [*known.keys() - inodes.keys(), *(e.name for e in new if e.name in known)]:
                yield from self._drop(f"{path.rstrip('/')}/{name}")
        real = os.path.realpath(path) if new else ""
        for entry in new:
            with suppress(OSError):
                yield from self._add(entry, folder.steps, real, wall)

    def _add(self, entry: os.DirEntry[str], steps: Steps, real: str, wall: int) -> Iterator[str]:
        pattern = self._pattern
        if entry.is_dir():
            if inner := pattern.into(steps, entry):
                self._folders[entry.path] = _Folder(inner)
                self._turns.appendleft(entry.path)
                yield from self._check_below(entry.path, wall)
            return
        fits = pattern.takes(steps, entry.name)
        is_rotated = not (fits or pattern.is_folder) and pattern.takes(steps, family_of(entry.name))
        if (fits or is_rotated) and not pattern.is_own(entry, real):
            self.files[entry.path] = is_rotated
            yield entry.path

    def _drop(self, path: str) -> Iterator[str]:
        if self.files.pop(path, None) is not None:
            yield path
        elif folder := self._folders.pop(path, None):
            self._active.pop(path, None)
            self.unreadable.pop(path, None)
            self._entries -= len(folder.inodes)
            for name in folder.inodes:
                yield from self._drop(f"{path}/{name}")
