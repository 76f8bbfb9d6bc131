"""A location's memory of its last alarms, which tells a repeated delivery from a clock set back.

Each alarm is 64 bits: the minute of its arrival, above a digest.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, offsets_of, ranges

# A location remembers its last few alarms, and more of them while they are under an hour old.
_FEW, _MORE, _MINUTES = 16, 256, 60
_DIGEST = 0xFFFFFFFF


def are_remembered(recent: bytes, rows: NDArray[Any]) -> Marks:
    known = {word & _DIGEST for word in memoryview(recent).cast("q")}
    return np.array([word & _DIGEST in known for word in _words(rows).tolist()], bool)


def is_newcomer(recent: bytes, arrival: int) -> bool:
    """Whether all that a location remembers has arrived within about the last minute."""
    return not recent or int(np.frombuffer(recent, "<i8", 1)[0]) >> 32 >= arrival // 60_000 - 1


def remember(recent: bytes, rows: NDArray[Any]) -> bytes:
    new = _words(rows[-_MORE:])
    both = np.append(np.frombuffer(recent, "<i8"), new)[-_MORE:]
    forgotten = np.count_nonzero((both[:-_FEW] >> 32) + _MINUTES < new.max(initial=0) >> 32)
    return both[forgotten:].tobytes()


def remember_all(
    recent: Numbers, sizes: Numbers, rows: NDArray[Any], new_sizes: Numbers
) -> tuple[Numbers, Numbers]:
    """Do as `remember` for many locations that each have some rows. Returns words and sizes."""
    stops, new_sizes = new_sizes.cumsum(), np.minimum(new_sizes, _MORE)
    new = _words(rows)[ranges(stops - new_sizes, new_sizes)]
    offsets = offsets_of(sizes + new_sizes)
    both, stops = np.empty(offsets[-1], np.int64), offsets[1:]
    both[ranges(offsets[:-1], sizes)], both[ranges(stops - new_sizes, new_sizes)] = recent, new

    sizes = np.minimum(sizes + new_sizes, _MORE)
    extra, latest = (sizes - _FEW).clip(0), np.maximum.reduceat(new, offsets_of(new_sizes)[:-1])
    is_old = (both[ranges(stops - sizes, extra)] >> 32) + _MINUTES < (latest >> 32).repeat(extra)
    sizes = sizes - np.diff(offsets_of(is_old)[offsets_of(extra)])
    return both if sizes.sum() == len(both) else both[ranges(stops - sizes, sizes)], sizes


def _words(rows: NDArray[Any]) -> Numbers:
    digests = ((rows["time"] + rows["shift"]) ^ rows["alarm"] ^ rows["id"]) & _DIGEST
    return np.asarray(rows["arrival"] // 60_000 << 32 | digests)
