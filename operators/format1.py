"""Taking over what waited in state of format 1, where every key had a list and timers of its own.

That format's ledgers and dockets are converted as they are loaded.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators import codec
from oncewatch.operators.events import EVENT, digest
from oncewatch.operators.rows import ALARM, OCCURRENCE, Clock, Label, Rows
from oncewatch.operators.stage import Stage
from oncewatch.operators.store import Store

_TIMERS = struct.Struct("<2q")


def migrate(stage: Stage, store: Store, wall: int) -> Iterator[tuple[int, int]]:
    """Yield each key's event-time timer and wall-clock timer, while that key is selected."""
    read = _alarms if stage.DTYPE == ALARM else _occurrences
    for key in store.keys("schedule"):
        store.select(key)
        for payload in store.elements("pending"):
            for label, data in read(key, payload):
                data["key"], data["label"], data["arrival"] = digest(key), label.digest(), wall
                ahead = data["time"] > wall + 60_000
                data["skew"][ahead], data["clock"][ahead] = data["time"][ahead] - wall, Clock.WRONG
                stage.admit(Rows(data, {label.digest(): label}))
        event_timer, wall_timer = _TIMERS.unpack_from(codec.unstamp(store.value("schedule") or b""))
        store.set_elements("pending", [])
        store.set_value("schedule", None)
        yield event_timer, wall_timer


def _alarms(key: str, payload: bytes) -> Iterator[tuple[Label, NDArray[Any]]]:
    head, _, body = payload.partition(b"\n")
    name, is_topic, context = codec.load_json(head)
    events = np.frombuffer(body, EVENT)
    data = np.zeros(len(events), ALARM)
    for column in EVENT.names or ():
        data[column] = events[column]
    yield Label(key, context, name, is_topic), data


def _occurrences(key: str, payload: bytes) -> Iterator[tuple[Label, NDArray[Any]]]:
    for state_id, location, ends in codec.load_json(payload):
        data = np.zeros(len(ends), OCCURRENCE)
        data["time"] = data["end"] = ends
        yield Label(key, location, state_id), data
