"""Decoded events, and their packing as rows for the count stage."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, offsets_of, order_by, pieces, renumbered
from oncewatch.operators.batches.events import (
    EVENT,
    Events,
    Origin,
    concatenate,
    duplicates,
    suspects,
)
from oncewatch.operators.batches.rows import ALARM, Rows, Source
from oncewatch.operators.time.stamps import Stamps
from oncewatch.rules.model import KeyColumns
from oncewatch.rules.network.keys import filled, numbered, strings


@dataclass
class Batch:
    """Events that rules name. `slot_numbers` gives each one's row in `slots`.

    That table has two columns for each level: the location's key, or null if there is none, and
    the key of the wider levels that its incidents are grouped by, or null if there are none.
    If a rule has a selector, `fits` is a dictionary array with each event's `Source.fits` as JSON.
    """

    origin: Origin
    events: Events
    slot_numbers: NDArray[np.int32]
    slots: pa.Table
    fits: pa.Array | None = None
    edition: object = None
    """If it has one, its slots begin with those of the batch before that has the same."""

    def keys(self, level: int) -> pa.Array:
        column = self.slots.column(2 * level)
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()

    def take(self, rows: Numbers | slice) -> "Batch":
        """Return these events, with only the slots that they use."""
        used, slot_numbers = renumbered(self.slot_numbers[rows], len(self.slots))
        events = self.events[rows] if isinstance(rows, slice) else self.events.take(rows)
        fits = self.fits
        if fits is not None:
            fits = fits[rows] if isinstance(rows, slice) else fits.take(rows)
        return Batch(
            self.origin, events, slot_numbers.astype(np.int32), self.slots.take(used), fits
        )

    def listed_fits(self) -> tuple[Numbers, list[tuple[int, ...]]]:
        """Return each event's index into a list of what the events fit, and that list."""
        if self.fits is None:
            return np.zeros(len(self.events), np.int32), [()]
        used, indexes = renumbered(self.fits.indices.to_numpy(), len(self.fits.dictionary))
        return indexes, [
            tuple(json.loads(text)) for text in strings(self.fits.dictionary.take(used))
        ]

    def by_key_columns(
        self, alarms: Mapping[KeyColumns, set[int]]
    ) -> Iterator[tuple[KeyColumns, Numbers | None, "Batch"]]:
        """Yield each level that has events, their indexes unless they are all, and its batch."""
        for number, (level, named) in enumerate(alarms.items()):
            own, rows = replace(self, slots=self.slots.select([2 * number, 2 * number + 1])), None
            if own.slots[0].null_count or len(alarms) > 1:
                wanted = own.slots[0].is_valid().to_numpy()[self.slot_numbers]
                if len(alarms) > 1:
                    indexes, fits = self.listed_fits()
                    is_selected = np.array([not named.isdisjoint(f) for f in fits], bool)[indexes]
                    wanted &= is_selected | np.isin(self.events["alarm"], list(named))
                own = own.take(rows := np.flatnonzero(wanted))
            if len(own.events):
                yield level, rows, own

    def by_location(self, limit: int, slots: Marks | None = None) -> Iterator["Batch"]:
        """Cut one level's events into pieces of at most `limit`, or one location, and sort each.

        With `slots`, take only the events of those that are marked.
        """
        numbers, keys = numbered(self.keys(0))
        whole = self
        if len(keys) < len(self.slots) and self.slots[1].null_count == len(self.slots):
            table = pa.table([keys, pa.nulls(len(keys), pa.string())], self.slots.column_names)
            whole = replace(self, slot_numbers=numbers.take(self.slot_numbers), slots=table)
        rows = None if slots is None else np.flatnonzero(slots.take(self.slot_numbers))
        locations = numbers.take(
            self.slot_numbers if rows is None else self.slot_numbers.take(rows)
        )
        order, edges = order_by(locations), offsets_of(np.bincount(locations))
        for first, stop in pieces(edges, limit):
            own = order[edges[first] : edges[stop]]
            yield whole.take(own if rows is None else rows.take(own))

    def count_duplicates(self) -> int:
        some = self.take(suspects(self.events))
        slots = (numbered(column.combine_chunks())[0] for column in some.slots.columns)
        marks = duplicates(some.events, *(numbers[some.slot_numbers] for numbers in slots))
        return int((marks & (some.events["position"] >= 0)).sum())


def pack(
    batch: Batch, alarms: Mapping[KeyColumns, set[int]], stamps: Stamps | None = None
) -> Iterator[Rows]:
    """Yield each level's rows, given the alarms that its rules name."""
    for level, rows, own in batch.by_key_columns(alarms):
        yield pack_level(own, level, stamps if rows is None else stamps and stamps.take(rows))


def pack_level(batch: Batch, level: KeyColumns, stamps: Stamps | None = None) -> Rows:
    """Return the rows of a batch that `by_key_columns` made."""
    (keys, contexts), slot_numbers, size = (
        batch.slots.columns,
        batch.slot_numbers,
        len(batch.events),
    )
    data, width = np.zeros(size, ALARM), EVENT.itemsize // 8
    words = data.view(np.int64).reshape(size, ALARM.itemsize // 8)
    words[:, :width] = batch.events.view(np.int64).reshape(size, width)
    if stamps:
        data["arrival"], data["sent"], data["clock"] = stamps
    else:
        data["moment"] = data["sent"] = data["arrival"] = batch.events["time"]
    indexes, fits = batch.listed_fits()
    texts = [pa.array(["{}", *(Source(batch.origin, level, f).dump() for f in fits)]), *keys.chunks]
    data["name"], data["key"] = indexes + 1, slot_numbers + len(texts[0])
    if contexts.null_count < len(contexts):
        data["context"] = slot_numbers + (len(texts[0]) + len(keys))
        texts += filled(contexts, "{}").chunks
    return Rows(data, pa.concat_arrays(texts))


def join(batches: Sequence[Batch], events: Events | None = None) -> Batch:
    """Join batches of one origin, whose `events` may have been joined already."""
    if len(batches) == 1 and events is None:
        return batches[0]
    slot_numbers, tables, start = [], [], 0
    for batch, after in zip_longest(batches, batches[1:]):
        slot_numbers.append(batch.slot_numbers + np.int32(start) if start else batch.slot_numbers)
        if not (after and batch.edition and after.edition is batch.edition):
            tables.append(batch.slots)
            start += len(batch.slots)
    slots = pa.concat_tables(tables).combine_chunks()
    events = concatenate([batch.events for batch in batches]) if events is None else events
    fits = None if batches[0].fits is None else pa.concat_arrays([b.fits for b in batches])
    return Batch(batches[0].origin, events, np.concatenate(slot_numbers), slots, fits)
