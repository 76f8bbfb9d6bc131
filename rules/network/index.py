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
    """Finds texts among `listed` ones, which are all different. It is a table of open addresses."""

    def __init__(self, listed: pa.Array) -> None:
        self._listed = listed[:0]
        self._hashes, self._lengths = np.zeros(1, np.uint64), np.zeros(1, np.uint8)
        """Their last entries answer for an empty place in the table."""
        self._table, self._shift = np.full(2, -1, np.int32), 63
        self.add(listed)

    def __len__(self) -> int:
        return len(self._listed)

    def add(self, texts: pa.Array) -> None:
        """List further texts, which are all new and different."""
        first, self._listed = len(self), pa.concat_arrays([self._listed, texts])
        self._hashes = np.concatenate([self._hashes[:-1], hashes(texts), self._hashes[-1:]])
        lengths = np.diff(buffers(texts)[0]).clip(max=255).astype(np.uint8)
        self._lengths = np.concatenate([self._lengths[:-1], lengths, self._lengths[-1:]])
        if 3 * len(self) > len(self._table):
            first, self._shift = 0, 62 - len(self).bit_length()
            self._table = np.full(1 << 64 - self._shift, -1, np.int32)
        numbers = np.arange(first, len(self), dtype=np.int32)
        places = (self._hashes[first:-1] >> self._shift).view(np.int64)
        while len(numbers):
            is_free = self._table[places] < 0
            self._table[places[is_free]] = numbers[is_free]
            left = np.flatnonzero(self._table[places] != numbers)
            numbers, places = numbers[left], places[left] + 1 & len(self._table) - 1

    def find(self, texts: pa.Array) -> NDArray[np.int32]:
        """Return each text's position in the list, or -1."""
        numbers = self.guess(texts)
        # The hashes of texts that have one length, of up to eight bytes, are all different.
        lengths = np.diff(buffers(texts)[0])
        if (
            lengths.max(initial=0) <= 8
            and ((self._lengths.take(numbers) == lengths) | (numbers < 0)).all()
        ):
            return numbers
        guessed = self._listed.take(pa.array(numbers, mask=numbers < 0))
        if (are_equal := pc.equal(guessed, texts)).false_count:
            wrong = np.flatnonzero(~are_equal.fill_null(True).to_numpy(False))
            numbers[wrong] = pc.index_in(texts.take(wrong), self._listed).fill_null(-1)
        return numbers

    def guess(self, texts: pa.Array) -> NDArray[np.int32]:
        """Like `find`, but a text is taken for any that has the same 64 bits of hash."""
        wanted = hashes(texts)
        places = (wanted >> self._shift).view(np.int64)
        numbers = self._table.take(places)
        rows = np.flatnonzero(self._hashes.take(numbers) != wanted)
        while len(rows := rows[numbers[rows] >= 0]):
            places[rows] += 1
            numbers[rows] = found = self._table.take(places[rows], mode="wrap")
            rows = rows[self._hashes.take(found) != wanted[rows]]
        if texts.null_count:
            numbers[texts.is_null().to_numpy(False)] = -1
        return numbers
