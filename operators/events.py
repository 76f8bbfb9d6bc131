"""Events as they travel and wait: many at a time, in columns."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.arrays import changes

EVENT = np.dtype([("time", "<i8"), ("alarm", "<i8"), ("id", "<i8"), ("position", "<i8")])
"""`alarm` and `id` are digests, so they outlive a change of rules. An `id` of 0 means none.
A record's second event has the bits of its `position` inverted."""

Events = NDArray[Any]

OFFSET_BITS = 47

_IDENTITY = ("id", "alarm", "time")


def digest(text: str) -> int:
    """Return a stable 64-bit stand-in for `text`."""
    hashed = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8)
    return int.from_bytes(hashed.digest(), "little", signed=True)


class Origin(NamedTuple):
    """Where events were read. In a topic, a position holds the partition above the offset."""

    name: str = ""
    is_topic: bool = False

    def at(self, position: int) -> str:
        position = max(position, ~position)
        if not self.is_topic:
            return f"{self.name}:{position}"
        partition, offset = divmod(position, 1 << OFFSET_BITS)
        return f"topic {self.name} partition {partition} offset {offset}"


def concatenate(parts: list[Events]) -> Events:
    if len(parts) == 1:
        return parts[0]
    # Joining the bytes skips NumPy's slow comparison of structured types.
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def in_order(events: Events) -> Events:
    """Sort a location's events by time, and leave out the duplicates."""
    if len(events) < 2:
        return events
    order = events["time"].argsort(kind="stable")
    ordered: Events = events.take(order[~duplicates(events)[order]])
    return ordered


def duplicates(events: Events, *also: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark each event that repeats another's id, alarm and time, and its values in `also`."""
    marks = np.zeros(len(events), bool)
    if len(rows := suspects(events)):
        columns = [column[rows] for column in (*also, *(events[n] for n in _IDENTITY))]
        order = np.lexsort(columns)
        marks[rows[order]] = ~changes(*(column[order] for column in columns))
    return marks


def suspects(events: Events) -> NDArray[np.intp]:
    """Return the events that may be duplicates or have one. Most are told apart by a checksum."""
    rows = np.flatnonzero(events["id"])
    sums = sum(events[name][rows] for name in _IDENTITY)
    ordered = np.sort(sums)
    return rows[np.isin(sums, ordered[1:][ordered[1:] == ordered[:-1]])]
