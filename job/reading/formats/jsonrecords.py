"""JSON objects as columns named by dotted paths, for files and for Kafka alike."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json
from numpy.typing import NDArray

from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.lists import (
    NEXT_PAGE,
    OTHER_LISTS,
    RecordFinder,
    flatten,
    names_next_page,
)
from oncewatch.job.reading.formats.standards import Record
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.formats.template import Template
from oncewatch.job.reading.formats.text import readable
from oncewatch.job.reading.options import MAX_JSON_DEPTH, MAX_RECORD_BYTES, TOO_LONG
from oncewatch.job.reading.presets import PRESETS
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject, to_json
from oncewatch.rules.names import fold

TOO_DEEP = f"nested deeper than the limit of {MAX_JSON_DEPTH} levels"

# Numbers stay as they were written, so that a location 1.10 is not 1.1.
DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)

_STRINGS = re.compile(r'"(?:[^"\\]|\\.)*"')
_SMALL_BLOCK = 32
_ALIKE_AT_ONCE = 1 << 14
_LARGEST_SLOW_BLOCK = 2048
_MAX_LEARNT_FIELDS = 200
_SCALARS = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_fold = lru_cache(maxsize=4096)(fold)

Columns = dict[str, pa.Array]


class BadRecordError(Exception):
    """Carries a reject's reason and detail."""


def is_too_deep(text: str) -> bool:
    if text.count("{") + text.count("[") <= MAX_JSON_DEPTH:
        return False
    brackets = re.findall(r"[\[\]{}]", _STRINGS.sub("", text))
    return max(accumulate(1 if b in "[{" else -1 for b in brackets), default=0) > MAX_JSON_DEPTH


def parse_objects(data: bytes, limit: int = MAX_RECORD_BYTES) -> list[Record]:
    """Return the objects that one JSON value is, or is an array of, or raise BadRecordError."""
    if len(data) > limit:
        raise BadRecordError("too-long", TOO_LONG)
    try:
        text = data.decode().lstrip("\ufeff")
    except UnicodeDecodeError:
        raise BadRecordError("bad-encoding", "holds bytes that are not UTF-8") from None
    if is_too_deep(text):
        raise BadRecordError("too-deep", TOO_DEEP)
    try:
        value = DECODER.decode(text)
    except ValueError as error:
        raise BadRecordError("bad-json", str(error) if text else "the value is empty") from None
    return _objects(value if isinstance(value, list) and value else [value])


def _objects(values: list[Any]) -> list[Record]:
    if not all(isinstance(own, dict) for own in values):
        raise BadRecordError("bad-json", "expected a JSON object")
    return values


