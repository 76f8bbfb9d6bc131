"""Decoded events, and their packing as rows for the count stage."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Numbers, renumbered
from oncewatch.operators.events import EVENT, Events, Origin, concatenate, duplicates, suspects
from oncewatch.operators.rows import ALARM, Rows, Source
from oncewatch.operators.timing.topic import Stamps
from oncewatch.rules.keys import numbered
from oncewatch.rules.model import Level


@dataclass
class Batch:
    """Events that rules name. `places` gives each one's row in `slots`.

    That table has two columns for each level: the location's key, or null if there is none, and
    the key of the wider levels that its incidents are grouped by, or null if there are none.
    """

    origin: Origin
    events: Events
    places: NDArray[np.int32]
    slots: pa.Table

    def keys(self, level: int) -> pa.Array:
        return self.slots.column(2 * level).combine_chunks()

    def take(self, rows: Numbers | slice) -> "Batch":
        """Return these events, with only the slots that they use."""
        used, places = renumbered(self.places[rows], len(self.slots))
        events = self.events[rows] if isinstance(rows, slice) else self.events.take(rows)
        return Batch(self.origin, events, places.astype(np.int32), self.slots.take(used))

    def count_duplicates(self) -> int:
        some = self.take(suspects(self.events))
        slots = (numbered(column.combine_chunks())[0] for column in some.slots.columns)
        return int(duplicates(some.events, *(numbers[some.places] for numbers in slots)).sum())


def pack(
    batch: Batch,
    alarms: Mapping[Level, set[int]],
    stamps: Stamps | None = None,
    only: Level | None = None,
) -> Iterator[Rows]:
    """Yield each level's rows, given the alarms that its rules name."""
    for number, (level, named) in enumerate(alarms.items()):
        if only not in (None, level):
            continue
        keys, contexts = batch.slots.columns[2 * number : 2 * number + 2]
        events, places, own = batch.events, batch.places, stamps
        if keys.null_count or len(alarms) > 1:
            wanted = keys.is_valid().to_numpy()[places]
            if len(alarms) > 1:
                wanted &= np.isin(events["alarm"], list(named))
            rows = np.flatnonzero(wanted)
            events, places, own = events.take(rows), places[rows], own and own.take(rows)
        if not len(events):
            continue
        data, words = np.zeros(len(events), ALARM), events.view(np.int64)
        data.view(np.int64).reshape(len(data), -1)[:, : EVENT.itemsize // 8] = words.reshape(len(data), -1)
        if own:
            data["arrival"], data["skew"], data["clock"] = own
        texts = [pa.array(["{}", Source(batch.origin, level).dump()]), *keys.fill_null("{}").chunks]
        data["name"], data["key"] = 1, places + 2
        if contexts.null_count < len(contexts):
            data["context"] = places + (2 + len(keys))
            texts += contexts.fill_null("{}").chunks
        yield Rows(data, pa.concat_arrays(texts))


def join(batches: Sequence[Batch]) -> Batch:
    """Join batches of one origin."""
    if len(batches) == 1:
        return batches[0]
    starts = accumulate((len(batch.slots) for batch in batches), initial=0)
    places = [batch.places + np.int32(start) for batch, start in zip(batches, starts, strict=False)]
    slots = pa.concat_tables([batch.slots for batch in batches])
    events = concatenate([batch.events for batch in batches])
    return Batch(batches[0].origin, events, np.concatenate(places), slots)
