"""Events as they travel and wait: many at a time, in columns."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

EVENT = np.dtype([("time", "<i8"), ("alarm", "<i8"), ("id", "<i8"), ("position", "<i8")])
"""`alarm` and `id` are digests, so they outlive a change of rules. An `id` of 0 means none."""

Events = NDArray[Any]

OFFSET_BITS = 47


def digest(text: str) -> int:
    """Return a stable 64-bit stand-in for `text`."""
    hashed = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8)
    return int.from_bytes(hashed.digest(), "little", signed=True)


def location_key(values: Mapping[str, str]) -> str:
    """Return the Flink key of a location or a group, given its value in each folded column."""
    return json.dumps(values, sort_keys=True)


class Origin(NamedTuple):
    """Where events were read. In a topic, a position holds the partition above the offset."""

    name: str = ""
    is_topic: bool = False

    def at(self, position: int) -> str:
        if not self.is_topic:
            return f"{self.name}:{position}"
        partition, offset = divmod(position, 1 << OFFSET_BITS)
        return f"topic {self.name} partition {partition} offset {offset}"


def concatenate(parts: list[Events]) -> Events:
    if len(parts) == 1:
        return parts[0]
    # Joining the bytes skips NumPy's slow comparison of structured types.
    return np.frombuffer(b"".join(part.data for part in parts), parts[0].dtype)


def in_order(events: Events) -> Events:
    """Sort a location's events by time, and leave out the duplicates."""
    if len(events) < 2:
        return events
    order = events["time"].argsort(kind="stable")
    ordered: Events = events.take(order[~duplicates(events)[order]])
    return ordered


def duplicates(events: Events, *also: NDArray[np.int32]) -> NDArray[np.bool_]:
    """Mark each event that repeats another's id, alarm and time, and its values in `also`."""
    marks = np.zeros(len(events), bool)
    if events["id"].any():
        columns = [events["id"], events["alarm"], *also, events["time"]]
        order = np.lexsort(columns)
        same = [column[order[1:]] == column[order[:-1]] for column in columns]
        marks[order[1:]] = np.logical_and.reduce(same) & (events["id"][order[1:]] != 0)
    return marks
