"""Finding many texts in a long list, several times faster than a dict.

A dict waits for memory at every text, and NumPy's gathering does not.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.rules.network.keys import buffers

Hashes = NDArray[np.uint64]

_ODD = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([(1 << 8 * size) - 1 for size in range(9)], np.uint64)
_HASHED_AT_ONCE = 1 << 14


def hashes(texts: pa.Array) -> Hashes:
    starts = range(0, len(texts) or 1, _HASHED_AT_ONCE)
    return np.concatenate([_hashes(texts[start : start + _HASHED_AT_ONCE]) for start in starts])


def _hashes(texts: pa.Array) -> Hashes:
    offsets, data = buffers(texts)
    padded = np.concatenate([data, np.zeros(8, np.uint8)])
    words: Hashes = np.ndarray(len(data) + 1, "<u8", padded, strides=(1,))
    starts, left = offsets[:-1].astype(np.intp), np.diff(offsets).astype(np.intp)
    found, rows = left.astype(np.uint64), np.arange(len(left))
    mixed: Hashes = found * _ODD
    while len(rows):
        mixed ^= words[starts] if left.min() >= 8 else words[starts] & _LOW_BYTES[left.clip(max=8)]
        for _ in range(2):
            mixed *= _ODD
            mixed ^= mixed >> np.uint64(32)
        starts, left = starts + 8, left - 8
        if left.min() <= 0:
            found[rows] = mixed
            longer = np.flatnonzero(left > 0)
            rows, starts, left, mixed = rows[longer], starts[longer], left[longer], mixed[longer]
    return found


class Index:
    """Finds texts among `listed` ones, which are all different."""

    def __init__(self, listed: pa.Array) -> None:
        self._listed = listed
        hashed = hashes(listed)
        self._shift = 63 - len(listed).bit_length()
        buckets = (hashed >> self._shift).view(np.int64)
        order = np.sort(buckets << 31 | np.arange(len(listed))) & (1 << 31) - 1
        sizes = np.bincount(buckets, minlength=1 << 64 - self._shift)
        self._starts = np.append(0, sizes.cumsum()).astype(np.int32)
        # The last entries answer for a search that has run off the end.
        self._hashes = np.append(hashed[order], ~np.uint64(0))
        self._numbers = np.append(order, -1).astype(np.int32)

    def find(self, texts: pa.Array) -> NDArray[np.int32]:
        """Return each text's position in the list, or -1."""
        numbers = self.guess(texts)
        guessed = self._listed.take(pa.array(numbers, mask=numbers < 0))
        wrong = np.flatnonzero(pc.not_equal(guessed, texts).fill_null(False).to_numpy(False))
        if len(wrong):
            numbers[wrong] = pc.index_in(texts.take(wrong), self._listed).fill_null(-1)
        return numbers

    def guess(self, texts: pa.Array) -> NDArray[np.int32]:
        """Like `find`, but a text is taken for any that has the same 64 bits of hash."""
        wanted = hashes(texts)
        buckets = (wanted >> self._shift).view(np.int64)
        positions, stops = self._starts[buckets], self._starts[buckets + 1]
        rows = np.flatnonzero(self._hashes[positions] != wanted)
        while len(rows):
            positions[rows] += 1
            is_past = positions[rows] >= stops[rows]
            positions[rows[is_past]] = -1
            rows = rows[~is_past]
            rows = rows[self._hashes[positions[rows]] != wanted[rows]]
        if texts.null_count:
            positions[texts.is_null().to_numpy(False)] = -1
        return np.asarray(self._numbers[positions])
