"""The command's temporary folder, and clearing away those of commands that were killed."""

import atexit
import fcntl
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

_PREFIX, _LOCK = "oncewatch-", "scratch.lock"


@cache
def scratch_folder() -> Path:
    """Return a folder that lasts as long as the command. It holds a lock there until it ends."""
    for lock in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/{_LOCK}"):
        with suppress(OSError), lock.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if lock.parent.lstat().st_uid == os.geteuid():
                shutil.rmtree(lock.parent)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX)).resolve()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # The lock gets its name only once it is held, so that no other start finds it free.
    descriptor, draft = tempfile.mkstemp(dir=folder)
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        Path(draft).rename(folder / _LOCK)
    return folder