class JsonReader:
    """Reads the `wanted` paths of many JSON values.

    Values that are all alike are read by a `Template`. Otherwise pyarrow is given every field met
    so far, with its type, and told to refuse anything else. What it refuses is halved until it is
    small, then read by `json`, which learns the new fields.
    """

    def __init__(
        self,
        origin: Origin,
        wanted: Sequence[str],
        preset: str | None,
        limit: int = MAX_RECORD_BYTES,
        is_known: IsKnown | None = None,
    ) -> None:
        self._origin = origin
        self._wanted = {fold(name): name for name in wanted}
        self._preset = PRESETS[preset].events if preset else None
        self._finder = RecordFinder(is_known or (lambda name: _fold(name) in self._wanted))
        self._first_items = {
            name.partition(".0.")[0] + ".1." for name in self._wanted if ".0." in name
        }
        self._limit = limit
        self._shape: dict[str, Any] = {}

    def blocks(
        self, data: bytes, ends: NDArray[np.int64], positions: NDArray[np.int64]
    ) -> Iterator[Block]:
        """Read values that are each followed by a line end, at the offsets in `ends`."""
        starts = np.concatenate(([0], ends[:-1] + 1))
        spans = [(0, len(ends))]
        while spans:
            low, high = spans.pop()

            def value(row: int, low: int = low) -> bytes:
                return data[starts[low + row] : ends[low + row]]

            block = None
            if high - low > _SMALL_BLOCK and not self._preset:
                if not self._shape:
                    self._learn(value(0))
                found = None
                if (ends[low:high] - starts[low:high]).max() <= self._limit:
                    span = data, starts[low:high], ends[low:high]
                    found = self._read_alike(*span) or self._read_clean(*span)
                block = None if found is None else self._block(found, positions[low:high], value)
            if block is not None:
                yield block
            elif high - low > _LARGEST_SLOW_BLOCK * (16 if self._preset else 1):
                spans += [((low + high) // 2, high), (low, (low + high) // 2)]
            else:
                yield self._read_carefully(value, positions[low:high])

    def records(self, data: bytes, remarks: Counter[str]) -> list[Record]:
        """Return the records in one JSON value, or raise BadRecordError."""
        objects, found = parse_objects(data, self._limit), []
        if self._preset:
            return [event for own in objects for event in self._preset(own)]
        if b"[" not in data:
            return objects
        for own in objects:
            records, others = self._finder.records(own)
            found += _objects(records)
            remarks.update({OTHER_LISTS: others} if others else {})
            if records != [own] and any(map(names_next_page, own, own.values())):
                remarks[NEXT_PAGE] += 1
        for record in found if self._first_items else ():
            paths = [_fold(path) for path, _ in flatten(record)]
            if any(path.startswith(tuple(self._first_items)) for path in paths):
                remarks["records have a list of several objects, and only the first is read"] += 1
        return found

    def _block(self, found: Columns, positions: Numbers, value: Callable[[int], bytes]) -> Block:
        missing = cache(lambda: pa.nulls(len(positions), pa.string()))
        columns = {name: found.get(name) or missing() for name in self._wanted.values()}
        return Block(columns, positions, lambda row: readable(value(row)))

    def _read_alike(self, data: bytes, starts: Numbers, ends: Numbers) -> Columns | None:
        first = data[starts[0] : ends[0]]
        try:
            record, *_ = parse_objects(first, self._limit)
        except BadRecordError:
            return None
        names = [self._wanted.get(_fold(path)) for path, _ in flatten(record)]
        slots = {name: slot for slot, name in enumerate(names) if name}
        template = Template.of(first)
        # With a field that is given twice, the slots are more than the record's fields.
        if not template or len(template.is_number) != len(names):
            return None
        parts = []
        for low in range(0, len(ends), _ALIKE_AT_ONCE):
            start, own = starts[low], ends[low : low + _ALIKE_AT_ONCE]
            parts.append(template.read(data[start : own[-1] + 1], own - start, [*slots.values()]))
            if parts[-1] is None:
                return None
        return dict(zip(slots, map(pa.concat_arrays, zip(*parts, strict=True)), strict=True))

    def _read_clean(self, data: bytes, starts: Numbers, ends: Numbers) -> Columns | None:
        raw = np.frombuffer(data, np.uint8)
        braced = (raw[starts] == ord("{")).all() and (raw[ends - 1] == ord("}")).all()
        if not braced or not self._shape:
            return None
        buffer = pa.py_buffer(data)[int(starts[0]) : int(ends[-1]) + 1]
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(buffer),
                pyarrow.json.ReadOptions(use_threads=False, block_size=buffer.size + 1),
                pyarrow.json.ParseOptions(pa.schema(_fields(self._shape)), False, "error"),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        found: Columns = {}
        for path, column in flatten_table(table):
            if name := self._wanted.get(_fold(path)):
                if name in found or pa.types.is_floating(column.type):
                    return None
                found[name] = column
        return found if len(table) == len(ends) else None

    def _read_carefully(self, value: Callable[[int], bytes], positions: NDArray[np.int64]) -> Block:
        rows, kept, rejects, shapes = [], [], [], set()
        records, remarks, ignored = list[bytes | Record](), Counter[str](), 0
        for index, position in enumerate(positions.tolist()):
            data = value(index)
            try:
                parsed = self.records(data, remarks)
                rows += [self._row(record) for record in parsed]
            except BadRecordError as error:
                reason, detail = error.args
                rejects.append(Reject(reason, detail, self._origin.at(position), readable(data)))
                continue
            kept += [position] * len(parsed)
            records += [data] if len(parsed) == 1 else parsed
            ignored += not parsed
            if parsed and not self._preset and (shape := tuple(parsed[0])) not in shapes:
                shapes.add(shape)
                self._learn(data)

        def record(row: int) -> str:
            source = records[row]
            return readable(source) if isinstance(source, bytes) else to_json(source)

        present = set().union(*rows)
        columns = {
            name: pa.array([row.get(name) for row in rows], pa.string())
            if name in present
            else pa.nulls(len(rows), pa.string())
            for name in self._wanted.values()
        }
        return Block(columns, np.array(kept, np.int64), record, rejects, remarks, ignored)

    def _row(self, record: Record) -> dict[str, str]:
        row = {}
        for path, text in flatten(record):
            if text is not None and (name := self._wanted.get(_fold(path))):
                if not text.isascii() and re.search("[\ud800-\udfff]", text):
                    raise BadRecordError("bad-encoding", f"{path!r} holds half a surrogate pair")
                row[name] = text
        return row

    def _learn(self, data: bytes) -> None:
        try:
            parse_objects(data)
            record = json.loads(data)
        except (BadRecordError, ValueError):
            return
        if isinstance(record, dict):
            if len(self._shape) > _MAX_LEARNT_FIELDS:
                self._shape = {}
            _merge_shape(self._shape, record)


def flatten_table(table: pa.Table) -> Iterator[tuple[str, pa.Array]]:
    """Yield each column, and each field of a nested one, under its dotted path."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    for name, column in zip(table.column_names, table.columns, strict=True):
        yield name, column.combine_chunks()


def _merge_shape(shape: dict[str, Any], record: Record) -> None:
    for key, item in record.items():
        if isinstance(item, dict):
            known = shape.get(key)
            shape[key] = (
                known if isinstance(known, dict) and len(known) < _MAX_LEARNT_FIELDS else {}
            )
            _merge_shape(shape[key], item)
        elif type(item) in _SCALARS:
            shape[key] = _SCALARS[type(item)]
        elif item is None:
            shape.setdefault(key, pa.string())


def _fields(shape: dict[str, Any]) -> list[tuple[str, pa.DataType]]:
    return [
        (key, pa.struct(_fields(kind)) if isinstance(kind, dict) else kind)
        for key, kind in shape.items()
        if key.isprintable()
    ]
