"""Many OccMaps in flat arrays."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators import codec
from oncewatch.operators.arrays import Numbers, binaries, offsets_of
from oncewatch.operators.occmap import Layers
from oncewatch.rules.keys import buffers


class FlatOccMaps(NamedTuple):
    """The number of layers in each OccMap, the number of times in each layer, and the times."""

    depths: Numbers
    widths: Numbers
    times: Numbers

    @classmethod
    def empty(cls, size: int) -> "FlatOccMaps":
        return cls(np.zeros(size, np.int64), np.empty(0, np.int64), np.empty(0, np.int64))

    @classmethod
    def of(cls, occmaps: Sequence[Layers]) -> "FlatOccMaps":
        layers = list(chain.from_iterable(occmaps))
        columns = map(len, occmaps), map(len, layers), chain.from_iterable(layers)
        return cls(*(np.fromiter(column, np.int64) for column in columns))

    @classmethod
    def join(cls, parts: Sequence["FlatOccMaps"]) -> "FlatOccMaps":
        return cls(*map(np.concatenate, zip(cls.empty(0), *parts, strict=True)))

    @classmethod
    def load(cls, depths: Numbers, layers: pa.Array) -> "FlatOccMaps":
        """Read layers as `codec.dump_times` writes them."""
        for stamp in pc.binary_slice(layers, 0, 1).unique().to_pylist():
            codec.unstamp(stamp)
        offsets, data = buffers(pc.binary_replace_slice(layers, 0, 1, b""))
        return cls(depths, np.diff(offsets) // 8, data.view("<i8"))

    def dump(self) -> pa.Array:
        layers = binaries(8 * offsets_of(self.widths), self.times)
        return pc.binary_replace_slice(layers, 0, 0, codec.stamp(b""))

    def part(self, first: int, stop: int) -> "FlatOccMaps":
        low, high = self.depths[:first].sum(), self.depths[:stop].sum()
        times = self.times[self.widths[:low].sum() : self.widths[:high].sum()]
        return FlatOccMaps(self.depths[first:stop], self.widths[low:high], times)

    def each(self) -> Iterator[Layers]:
        times = iter(self.times.tolist())
        layers = (tuple(islice(times, width)) for width in self.widths.tolist())
        return (list(islice(layers, depth)) for depth in self.depths.tolist())
