"""Keeping a second job off a local state folder. A lock ends with its process."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from oncewatch.rules.errors import UsageError

JOB_LOCK = "job.lock"


def in_use(folder: object) -> UsageError:
    return UsageError(f"another job is running on {folder}; stop it, or choose another --state")


@contextmanager
def held_by_job(path: Path, job_id: str) -> Iterator[None]:
    """Tasks share the lock, so one that lingers after a failover never blocks its successor."""
    with path.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        path.write_text(job_id)
        yield


@contextmanager
def held_by_command(folder: Path, own_job: str | None, patience_s: float) -> Iterator[None]:
    """Keep out other commands, and refuse if the tasks of any but `own_job` are running."""
    try:
        lock = FileLock(folder / "command.lock").acquire(timeout=0)
    except Timeout:
        raise in_use(folder) from None
    with lock:
        deadline = time.monotonic() + patience_s
        while (holder := _holder(folder / JOB_LOCK)) is not None and holder != own_job:
            if time.monotonic() > deadline:
                raise in_use(folder)
            time.sleep(0.1)
        yield


def _holder(path: Path) -> str | None:
    with path.open("a") as file, suppress(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return None
    return path.read_text()
