"""What the stages work on: the alarms or occurrences of many keys at once, in columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators import codec
from oncewatch.operators.events import EVENT, Origin, concatenate, digest

_SHARED = [("arrival", "<i8"), ("skew", "<i8"), ("key", "<i8"), ("label", "<i8"), ("clock", "i1")]

ALARM = np.dtype([*EVENT.descr, *_SHARED])
"""An event at a location. `arrival` is the wall time by which it could be read, and `skew` is
how far its clock is ahead. `key` and `label` are digests."""

OCCURRENCE = np.dtype([("time", "<i8"), ("end", "<i8"), *_SHARED])
"""An occurrence in a group, timed as its last alarm. `time` is `end`, corrected if WRONG."""


class Clock(IntEnum):
    """What to make of an alarm's time."""

    HISTORY = 0
    """It is part of a past that is being handed over, so its arrival says nothing."""
    RIGHT = 1
    DOUBTFUL = 2
    """It is far from its arrival, as it would also be if the whole stream were old."""
    WRONG = 3
    """It is far from its arrival, and at odds with the alarms around it."""


class Label(NamedTuple):
    """The text that rows share.

    An alarm has its location, the key of the wider levels that it lies in, and where it was read.
    An occurrence has its group, its location, and its rule's state id.
    """

    key: str
    context: str
    name: str = ""
    is_topic: bool = False

    @property
    def origin(self) -> Origin:
        return Origin(self.name, self.is_topic)

    def digest(self) -> int:
        return digest(f"{self.key}{self.context}{self.name}")


@dataclass(slots=True)
class Rows:
    """`labels` has each row's label by its digest, and may have others."""

    data: NDArray[Any]
    labels: dict[int, Label]

    def __len__(self) -> int:
        return len(self.data)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        labels: dict[int, Label] = {}
        for part in parts:
            labels.update(part.labels)
        return cls(concatenate([part.data for part in parts]), labels)

    def take(self, indexes: NDArray[np.intp]) -> "Rows":
        """Return these rows, with only the labels that they use."""
        data = self.data.take(indexes)
        return Rows(data, {n: self.labels[n] for n in np.unique(data["label"]).tolist()})

    def by_key(self) -> Iterator[tuple[str, NDArray[Any]]]:
        """Yield each key with its rows, which stay in their order."""
        data, keys = self.data, self.data["key"]
        if (keys[1:] < keys[:-1]).any():
            data = data.take(keys.argsort(kind="stable"))
            keys = data["key"]
        starts = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist()] if len(data) else []
        firsts = data["label"][starts].tolist()
        for label, start, stop in zip(firsts, starts, [*starts[1:], len(data)], strict=False):
            yield self.labels[label].key, data[start:stop]

    def dump(self) -> bytes:
        return codec.dump_json(list(self.labels.items()), 2) + b"\n" + self.data.tobytes()

    @classmethod
    def load(cls, stored: bytes, dtype: np.dtype[Any]) -> "Rows":
        head, _, data = stored.partition(b"\n")
        labels = {number: Label(*label) for number, label in codec.load_json(head)}
        return cls(np.frombuffer(data, dtype).copy(), labels)


def moments(times: NDArray[np.int64], skews: NDArray[np.int64], clocks: NDArray[Any]) -> Any:
    """Return when alarms took place: at their own times, unless those are known to be wrong."""
    return np.where(clocks == Clock.WRONG, times - skews, times)
