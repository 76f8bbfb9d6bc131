"""JSON files: one value on each line, or values laid out freely, as in an array."""

import codecs
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.jsonrecords import (
    DECODER,
    TOO_DEEP,
    BadRecordError,
    JsonReader,
    flatten,
    parse_records,
)
from oncewatch.job.reading.formats.table import Block, LineTable, Parser, Table
from oncewatch.job.reading.formats.text import Text
from oncewatch.job.reading.options import MAX_LINE_BYTES, MAX_RECORD_BYTES
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold

_SAMPLE = 1000
_MAX_COLUMNS = 10_000
_BETWEEN = re.compile(r"[\s,\[\]\ufeff]*")
# An object that only wraps the list of records, as in {"total": 2, "alarms": [{...}, {...}]}.
_SCALAR = r'(?:"(?:[^"\\]|\\.){0,200}"|[\w.+-]+)'
_WRAPPER = re.compile(rf'\s*\{{(?:\s*"[^"]*"\s*:\s*{_SCALAR}\s*,)*\s*"[^"]*"\s*:\s*\[(?=\s*\{{)')
_WRAPPER_END = re.compile(rf'(?:"[^"]*"\s*:\s*{_SCALAR}\s*,?\s*)*\}}\s*\Z')

JsonValues = tuple[bytes, NDArray[np.int64], NDArray[np.int64]]


def open_json(text: Text, head: bytes, preset: str | None, is_known: IsKnown) -> "JsonTable":
    start = head[:MAX_RECORD_BYTES].decode(errors="replace")
    lines = [line for line in start.split("\n", 20)[:20] if line.strip()]
    wrapper = None if preset else _WRAPPER.match(start)
    outer_keys = re.findall(r'"([^"]*)"\s*:', wrapper[0])[:-1] if wrapper else []
    wrapped = bool(wrapper) and sum(map(is_known, outer_keys)) < 2
    whole = sum(line.strip()[0] + line.strip()[-1] == "{}" for line in lines)
    laid_out = wrapped or lines[0].strip() == "{" or re.match(r"\s*\[\s*[{\]]", start)
    if not laid_out and 2 * whole >= len(lines) - 1:
        return JsonLines(text, preset)
    return JsonDocument(text, preset, wrapped)


class JsonTable(Table):
    """JSON objects as a table, with a column for each path."""

    is_sparse = True

    def _start(self, preset: str | None) -> None:
        self._preset = preset
        # A standard's document may hold a whole batch of alarms.
        self._limit = MAX_LINE_BYTES if preset else MAX_RECORD_BYTES
        self._find_columns(_SAMPLE)

    @abstractmethod
    def _values(self) -> Iterator[JsonValues]: ...

    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        reader = self._reader(wanted)
        for values in self._values():
            yield from reader.blocks(*values)

    def find_more_columns(self) -> bool:
        known = len(self.columns)
        self._find_columns(None)
        return len(self.columns) > known

    def _reader(self, wanted: Sequence[str]) -> JsonReader:
        return JsonReader(self.origin, wanted, self._preset, self._limit)

    def _find_columns(self, limit: int | None) -> None:
        found: dict[str, None] = {}
        fault = None
        values = (
            data[start:end]
            for data, ends, _ in self._values()
            for start, end in zip(chain([0], ends + 1), ends, strict=False)
        )
        for value in islice(values, limit):
            try:
                for record in parse_records(value, self._preset, self._limit):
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

    def __init__(self, text: Text, preset: str | None) -> None:
        super().__init__(text)
        self._start(preset)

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
    """If it is `wrapped`, the records are a list within an object."""

    text: Text

    def __init__(self, text: Text, preset: str | None, wrapped: bool) -> None:
        super().__init__(text.source)
        self.text, self._wrapped = text, wrapped
        self._start(preset)

    def describe(self) -> str:
        return f"JSON, {self.text.encoding or 'utf-8'}"

    def _values(self) -> Iterator[JsonValues]:
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        text, line, first = "", 1, True
        for chunk in chain(self.text.chunks(), [None]):
            text += decoder.decode(chunk or b"", final=chunk is None)
            at = (
                wrapper.end()
                if first and self._wrapped and (wrapper := _WRAPPER.match(text))
                else 0
            )
            values, counted, first = [], 0, False
            while (at := _skip(text, at)) < len(text):
                line, counted = line + text.count("\n", counted, at), at
                if self._wrapped and _WRAPPER_END.match(text, at):
                    at = len(text)
                    break
                end = self._end_of_value(text, at, line, more=chunk is not None)
                if end is None:
                    break
                values.append(
                    (text[at:end].replace("\n", " ").encode(errors="surrogateescape"), line)
                )
                at = end
            line, text = line + text.count("\n", counted, at), text[at:]
            yield from joined(values)

    def _end_of_value(self, text: str, at: int, line: int, more: bool) -> int | None:
        """Return None if the value goes on in the next chunk."""
        try:
            return DECODER.raw_decode(text, at)[1]
        except RecursionError:
            raise UsageError(f"{self.source.name}:{line}: {TOO_DEEP}") from None
        except ValueError as error:
            if more and len(text) - at <= self._limit:
                return None
            raise UsageError(
                f"{self.source.name}:{line}: the JSON is broken from here on "
                f"({getattr(error, 'msg', error)}), or a record is longer than the limit of "
                f"{self._limit >> 20} MiB"
            ) from None


def _lines(chunk: bytes, line: int) -> Iterator[JsonValues]:
    raw = np.frombuffer(chunk, np.uint8)
    ends = np.flatnonzero(raw == ord("\n"))
    positions = np.arange(line, line + len(ends))
    if (raw[ends - 1] == ord("}")).all():
        yield chunk, ends, positions
    else:
        lines = (text.strip(b" \t\x1e").removesuffix(b",") for text in chunk.split(b"\n"))
        yield from joined(list(zip(lines, positions.tolist(), strict=False)))


def _skip(text: str, at: int) -> int:
    match = _BETWEEN.match(text, at)
    return match.end() if match else at


def joined(values: list[tuple[bytes, int]]) -> Iterator[JsonValues]:
    if values := [value for value in values if value[0]]:
        ends = np.cumsum([len(data) + 1 for data, _ in values]) - 1
        positions = np.array([line for _, line in values], np.int64)
        yield b"\n".join([*(data for data, _ in values), b""]), ends, positions
