"""Java's class-data archive, with which Flink starts in about two thirds of the time.

A run that finds no archive lists the classes that it loads. After it, Java makes the archive in the
background. If that fails, or the cache cannot be written, runs only start as slowly as before.
"""

import hashlib
import os
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from oncewatch.job.runtime.host import cache_folder
from oncewatch.job.runtime.scratch import scratch_folder

_WHOLE_RUN = 6000
"""A run that has loaded fewer classes has ended before its job started."""
_KEPT = 4
_RETRY_S = 3600
_SCRIPT = """list=$1 draft=$2 archive=$3; shift 3
nice "$@" && mv "$draft" "$archive" && rm "$list"
"""


class ClassArchive:
    """The archive for one Java `command`, whose class path holds only `jars`."""

    def __init__(self, command: Sequence[str], jars: Sequence[Path]) -> None:
        self._command = command
        files = (path.stat() for path in (Path(command[0]), *jars))
        identity = repr([command, [(file.st_size, file.st_mtime_ns) for file in files]])
        name = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self._path = cache_folder() / "classes" / f"{name}.jsa"
        self._loaded = scratch_folder() / "loaded-classes"

    def options(self) -> list[str]:
        """Return what to add to the command."""
        if os.access(self._path, os.R_OK):
            return [f"-XX:SharedArchiveFile={self._path}"]
        return [f"-XX:DumpLoadedClassList={self._loaded}"]

    def make(self) -> None:
        """Start making the archive if this run has listed its classes, and no other is at it."""
        with suppress(OSError):
            # The last line may be cut short. Classes from other loaders cannot be found again.
            lines = self._loaded.read_text().splitlines()[:-1]
            if len(lines) >= _WHOLE_RUN:
                self._start([line for line in lines if " source: " not in line])

    def _start(self, classes: list[str]) -> None:
        folder, listed, draft = (self._path.parent, *map(self._path.with_suffix, (".lst", ".tmp")))
        folder.mkdir(parents=True, exist_ok=True)
        if listed.exists() and listed.stat().st_mtime < time.time() - _RETRY_S:
            listed.unlink()
        with listed.open("x") as file:
            file.writelines(f"{line}\n" for line in classes)
        for old in sorted(folder.glob("*.jsa"), key=os.path.getmtime)[: 1 - _KEPT]:
            old.unlink()
        options = (
            "-Xshare:dump",
            f"-XX:SharedClassListFile={listed}",
            f"-XX:SharedArchiveFile={draft}",
        )
        subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, "sh", listed, draft, self._path, *self._command, *options],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=folder,
            start_new_session=True,
        )
