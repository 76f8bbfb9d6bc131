"""JSON files: one value on each line, or values laid out freely, as in an array."""

import json
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, pairwise

import numpy as np
from numpy.typing import NDArray

from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.jsoncursor import Cursor, Value
from oncewatch.job.reading.formats.jsonrecords import BadRecordError, JsonReader, is_too_deep
from oncewatch.job.reading.formats.lists import (
    NEXT_PAGE,
    OTHER_LISTS,
    RecordFinder,
    flatten,
    names_next_page,
)
from oncewatch.job.reading.formats.standards import Record
from oncewatch.job.reading.formats.table import Block, LineTable, Parser, Table
from oncewatch.job.reading.formats.text import CHUNK_BYTES, Text
from oncewatch.job.reading.options import MAX_LINE_BYTES, MAX_RECORD_BYTES
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold

_SAMPLE = 1000
_MAX_COLUMNS = 10_000

JsonValues = tuple[bytes, NDArray[np.int64], NDArray[np.int64]]


def open_json(text: Text, head: bytes, preset: str | None, is_known: IsKnown) -> "JsonTable":
    start = head[:MAX_RECORD_BYTES].decode(errors="replace")
    lines = [line for line in start.split("\n", 20)[:20] if line.strip()]
    whole = sum(line.strip()[0] + line.strip()[-1] == "{}" for line in lines)
    laid_out = lines[0].strip() == "{" or re.match(r"\s*\[\s*[{\]]", start)
    has_lines = not laid_out and 2 * whole >= len(lines) - 1
    # A wrapper may be far longer than a record, so one that is all of its file is never a line.
    may_wrap = not preset and start.lstrip()[0] == "{" and (not has_lines or whole < 2)
    model = _model_in(text, is_known) if may_wrap else None
    if has_lines and (model is None or (whole and len(start) < MAX_RECORD_BYTES // 2)):
        return JsonLines(text, preset, is_known)
    return JsonDocument(text, preset, is_known, model)


class JsonTable(Table):
    """JSON objects as a table, with a column for each path."""

    is_sparse = True

    def _start(self, preset: str | None, is_known: IsKnown) -> None:
        self._preset, self._is_known = preset, is_known
        # A standard's document may hold a whole batch of alarms.
        self._limit = MAX_LINE_BYTES if preset else MAX_RECORD_BYTES
        self._find_columns(_SAMPLE)

    @abstractmethod
    def _values(self) -> Iterator[JsonValues]: ...

    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        reader = self._reader(wanted)
        for values in self._values():
            yield from reader.blocks(*values)

    def _reader(self, wanted: Sequence[str]) -> JsonReader:
        return JsonReader(self.origin, wanted, self._preset, self._limit, self._is_known)

    def _find_columns(self, limit: int | None) -> None:
        found: dict[str, None] = {}
        fault, reader = None, self._reader(())
        values = (
            data[start:end]
            for data, ends, _ in self._values()
            for start, end in zip(chain([0], ends + 1), ends, strict=False)
        )
        # Records that a standard ignores have no columns, and must not hide the ones after them.
        for number, value in enumerate(values):
            if limit and number >= limit and (found or fault):
                break
            try:
                for record in reader.records(value, Counter()):
                    found.update((path, None) for path, _ in flatten(record))
            except BadRecordError as error:
                fault = fault or error.args[1]
            if len(found) > _MAX_COLUMNS:
                break
        if fault and not found:
            raise UsageError(f"{self.source.name} holds no JSON record that can be read: {fault}")
        self.columns = list({fold(path): path for path in reversed(found)}.values())[::-1]


class JsonLines(LineTable, JsonTable):
    """A file with one JSON object on each line."""

    def __init__(self, text: Text, preset: str | None, is_known: IsKnown) -> None:
        super().__init__(text)
        self._start(preset, is_known)

    def describe(self) -> str:
        return f"JSON Lines, {self.text.encoding or 'utf-8'}"

    def parser(self, wanted: Sequence[str]) -> Parser:
        reader = self._reader(wanted)
        return lambda chunk, line, _: (
            (block for values in _lines(chunk, line) for block in reader.blocks(*values)),
            b"",
        )

    def _values(self) -> Iterator[JsonValues]:
        return (values for chunk in self.text.lines() for values in _lines(chunk, 1))


class JsonDocument(JsonTable):
    """Values that are laid out freely. With a `model`, each wraps lists of such records."""

    text: Text

    def __init__(
        self, text: Text, preset: str | None, is_known: IsKnown, model: Record | None
    ) -> None:
        super().__init__(text.source)
        self.text, self._model = text, model
        self._start(preset, is_known)

    def describe(self) -> str:
        return f"JSON, {self.text.encoding or 'utf-8'}"

    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        remarks, reader = Counter[str](), self._reader(wanted)
        blocks = (block for values in self._values(remarks) for block in reader.blocks(*values))
        for block, after in pairwise(chain(blocks, [None])):
            if block:
                block.remarks.update(remarks if after is None else ())
                yield block

    def _values(self, remarks: Counter[str] | None = None) -> Iterator[JsonValues]:
        values, size = [], 0
        for _, data, line in self._each(Counter() if remarks is None else remarks):
            values.append((data, line))
            if (size := size + len(data)) > CHUNK_BYTES // (8 if self.source.is_sampled else 1):
                yield from joined(values)
                values, size = [], 0
        yield from joined(values)

    def _each(self, remarks: Counter[str]) -> Iterator[Value]:
        cursor, finder, is_taken = (
            Cursor(self.text, self._limit),
            RecordFinder(self._is_known),
            False,
        )
        while sign := cursor.next_at_top():
            if self._model is None or sign != "{":
                yield cursor.value()
                continue
            lists, first = 0, None
            for path, index, value in cursor.members():
                first = first or value
                if index is None and names_next_page(".".join(path), value.parsed):
                    remarks[NEXT_PAGE] += 1
                if index == 0:
                    lists += (is_taken := finder.is_like(value.parsed, self._model))
                    remarks.update(
                        [OTHER_LISTS] * (isinstance(value.parsed, dict) and not is_taken)
                    )
                if index is not None and is_taken:
                    yield value
            remarks.update(["objects hold no list of records"] * (not lists and first is not None))


def _model_in(text: Text, is_known: IsKnown) -> Record | None:
    """Return the first record, if the first value is a wrapper. Its start decides that."""
    outline: Record = {}
    with suppress(UsageError):
        cursor = Cursor(text, MAX_RECORD_BYTES)
        for path, index, value in islice(cursor.members(), _SAMPLE) if cursor.next_at_top() else ():
            if not index:
                outline[".".join(path)] = value.parsed if index is None else [value.parsed]
    return None if is_too_deep(json.dumps(outline)) else RecordFinder(is_known).model(outline)


def _lines(chunk: bytes, line: int) -> Iterator[JsonValues]:
    raw = np.frombuffer(chunk, np.uint8)
    ends = np.flatnonzero(raw == ord("\n"))
    positions = np.arange(line, line + len(ends))
    if (raw[ends - 1] == ord("}")).all():
        yield chunk, ends, positions
    else:
        lines = (text.strip(b" \t\x1e").removesuffix(b",") for text in chunk.split(b"\n"))
        yield from joined(list(zip(lines, positions.tolist(), strict=False)))


def joined(values: list[tuple[bytes, int]]) -> Iterator[JsonValues]:
    if values := [value for value in values if value[0]]:
        ends = np.cumsum([len(data) + 1 for data, _ in values]) - 1
        positions = np.array([line for _, line in values], np.int64)
        yield b"\n".join([*(data for data, _ in values), b""]), ends, positions
