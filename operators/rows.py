"""What the stages work on: the alarms or occurrences of many keys at once, in columns."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators import codec
from oncewatch.operators.arrays import Numbers, packed, renumbered, unpacked
from oncewatch.operators.events import EVENT, Origin, concatenate
from oncewatch.rules.keys import numbered
from oncewatch.rules.model import Level

TEXTS = ("key", "context", "name")
"""The columns that are indexes into the rows' texts."""

_SHARED = [("arrival", "<i8"), ("sent", "<i8"), *((n, "<i4") for n in TEXTS)]

ALARM = np.dtype([*EVENT.descr, ("shift", "<i8"), *_SHARED, ("clock", "<i4")])
"""An event at a location. Its own time is `time` plus `shift`, which is 0 until `time/moments.py`
has placed it. `arrival` is the wall time by which it could be read, and `sent` that from which its
waits run. `context` is the key of the wider levels that it lies in, and `name` is its `Source`."""

OCCURRENCE = np.dtype([("time", "<i8"), *_SHARED, ("clock", "<i2"), ("stops", "<i2")])
"""An occurrence in a group, at its moment. `context` is its location, with any `evidence`, and
`name` is JSON of its rule's state id. A row that `stops` is an event that ends all of its
location's occurrences before it."""


class Clock(IntEnum):
    """What an alarm's own time is taken for. The last two are settled at its location."""

    HISTORY = 0
    """It is part of a past that is being handed over."""
    RIGHT = 1
    OLD = 2
    """It is long past, in a stream that has not shown a right clock, and may be an old one."""
    WRONG = 3
    ESTIMATED = 4
    """It was read after a pause, and when it was sent is only an estimate."""
    STRAY = 5
    """It is in history, and far from the alarms around it, whose time it has as `sent`."""


class Source(NamedTuple):
    """Where alarms were read, the level of their keys, and what they fit; see `kinds`."""

    origin: Origin
    level: Level
    fits: tuple[int, ...] = ()

    def dump(self) -> str:
        return json.dumps([self.origin, self.level, *self.fits])

    @classmethod
    def load(cls, text: str) -> "Source":
        origin, level, *fits = json.loads(text)
        return cls(Origin(*origin), tuple(level), tuple(fits))


@dataclass(slots=True)
class Rows:
    """`texts` are in ASCII. One may be there twice, or not be used."""

    data: NDArray[Any]
    texts: pa.Array

    def __len__(self) -> int:
        return len(self.data)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        data, start, offset = concatenate([part.data for part in parts]), 0, 0
        for part in parts:
            for name in TEXTS if offset else ():
                data[name][start : start + len(part)] += offset
            start, offset = start + len(part), offset + len(part.texts)
        return cls(data, pa.concat_arrays([part.texts for part in parts]))

    def take(self, indexes: Numbers) -> "Rows":
        """Return these rows, with only the texts that they use."""
        data = self.data.take(indexes)
        used, new = renumbered(np.concatenate([data[name] for name in TEXTS]), len(self.texts))
        for name, column in zip(TEXTS, new.reshape(len(TEXTS), -1), strict=True):
            data[name] = column
        return Rows(data, self.texts.take(used))

    def text(self, index: int) -> str:
        text: str = self.texts[index].as_py()
        return text

    def numbered(self, column: str) -> tuple[Numbers, pa.Array]:
        """Return each row's index into the different texts of a column, and those texts."""
        used, indexes = renumbered(self.data[column], len(self.texts))
        numbers, texts = numbered(self.texts.take(used))
        return numbers[indexes], texts

    def by_level(self) -> Iterator[tuple[Level, "Rows"]]:
        """Split alarms by the level of their keys."""
        numbers, sources = self.numbered("name")
        levels = [Source.load(source).level for source in sources.to_pylist()]
        for level in dict.fromkeys(levels):
            own = np.array([other == level for other in levels])
            yield level, self if own.all() else self.take(np.flatnonzero(own[numbers]))

    def dump(self) -> bytes:
        return codec.stamp(packed(self.texts) + self.data.tobytes(), 7)

    @classmethod
    def load(cls, stored: bytes, dtype: np.dtype[Any]) -> "Rows":
        body = codec.unstamp(stored)
        texts, stop = unpacked(body, pa.string())
        return cls(np.frombuffer(body[stop:], dtype).copy(), texts)


def moments(rows: NDArray[Any], is_current: bool = False) -> Numbers:
    """Return when alarms took place: at their own times, or else when they were sent."""
    clocks = rows["clock"]
    is_unbelieved = (clocks >= (Clock.OLD if is_current else Clock.WRONG)) & (clocks != Clock.STRAY)
    return np.where(is_unbelieved, rows["sent"], rows["time"] + rows["shift"])
