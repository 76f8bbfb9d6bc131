"""Finding the input's files."""

import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path

from oncewatch.job.results import RESULT_NAMES
from oncewatch.job.settings import TABLES, Settings
from oncewatch.rules.errors import UsageError
from oncewatch.rules.parsing.files import read_files

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload")

Steps = frozenset[int]
"""The ways in which a path fits a `Pattern`: how many of its parts each has used."""


class Pattern:
    """An input, which is a file, a folder or a glob, to be held against one name at a time.

    Unless named outright, files that are hidden, unfinished or `excluded` are passed over.
    """

    def __init__(self, given: str, excluded: Sequence[Path]) -> None:
        path, self._excluded = Path(given), {str(own) for own in excluded}
        self._is_named = path.exists() and not path.is_dir()
        fixed = takewhile(lambda part: path.exists() or not glob.has_magic(part), path.parts)
        self.is_folder = path.is_dir()
        self.root = Path(*list(fixed)[: None if self.is_folder else len(path.parts) - 1])
        rest = path.parts[len(self.root.parts) :]
        self._parts = [glob.escape(path.name)] if self._is_named else list(rest)
        is_own = not self._is_named and self._is_excluded(str(self.root))
        self.first = frozenset() if is_own else self._closed({0})

    def into(self, steps: Steps, folder: os.DirEntry[str]) -> Steps:
        """Return how a folder fits. Links to folders are followed only where a glob names them."""
        if folder.is_symlink():
            steps -= {len(self._parts)}
        after = self._after(steps, folder.name)
        return frozenset() if after and self._is_excluded(folder.path) else after

    def takes(self, steps: Steps, name: str) -> bool:
        """Whether a file of this name fits, in a folder that fits by `steps`."""
        is_finished = self._is_named or not name.endswith(_UNFINISHED)
        return is_finished and len(self._parts) in self._after(steps, name)

    def is_own(self, file: os.DirEntry[str], real_folder: str) -> bool:
        if self._is_named:
            return False
        if file.is_symlink():
            return self._is_excluded(file.path)
        return f"{real_folder}/{file.name}" in self._excluded

    def _is_excluded(self, path: str) -> bool:
        whole = Path(os.path.realpath(path))
        return any(whole.is_relative_to(own) for own in self._excluded)

    def _after(self, steps: Steps, name: str) -> Steps:
        found, is_hidden = set(), name.startswith(".")
        for step in steps:
            if step == len(self._parts):
                found |= set() if is_hidden or name.startswith("~$") else {step}
            elif (part := self._parts[step]) == "**":
                found |= set() if is_hidden else {step}
            elif fnmatchcase(name, part) and (part.startswith(".") or not is_hidden):
                found.add(step + 1)
        return self._closed(found)

    def _closed(self, steps: set[int]) -> Steps:
        """Add the positions after each `**`, which also stands for no folder at all."""
        for step, part in enumerate(self._parts):
            if part == "**" and step in steps:
                steps.add(step + 1)
        return frozenset(steps)


def find_files(inputs: Iterable[str], excluded: Sequence[Path] = ()) -> list[Path]:
    """Expand files, folders and globs. A file that is named twice is read once."""
    files: dict[Path, Path] = {}
    for given in inputs:
        found = list(list_files(given, excluded))
        if not found:
            cause = "holds no files" if Path(given).is_dir() else "matches no file"
            raise UsageError(f"the input {given} {cause}")
        for path in found:
            if not path.is_file():
                raise UsageError(f"the input {path} is not a regular file; save it to one first")
            files.setdefault(path.resolve(), path)
    return list(files.values())


def list_files(given: str, excluded: Sequence[Path]) -> Iterator[Path]:
    """Yield the files that fit an input's `Pattern`, by name."""
    if Path(given).exists() and not Path(given).is_dir():
        return iter([Path(given)])
    pattern = Pattern(given, excluded)
    found = _walk(pattern, str(pattern.root), pattern.first)
    return map(Path, sorted(found, key=lambda name: name.split("/")))


def _walk(pattern: Pattern, folder: str, steps: Steps) -> Iterator[str]:
    real = os.path.realpath(folder)
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(OSError):
                if entry.is_dir() and (inner := pattern.into(steps, entry)):
                    yield from _walk(pattern, entry.path, inner)
                elif entry.is_file() and pattern.takes(steps, entry.name):
                    yield from () if pattern.is_own(entry, real) else [entry.path]


def own_files(settings: Settings) -> list[Path]:
    """Return what the run itself reads or writes, which an input folder must not give as alarms."""
    paths = [settings.state]
    with suppress(UsageError):
        paths += read_files(settings.rules) if settings.rules else ()
    paths += [Path(settings.rules)] if settings.rules and not Path(settings.rules).is_dir() else []
    paths += [getattr(settings, name) for name in TABLES]
    if isinstance(settings.out, Path):
        paths += [settings.out / name for name in RESULT_NAMES]
    return [path.resolve() for path in (*paths, settings.config) if isinstance(path, Path)]
