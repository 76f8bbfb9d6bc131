"""Flink's assignment of keys to subtasks, so that one element can carry many keys' rows.

An element is addressed to an inbox: a key that stands for its key group.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import count

import numpy as np

from oncewatch.operators.rows import Rows

_MASK = 0xFFFFFFFF


def _rotated(value: int, bits: int) -> int:
    return (value << bits | value >> 32 - bits) & _MASK


@lru_cache(maxsize=1 << 20)
def _hash(key: str) -> int:
    """Return `MathUtils.murmurHash(Row.of(key).hashCode())`, for a key in ASCII."""
    code = 0
    for byte in key.encode("ascii"):
        code = (31 * code + byte) & _MASK
    code = _rotated((code + 62) * 0xCC9E2D51 & _MASK, 15) * 0x1B873593 & _MASK
    code = (_rotated(code, 13) * 5 + 0xE6546B64) & _MASK ^ 4
    code = (code ^ code >> 16) * 0x85EBCA6B & _MASK
    code = (code ^ code >> 13) * 0xC2B2AE35 & _MASK
    code ^= code >> 16
    return min(code, -code & _MASK) % (1 << 31)


class KeyGroups:
    def __init__(self, total: int, subtasks: int) -> None:
        self.total = total
        self.subtasks = subtasks

    def of(self, key: str) -> int:
        return _hash(key) % self.total

    def owned_by(self, subtask: int) -> range:
        first, stop = (-(-n * self.total // self.subtasks) for n in (subtask, subtask + 1))
        return range(first, stop)

    @cached_property
    def inboxes(self) -> list[str]:
        found: dict[int, str] = {}
        numbers = count()
        while len(found) < self.total:
            key = f"#{next(numbers)}"
            found.setdefault(self.of(key), key)
        return [found[group] for group in range(self.total)]

    def inbox_of(self, subtask: int) -> str:
        return self.inboxes[self.owned_by(subtask)[0]]

    def by_subtask(self, rows: Rows) -> dict[int, Rows]:
        return {0: rows} if self.subtasks == 1 else dict(self._split(rows, self.subtasks))

    def by_group(self, rows: Rows) -> dict[int, Rows]:
        return dict(self._split(rows, self.total))

    def _split(self, rows: Rows, parts: int) -> Iterator[tuple[int, Rows]]:
        labels, indexes = np.unique(rows.data["label"], return_inverse=True)
        groups = np.array([self.of(rows.labels[label].key) for label in labels.tolist()], np.int64)
        targets = (groups * parts // self.total).astype(np.uint16)[indexes]
        order, start = targets.argsort(kind="stable"), 0
        for target, size in enumerate(np.bincount(targets).tolist()):
            if size:
                yield target, rows.take(order[start : start + size])
            start += size
