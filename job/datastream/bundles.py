"""The Python side of Bundler.java: from a bundle of a user's alarms to a block of columns."""

import json
import math
import pickle
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyflink.common import Row

from oncewatch.job.datastream.fields import Column
from oncewatch.job.reading.events.columns import GIVEN_TIME
from oncewatch.job.reading.formats.table import Block
from oncewatch.operators.arrays import unpacked
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Reject, to_json
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import strings

_HEAD = struct.Struct("<qi")


class Bundle(NamedTuple):
    """Some alarms, with a column of text for each field and one of their timestamps."""

    block: Block
    end_of_input: int | None
    """In a subtask's last bundle, the latest timestamp that it has seen."""

    @classmethod
    def load(cls, data: bytes, columns: Sequence[Column]) -> "Bundle":
        latest, size = _HEAD.unpack_from(data)
        cells = {GIVEN_TIME: pa.array(np.frombuffer(data, "<i8", size, _HEAD.size))}
        rest, alarms = memoryview(data)[_HEAD.size + 8 * size :], None
        for column in columns:
            encoded, stop = unpacked(rest, pa.string() if column.form == "text" else None)
            rest = rest[stop:]
            if column.form == "text":
                cells |= dict.fromkeys(column.fields, encoded)
                continue
            values = [pickle.loads(value) if value else None for value in strings(encoded)]
            alarms = alarms if column.path else values
            reader = _FieldReader(values)
            cells |= {name: _texts(reader.read(inner)) for name, inner in column.fields.items()}
        block = _block(cells, size) if alarms is None else _block_of_records(cells, alarms)
        return cls(block, latest if latest > -FOREVER else None)


def _block(cells: dict[str, pa.Array], size: int) -> Block:
    """A reject quotes the fields that were read, since the rest of a Row has stayed in Java."""

    def record(row: int) -> str:
        return to_json({name.lstrip("\0"): column[row].as_py() for name, column in cells.items()})

    return Block(cells, np.arange(size), record)


def _block_of_records(cells: dict[str, pa.Array], alarms: list[Any]) -> Block:
    block = Block(cells, np.arange(len(alarms)), lambda row: repr(alarms[row]))
    if set(map(type, alarms)) <= {dict}:
        return block
    is_record = np.array([_as_mapping(alarm) is not None for alarm in alarms])
    block = block.take(np.flatnonzero(is_record))
    block.rejects = [
        Reject("bad-record", "it is neither a dict nor a named Row", "", repr(alarms[row]))
        for row in np.flatnonzero(~is_record)
    ]
    return block


class _FieldReader:
    """Reads a field from each of many values. Names compare without case."""

    def __init__(self, values: list[Any]) -> None:
        self._values = values
        self._records: list[Mapping[Any, Any]] | None = None
        self._spellings: dict[str, list[Any]] = {}

    def read(self, name: str) -> list[Any]:
        """Return None where there is no such field. `a.b` is a field inside another."""
        if not name:
            return self._values
        records, found = self._as_records(), [None] * len(self._values)
        outer, _, inner = name.partition(".")
        if inner and outer in self._spellings:
            found = _FieldReader(self.read(outer)).read(inner)
        for key in self._spellings.get(name, ()):
            found = [record.get(key, other) for record, other in zip(records, found, strict=True)]
        return found

    def _as_records(self) -> list[Mapping[Any, Any]]:
        if self._records is None:
            self._records = [v if type(v) is dict else _as_mapping(v) or {} for v in self._values]
            for key in sorted(set().union(*self._records), key=repr):
                self._spellings.setdefault(_folded(key), []).append(key)
        return self._records


def _as_mapping(value: object) -> Mapping[Any, Any] | None:
    if isinstance(value, Row):
        with suppress(TypeError):
            value = value.as_dict()
    return value if isinstance(value, Mapping) else None


@lru_cache(maxsize=1024)
def _folded(name: object) -> str:
    return fold(str(name))


def _texts(values: list[Any]) -> pa.Array:
    with suppress(pa.ArrowException, UnicodeError):
        return pa.array(values, pa.string())
    return pa.array(map(_text, values), pa.string())


def _text(value: object) -> str:
    """Return a value as a replay would read it from JSON."""
    match value:
        case None:
            return ""
        case bool():
            return json.dumps(value)
        case float() if math.isnan(value):
            return ""
        case bytes():
            return value.decode(errors="replace")
    return str(value).encode(errors="replace").decode()
