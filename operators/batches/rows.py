"""What the stages work on: the alarms or occurrences of many keys at once, in columns."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, packed, renumbered, unpacked
from oncewatch.operators.batches.events import EVENT, Origin, concatenate
from oncewatch.rules.model import KeyColumns
from oncewatch.rules.network.keys import numbered

TEXTS = ("key", "context", "name")
"""The columns that are indexes into the rows' texts."""

_TEXTS = [(name, "<i4") for name in TEXTS]


def _times(*names: str) -> list[tuple[str, str]]:
    return [(name, "<i8") for name in names]


ALARM = np.dtype(
    [*EVENT.descr, *_times("shift", "moment", "sent", "arrival"), *_TEXTS, ("clock", "<i4")]
)
"""An event at a location, for the count stage. Its `time` orders and spaces it among that
location's alarms. Beside the columns of `EVENT`:

    shift    what the device wrote, less `time`
    moment   when it happened, for its incident
    sent     when its waits start, which is after its moment if it was delayed
    arrival  the wall time by which it could be read
    key      its location
    context  the values that its incidents are grouped by, as a key
    name     its `Source`
    clock    what a live source made of its time, which only `clocks/repair.py` acts on

Outside a live job the shift is 0, and the other three are its time.
"""

OCCURRENCE = np.dtype([*_times("time", "sent", "arrival"), *_TEXTS, ("stops", "<i4")])
"""An occurrence in a group, for the incident stage. `sent` and `arrival` are its last alarm's.

    time     its moment
    key      its group
    context  its location, and after a tab its steps; see `with_steps`
    name     JSON of its rule's state id
    stops    0, or if it is no occurrence but stops its location's earlier ones, one of these two
"""

BY_ALARM, BY_INVENTORY = 1, 2

INCIDENT = np.dtype([*_times("time", "arrival"), *_TEXTS])
"""An incident that opens or resolves, for the cause stage.

    key      its id
    context  JSON of its record
    name     the status of its `IncidentChange`
"""


class Source(NamedTuple):
    """What alarms have in common: their origin, their key columns, and the selectors they fit."""

    origin: Origin
    key_columns: KeyColumns
    fits: tuple[int, ...] = ()

    def dump(self) -> str:
        return json.dumps([self.origin, self.key_columns, *self.fits])

    @staticmethod
    @lru_cache(maxsize=1 << 12)
    def load(text: str) -> "Source":
        origin, level, *fits = json.loads(text)
        return Source(Origin(*origin), tuple(level), tuple(fits))


@dataclass(slots=True)
class Rows:
    """A table of `ALARM` or `OCCURRENCE`, with the ASCII texts that its rows refer to by index.

    A text may be there twice, or not be used.
    """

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

    def by_key_columns(self) -> Iterator[tuple[KeyColumns, "Rows"]]:
        """Split alarms by the columns of their keys."""
        numbers, sources = self.numbered("name")
        levels = [Source.load(source).key_columns for source in sources.to_pylist()]
        for level in dict.fromkeys(levels):
            is_of_level = np.array([other == level for other in levels])
            yield (
                level,
                self if is_of_level.all() else self.take(np.flatnonzero(is_of_level[numbers])),
            )

    def to_bytes(self) -> bytes:
        return packed(self.texts) + self.data.tobytes()

    @classmethod
    def from_bytes(cls, body: bytes | memoryview, dtype: np.dtype[Any]) -> "Rows":
        texts, stop = unpacked(body, pa.string())
        return cls(np.frombuffer(body[stop:], dtype).copy(), texts)


def with_steps(locations: pa.Array, before_end: Numbers, are_stops: Marks) -> pa.Array:
    """Return the contexts of occurrences: each location, a tab, and its steps for the evidence.

    `before_end` has a row for each occurrence, with how long before its end each step came.
    """
    steps = (pa.array(column, mask=are_stops).cast(pa.string()) for column in before_end.T)
    joined = pc.binary_join_element_wise(*steps, ",")
    return pc.binary_join_element_wise(locations, joined, "\t", null_handling="skip")


def split_steps(contexts: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the locations that `with_steps` was given, and their steps or empty text."""
    parts = pc.split_pattern(pc.binary_join_element_wise(contexts, "", "\t"), "\t")
    return pc.list_element(parts, 0), pc.list_element(parts, 1)
