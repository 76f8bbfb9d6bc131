"""Letting go of a thread or a lock when a task ends.

In thread mode PyFlink calls a function's `close` only at the end of its input, which a live job
never reaches. But however a task ends, it closes its interpreter, and Python then drops that
interpreter's thread-local values.
"""

import threading
import weakref
from collections.abc import Callable

_task = threading.local()


class _Lifetime:
    """Lives as long as the interpreter that made it."""


def at_close(release: Callable[[], object]) -> None:
    """Call `release` when the calling task ends. By then it can no longer call into Java."""
    if not hasattr(_task, "lifetime"):
        _task.lifetime = _Lifetime()
    weakref.finalize(_task.lifetime, release)
