"""Taking over the rows that waited in state of earlier formats.

Ledgers and dockets are converted as they are loaded.
"""

import json
import struct
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators import codec
from oncewatch.operators.events import EVENT, Origin
from oncewatch.operators.rows import ALARM, OCCURRENCE, TEXTS, Clock, Rows, Source
from oncewatch.operators.store import Store

_TIMERS = struct.Struct("<2q")
_SHARED_2 = [("arrival", "<i8"), ("skew", "<i8"), ("", "<i8"), ("label", "<i8"), ("clock", "i1")]


def load_waiting(stored: bytes, dtype: np.dtype[Any]) -> Rows:
    if stored[0] != 2:
        return Rows.load(stored, dtype)
    head, _, body = stored.partition(b"\n")
    labels = dict(sorted(codec.load_json(head)))
    own = takewhile(lambda field: field[0] != "arrival", dtype.descr)
    old = np.frombuffer(body, [*own, *_SHARED_2])
    return _converted(old, dtype, list(labels.values()), np.searchsorted([*labels], old["label"]))


def take_format_1(
    store: Store, dtype: np.dtype[Any], wall: int
) -> Iterator[tuple[list[Rows], int, int]]:
    """In format 1, every key had a list and timers of its own.

    Yields each key's rows, event-time timer and wall-clock timer, while that key is selected.
    """
    read = _alarms if dtype == ALARM else _occurrences
    for key in store.keys("schedule"):
        store.select(key)
        parts = [rows for payload in store.elements("pending") for rows in read(key, payload)]
        for data in (rows.data for rows in parts):
            ahead = data["time"] > wall + 60_000
            data["arrival"] = wall
            data["skew"][ahead], data["clock"][ahead] = data["time"][ahead] - wall, Clock.WRONG
        event_timer, wall_timer = _TIMERS.unpack_from(codec.unstamp(store.value("schedule") or b""))
        store.set_elements("pending", [])
        store.set_value("schedule", None)
        yield parts, event_timer, wall_timer


def _alarms(key: str, payload: bytes) -> Iterator[Rows]:
    head, _, body = payload.partition(b"\n")
    name, is_topic, context = codec.load_json(head)
    yield _converted(np.frombuffer(body, EVENT), ALARM, [(key, context, name, is_topic)], 0)


def _occurrences(key: str, payload: bytes) -> Iterator[Rows]:
    for state_id, location, ends in codec.load_json(payload):
        old = np.array([(end, end) for end in ends], [("time", "<i8"), ("end", "<i8")])
        yield _converted(old, OCCURRENCE, [(key, location, state_id, False)], 0)


def _converted(
    old: NDArray[Any], dtype: np.dtype[Any], labels: Sequence[Sequence[Any]], indexes: Any
) -> Rows:
    """A label has a key, a context, a name, and whether the name is that of a topic."""
    data, texts = np.zeros(len(old), dtype), []
    for column in set(old.dtype.names or ()) & set(dtype.names or ()):
        data[column] = old[column]
    for offset, column in enumerate(TEXTS):
        data[column] = len(TEXTS) * indexes + offset
    for key, context, name, is_topic in labels:
        source = Source(Origin(name, is_topic), tuple(json.loads(key)))
        texts += [key, context, source.dump() if dtype == ALARM else json.dumps(name)]
    return Rows(data, pa.array(texts, pa.string()))
