"""Events as they travel and wait: many at a time, in columns."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.arrays import changes
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.selectors import Step, token

EVENT = np.dtype([("time", "<i8"), ("alarm", "<i8"), ("id", "<i8"), ("position", "<i8")])
"""`alarm` and `id` are digests, so they outlive a change of rules. An `id` of 0 means none.
A record's second event has the bits of its `position` inverted."""

Events = NDArray[Any]

SPAN = 1
"""The `id` of an event that is not counted, and says how long a row of a history stands. It has the
row's start, the `alarm` of its clear, and as its `position` its length with the bits inverted."""
NO_END, CLEARS_ROWS = FOREVER, FOREVER + 1
"""The length of a row that has not ended, and that of a record which is only a clear."""

OFFSET_BITS = 47

_IDENTITY = ("id", "alarm", "time")


def digest(text: str) -> int:
    """Return a stable 64-bit stand-in for `text`."""
    hashed = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8)
    return int.from_bytes(hashed.digest(), "little", signed=True)


def digests(steps: Iterable[Step]) -> set[int]:
    """Return the digests that stand for these alarm names and selectors."""
    return {digest(token(step)) for step in steps}


class Origin(NamedTuple):
    """The file or topic that events were read from. A position there is a line or an offset."""

    name: str = ""
    is_topic: bool = False

    def at(self, position: int) -> str:
        """Describe a position. In a topic, it holds the partition above the offset."""
        position = max(position, ~position)
        if not self.name:
            return ""
        if not self.is_topic:
            return f"{self.name}:{position}"
        partition, offset = divmod(position, 1 << OFFSET_BITS)
        return f"topic {self.name} partition {partition} offset {offset}"


def concatenate(parts: list[Events]) -> Events:
    if len(parts) == 1:
        return parts[0]
    # Joining the bytes skips NumPy's slow comparison of structured types.
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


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
