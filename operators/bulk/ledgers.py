"""Many locations' ledgers in flat arrays. `LocationState` reads and writes one at a time."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Numbers, binaries, offsets_of, owners, ranges
from oncewatch.operators.counting.location_state import ENTRY, HEAD, LEDGER_FORMAT
from oncewatch.operators.occmap import FOREVER
from oncewatch.rules.keys import buffers

_HEAD_WORDS, _ENTRY_WORDS = HEAD.itemsize // 8, ENTRY.itemsize // 8


@dataclass
class Ledgers:
    """Each location has a head, and says in it how many of the other three are its own."""

    heads: Numbers
    entries: Numbers
    recent: Numbers
    rest: Numbers
    """The rest of each `LocationClock`, which is only carried along."""
    rest_sizes: Numbers

    @classmethod
    def load(cls, stored: pa.Array) -> "Ledgers":
        """An empty value is a new location. One of an earlier format is only marked `uneven`."""
        offsets, data = buffers(stored)
        present = np.flatnonzero(np.diff(offsets))
        others = present[data[offsets[present]] != LEDGER_FORMAT]
        if len(others):
            indexes = np.arange(len(stored))
            stored = stored.take(pa.array(indexes, mask=np.isin(indexes, others)))
            offsets, data = buffers(stored)
            present = np.flatnonzero(np.diff(offsets))
        words, starts = data.view("<i8"), offsets[:-1] // 8

        heads: Numbers = np.zeros(len(stored), HEAD)
        heads["format"], heads["time"], heads["cleared"] = LEDGER_FORMAT, -FOREVER, -FOREVER
        heads["uneven"][others] = 1
        table = heads.view("<i8").reshape(-1, _HEAD_WORDS)
        table[present] = words[starts[present, None] + np.arange(_HEAD_WORDS)]
        starts = starts + _HEAD_WORDS
        entries = words[ranges(starts, sizes := heads["entries"] * _ENTRY_WORDS)].view(ENTRY)
        recent = words[ranges(starts := starts + sizes, heads["recent"])]
        sizes = (offsets[1:] // 8 - starts - heads["recent"]).clip(0)
        return cls(heads, entries, recent, words[ranges(starts + heads["recent"], sizes)], sizes)

    def dump(self) -> pa.Array:
        parts = [
            (self.heads.view("<i8"), np.full(len(self.heads), _HEAD_WORDS)),
            (self.entries.view("<i8"), self.heads["entries"] * _ENTRY_WORDS),
            (self.recent, self.heads["recent"]),
            (self.rest, self.rest_sizes),
        ]
        offsets = offsets_of(np.sum([sizes for _, sizes in parts], axis=0))
        words, starts = np.empty(offsets[-1], "<i8"), offsets[:-1]
        for part, sizes in parts:
            words[ranges(starts, sizes)] = part
            starts = starts + sizes
        return binaries(8 * offsets, words)

    @property
    def entry_places(self) -> Numbers:
        return owners(self.heads["entries"])
