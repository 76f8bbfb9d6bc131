"""Flink's assignment of keys to subtasks, so that one element can carry many keys' rows.

Such an element has a routing key: `#0`, `#1` or the like, which falls in the right key group.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Numbers, order_by
from oncewatch.operators.batches.rows import Rows
from oncewatch.rules.network.keys import buffers

_KEYS_AT_ONCE = 1 << 13


@cache
def _powers(base: int, bits: int) -> NDArray[np.uint32]:
    """Return base^1, base^2 and so on, in 32 bits."""
    return np.full(1 << bits, base, np.uint32).cumprod(dtype=np.uint32)


def _hash_codes(keys: pa.Array) -> NDArray[Any]:
    """Return `String.hashCode`, which is the sum of each byte times 31^(bytes after it)."""
    offsets, data = buffers(keys)
    bits = len(data).bit_length()
    weighted = data * _powers(pow(31, -1, 1 << 32), bits)[: len(data)]
    sums = np.add.reduceat(weighted, offsets[:-1], dtype=np.uint32)
    return np.asarray(sums * _powers(31, bits)[offsets[1:] - 1])


def _hashes(keys: pa.Array) -> NDArray[Any]:
    """Return `MathUtils.murmurHash(Row.of(key).hashCode())`, for keys in ASCII."""
    code = (_hash_codes(keys) + 62) * 0xCC9E2D51
    code = (code << 15 | code >> 17) * 0x1B873593
    code = ((code << 13 | code >> 19) * 5 + 0xE6546B64) ^ 4
    code = (code ^ code >> 16) * 0x85EBCA6B
    code = (code ^ code >> 13) * 0xC2B2AE35
    code ^= code >> 16
    return np.asarray(np.minimum(code, -code) % (1 << 31))


@cache
def _routing_keys(total: int) -> list[str]:
    found: dict[int, str] = {}
    for first in count(0, total):
        keys = [f"#{number}" for number in range(first, first + total)]
        for group, key in zip((_hashes(pa.array(keys)) % total).tolist(), keys, strict=True):
            found.setdefault(group, key)
        if len(found) == total:
            break
    return [found[group] for group in range(total)]


@dataclass(frozen=True)
class KeyGroups:
    """The `total` key groups of an operator that has so many `subtasks`."""

    total: int
    subtasks: int

    def of(self, keys: pa.Array) -> Numbers:
        groups = np.empty(len(keys), np.int64)
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            some = slice(start, start + _KEYS_AT_ONCE)
            groups[some] = _hashes(keys[some]) % self.total
        return groups

    def subtasks_of(self, keys: pa.Array) -> Numbers:
        return self.of(keys) * self.subtasks // self.total

    def owned_by(self, subtask: int) -> range:
        first, stop = (-(-n * self.total // self.subtasks) for n in (subtask, subtask + 1))
        return range(first, stop)

    @property
    def routing_keys(self) -> list[str]:
        return _routing_keys(self.total)

    def routing_key_of(self, subtask: int) -> str:
        return self.routing_keys[self.owned_by(subtask)[0]]

    def by_subtask(self, rows: Rows) -> dict[int, Rows]:
        return {0: rows} if self.subtasks == 1 else dict(self._split(rows, self.subtasks))

    def by_group(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        return self._split(rows, self.total)

    def _split(self, rows: Rows, parts: int) -> Iterator[tuple[int, Rows]]:
        targets = (self.of(rows.texts) * parts // self.total)[rows.data["key"]]
        order, start = order_by(targets), 0
        for target, size in enumerate(np.bincount(targets).tolist()):
            if size:
                yield target, rows.take(order[start : start + size])
            start += size
