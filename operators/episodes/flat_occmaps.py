"""Many OccMaps in flat arrays."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from oncewatch.operators.arrays import Numbers
from oncewatch.operators.episodes.occmap import OccMap


class FlatOccMaps(NamedTuple):
    """The number of layers in each OccMap, the number of times in each layer, and the times."""

    depths: Numbers
    widths: Numbers
    times: Numbers

    @classmethod
    def empty(cls, size: int) -> "FlatOccMaps":
        return cls(np.zeros(size, np.int64), np.empty(0, np.int64), np.empty(0, np.int64))

    @classmethod
    def of(cls, occmaps: Sequence[OccMap]) -> "FlatOccMaps":
        layers = list(chain.from_iterable(occmaps))
        columns = map(len, occmaps), map(len, layers), chain.from_iterable(layers)
        return cls(*(np.fromiter(column, np.int64) for column in columns))

    @classmethod
    def join(cls, parts: Sequence["FlatOccMaps"]) -> "FlatOccMaps":
        return cls(*map(np.concatenate, zip(cls.empty(0), *parts, strict=True)))

    def part(self, first: int, stop: int) -> "FlatOccMaps":
        low, high = self.depths[:first].sum(), self.depths[:stop].sum()
        times = self.times[self.widths[:low].sum() : self.widths[:high].sum()]
        return FlatOccMaps(self.depths[first:stop], self.widths[low:high], times)

    def each(self) -> Iterator[OccMap]:
        times = iter(self.times.tolist())
        layers = (tuple(islice(times, width)) for width in self.widths.tolist())
        return (OccMap(islice(layers, depth)) for depth in self.depths.tolist())
