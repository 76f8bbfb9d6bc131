"""Lists of uneven lengths and runs of equal values, in flat arrays."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.rules.network.keys import buffers

Numbers = NDArray[Any]
Marks = NDArray[np.bool_]

_NEVER = 1 << 62


def offsets_of(sizes: Numbers) -> Numbers:
    """Return where each list starts, and then where the last one stops."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def owners(sizes: Numbers) -> Numbers:
    """Return the number of the list that each element is in."""
    return np.arange(len(sizes)).repeat(sizes)


def ranges(starts: Numbers, sizes: Numbers) -> Numbers:
    """Return `range(start, start + size)` for each pair, one after another."""
    offsets = offsets_of(sizes)
    indexes: Numbers = (starts - offsets[:-1]).repeat(sizes) + np.arange(offsets[-1])
    return indexes


def changes(*columns: Numbers) -> Marks:
    """Mark the first row, and each that differs from the one before."""
    marks = np.zeros(len(columns[0]), bool)
    marks[:1] = True
    for column in columns:
        marks[1:] |= column[1:] != column[:-1]
    return marks


def edges_of(firsts: Marks) -> Numbers:
    """Return the offsets of the runs that begin at the marks."""
    return np.append(np.flatnonzero(firsts), len(firsts))


def pieces(edges: Numbers, limit: int) -> Iterator[tuple[int, int]]:
    """Yield spans of runs that have at most `limit` rows, or else only one run."""
    first = 0
    while first < len(edges) - 1:
        stop = max(first + 1, int(edges.searchsorted(edges[first] + limit, "right")) - 1)
        yield first, stop
        first = stop


def order_by(numbers: Numbers) -> Numbers:
    """Return a stable `argsort` of numbers from 0 to 2^31, much faster than NumPy's own."""
    if numbers.max(initial=0) < 1 << 16:
        return numbers.astype(np.uint16).argsort(kind="stable")
    packed = np.arange(len(numbers), dtype="<i8")
    packed.view("<i4")[1::2] = numbers
    packed.sort()
    packed &= 0xFFFFFFFF
    return packed


def order_by_time(locations: Numbers, times: Numbers) -> Numbers:
    """Return the stable order by location and then time. Most input is in order at each one."""
    order = order_by(locations)
    ordered = times[order]
    back = np.flatnonzero(ordered[1:] < ordered[:-1])
    if (locations[order[back]] == locations[order[back + 1]]).any():
        order = times.argsort(kind="stable")
        order = order[order_by(locations[order])]
    return order


def search(values: Numbers, starts: Numbers, stops: Numbers, wanted: Numbers) -> Numbers:
    """Like `searchsorted`, for each wanted value in a sorted span of its own."""
    found = starts.astype(np.int64)
    for bit in reversed(range(int((stops - starts).max(initial=0)).bit_length())):
        further = found + (1 << bit)
        is_before = values.take(further - 1, mode="clip") < wanted
        found = np.where(is_before & (further <= stops), further, found)
    return found


class Timeline:
    """An index of events by location and time."""

    def __init__(self, locations: Numbers, times: Numbers) -> None:
        order = order_by_time(locations, times)
        self._places = locations[order]
        # The last entries answer where there is no event.
        self._order, self._times = np.append(order, -1), np.append(times[order], _NEVER)

    def first_from(self, locations: Numbers, times: Numbers) -> tuple[Numbers, Numbers]:
        """Return the index and the time of each location's next event, or -1 and 2^62."""
        size = int(locations.max(initial=0)) + 1
        edges = np.append(0, np.bincount(self._places, minlength=size).cumsum())
        stops = edges[locations + 1]
        found = search(self._times, edges[locations], stops, times)
        found[found == stops] = -1
        return self._order[found], self._times[found]


def running_maximum(runs: Numbers, values: Numbers) -> Numbers:
    """Return the greatest value so far within each run, given the runs' rising numbers."""
    distinct, ranks = np.unique(values, return_inverse=True)
    offsets = runs * len(distinct)
    return np.asarray(distinct[np.maximum.accumulate(ranks + offsets) - offsets])


def renumbered(indexes: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """Return which of `size` entries the indexes use, and the indexes into only those."""
    if len(indexes) * 16 < size:
        return np.unique(indexes, return_inverse=True)
    used = np.zeros(size, bool)
    used[indexes] = True
    return np.flatnonzero(used), (used.cumsum(dtype=np.int32) - 1)[indexes]


def binaries(offsets: Numbers, data: Any, kind: pa.DataType | None = None) -> pa.Array:
    """Return an Arrow array of byte strings, or of another `kind`, from its offsets and bytes."""
    parts = [None, pa.py_buffer(offsets.astype(np.int32, copy=False)), pa.py_buffer(data)]
    return pa.Array.from_buffers(kind or pa.binary(), len(offsets) - 1, parts)


def packed(values: pa.Array) -> bytes:
    """Return texts or byte strings as their number, their offsets and their bytes."""
    return b"".join([struct.pack("<i", len(values)), *(part.data for part in buffers(values))])


def unpacked(data: bytes | memoryview, kind: pa.DataType | None = None) -> tuple[pa.Array, int]:
    """Read what `packed` wrote at the start of `data`. Also returns where that ends."""
    (size,) = struct.unpack_from("<i", data)
    offsets, start = np.frombuffer(data, "<i4", size + 1, 4).copy(), 4 * size + 8
    stop = start + int(offsets[-1])
    return binaries(offsets, memoryview(data)[start:stop], kind), stop


def non_overlapping(following: Numbers) -> Numbers:
    """Return the spans that a greedy pass takes: the first, and each next that does not overlap.

    `following` has, for each span in the order of their ends, the first one that starts after it.
    """
    indexes = np.arange(len(following))
    if (following == indexes + 1).all():
        return indexes
    chosen, index, jumps = [], 0, following.tolist()
    while index < len(jumps):
        chosen.append(index)
        index = jumps[index]
    return np.array(chosen)


def percentiles(values: Numbers) -> dict[str, int]:
    """Return the median, the 90th percentile and the greatest. Each is one of the values."""
    ranks = [-(-len(values) * percent // 100) - 1 for percent in (50, 90, 100)]
    return dict(zip(("median", "p90", "max"), np.sort(values)[ranks].tolist(), strict=True))
