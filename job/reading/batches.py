"""Decoded events, and their packing as rows for the count stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from oncewatch.job.reading.places import Slot
from oncewatch.operators.events import EVENT, Events, Origin, concatenate, digest
from oncewatch.operators.rows import ALARM, Label, Rows
from oncewatch.operators.timing.topic import Stamps

_ROWS_AT_ONCE = 1 << 17


@dataclass
class Batch:
    """Events that rules name. `places` gives each one's index in `slots`, its slot per level."""

    origin: Origin
    events: Events
    places: NDArray[np.int32]
    slots: list[tuple[Slot | None, ...]]


@lru_cache(maxsize=1 << 20)
def _labelled(slot: Slot, origin: Origin) -> tuple[int, int, Label]:
    label = Label(*slot, *origin)
    return digest(label.key), label.digest(), label


def pack(
    batch: Batch, alarms: Sequence[set[int]], stamps: Stamps | None = None
) -> Iterator[tuple[Rows, bool]]:
    """Yield a row for each event at each level, given the alarms that each level's rules name.

    With each piece comes whether it holds the last rows of all its locations.
    """
    for level, named in enumerate(alarms):
        slots = {place[level] for place in batch.slots}
        found = sorted((*_labelled(slot, batch.origin), slot) for slot in slots if slot)
        numbers = {slot: number for number, (*_, slot) in enumerate(found, 1)}
        numbered = [numbers.get(place[level], 0) for place in batch.slots]  # type: ignore[arg-type]
        # NumPy sorts 16-bit numbers in linear time.
        kind = np.uint16 if len(numbers) < 1 << 16 else np.uint32
        targets = np.array(numbered, kind)[batch.places]
        if len(alarms) > 1:
            targets[~np.isin(batch.events["alarm"], list(named))] = 0
        order = targets.argsort(kind="stable")[len(targets) - np.count_nonzero(targets) :]
        indexes = targets[order].astype(np.intp) - 1
        keys, labels = np.array([row[:2] for row in found], np.int64).reshape(-1, 2).T
        row_keys, start = keys[indexes], 0
        while start < len(order):
            stop = limit = min(len(order), start + _ROWS_AT_ONCE)
            if limit < len(order):
                stop = max(start, int(row_keys.searchsorted(row_keys[limit])))
            piece = slice(start, stop if stop > start else limit)
            data = _rows(batch.events, order[piece], stamps)
            data["key"], data["label"] = row_keys[piece], labels[indexes[piece]]
            used = found[indexes[start] : indexes[piece.stop - 1] + 1]
            yield Rows(data, {number: label for _, number, label, _ in used}), stop > start
            start = piece.stop


def _rows(events: Events, order: NDArray[np.intp], stamps: Stamps | None) -> Events:
    data, taken = np.zeros(len(order), ALARM), events.take(order)
    for name in EVENT.names or ():
        data[name] = taken[name]
    if stamps:
        data["arrival"], data["skew"], data["clock"] = stamps.take(order)
    return data


def join(batches: Sequence[Batch]) -> Batch:
    """Join batches of one origin."""
    if len(batches) == 1:
        return batches[0]
    starts = accumulate((len(batch.slots) for batch in batches), initial=0)
    places = [batch.places + np.int32(start) for batch, start in zip(batches, starts, strict=False)]
    slots = [slots for batch in batches for slots in batch.slots]
    events = concatenate([batch.events for batch in batches])
    return Batch(batches[0].origin, events, np.concatenate(places), slots)
