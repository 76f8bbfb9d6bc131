"""CSV and its relatives. Clean chunks go through pyarrow, the others through `csv`."""

import csv
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.csv

from oncewatch.job.reading.formats.headers import (
    HEAD_ROWS,
    IsKnown,
    RowCollector,
    as_header,
    column_names,
    find_header,
)
from oncewatch.job.reading.formats.table import Block, LineTable, More, Parser
from oncewatch.job.reading.formats.text import Text, count_lines, has_long_line, readable
from oncewatch.job.reading.options import MAX_RECORD_BYTES, TOO_LONG

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_CODED = pa.dictionary(pa.int32(), pa.string())

csv.field_size_limit(MAX_RECORD_BYTES)


class DelimitedTable(LineTable):
    """A CSV file, whatever its delimiter."""

    needs_all_lines = True

    def __init__(self, text: Text, head: bytes, is_known: IsKnown) -> None:
        super().__init__(text)
        lines = head[: 4 * MAX_RECORD_BYTES].decode(errors="surrogateescape").split("\n", HEAD_ROWS)
        best = (-1, -1)
        for separator in _SEPARATORS:
            spans = list(_head_rows(lines[:HEAD_ROWS], separator))
            index, score = find_header([fields for fields, _ in spans], is_known)
            if score > best:
                best, self._separator = score, separator
                row, end = spans[index]
                self._header, self._header_end = as_header(row, score[0], end)
                self.titles = [" ".join(fields) for fields, _ in spans[:index]]
                rows = [fields for fields, _ in spans[index + 1 : -1] if fields]
                if self._header_end and rows[1:] and {*map(len, rows)} == {len(row) + 1}:
                    self._header = [*row, ""] if any(own[-1].strip() for own in rows) else row
        self.columns = column_names(self._header) if best[1] else []

    def describe(self) -> str:
        title = {0: ", no header", 1: ""}.get(
            self._header_end, f", header on line {self._header_end}"
        )
        return f"CSV with {_SEPARATORS[self._separator]}, {self.text.encoding or 'utf-8'}{title}"

    def parser(self, wanted: Sequence[str]) -> Parser:
        rows = RowCollector(self.origin, self._header, wanted)

        def parse(chunk: bytes, line: int, more: More) -> tuple[list[Block], bytes]:
            start = 0
            while line <= self._header_end and start < len(chunk):
                line, start = line + 1, chunk.index(b"\n", start) + 1
            if not (chunk := chunk[start:]):
                return [], b""
            if block := self._read_clean(chunk, line, wanted, rows):
                return [block], b""
            unfinished = self._read_carefully(chunk, line, more is More.NO, rows)
            return [rows.block()], unfinished

        return parse

    def _read_clean(
        self, chunk: bytes, line: int, wanted: Sequence[str], rows: RowCollector
    ) -> Block | None:
        """Read a chunk in which every line is one well-formed record, or return None."""
        last_line = chunk[chunk.rfind(b"\n", 0, -1) + 1 :]
        if len(wanted) < 2 or last_line.count(b'"') % 2 or has_long_line(chunk):
            return None
        if b'"' in chunk and f'{self._separator} "'.encode() in chunk:
            return None
        names = [rows.names[index] for index in rows.indexes]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(chunk),
                pyarrow.csv.ReadOptions(
                    column_names=rows.names, use_threads=False, block_size=len(chunk) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.string()) | {names[1]: _CODED},
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        has_split_records = b'"' in chunk and len(table) != count_lines(chunk)
        if has_split_records or rows.may_have_filler(columns[1].dictionary):
            return None
        split = cache(lambda: chunk.split(b"\n"))
        positions = np.arange(line, line + len(table))
        return Block(
            dict(zip(wanted, columns, strict=True)), positions, lambda i: readable(split()[i])
        )

    def _read_carefully(self, chunk: bytes, line: int, last: bool, rows: RowCollector) -> bytes:
        """Read record by record. Returns the lines of a quoted field that the chunk cuts off."""
        lines = chunk.decode(errors="surrogateescape").split("\n")[:-1]
        index = 0
        while index < len(lines):
            record, span = lines[index], 1
            if len(record) > MAX_RECORD_BYTES:
                rows.reject("too-long", TOO_LONG, line + index, record)
            elif '"' not in record:
                rows.add(line + index, record.split(self._separator), record)
            else:
                fields, span, cut_off = _parse_quoted(lines, index, self._separator)
                if cut_off and not last:
                    return "\n".join([*lines[index:], ""]).encode(errors="surrogateescape")
                # A stray quote must cost only its own line, not swallow the ones after it.
                if fields is None or (span > 1 and not rows.fits(fields)):
                    rows.reject("bad-record", "a quote is not closed", line + index, record)
                    span = 1
                else:
                    rows.add(line + index, fields, "\n".join(lines[index : index + span]))
            index += span
        return b""


def _parse_quoted(
    lines: list[str], start: int, separator: str
) -> tuple[list[str] | None, int, bool]:
    """Return the record at `start`, the lines it spans, and whether the lines ran out first."""
    cut_off = False

    def following() -> Iterator[str]:
        nonlocal cut_off
        size = 0
        for index in range(start, len(lines)):
            if (size := size + len(lines[index]) + 1) > MAX_RECORD_BYTES:
                return
            yield lines[index] + "\n"
        cut_off = True

    reader = csv.reader(following(), delimiter=separator, strict=True, skipinitialspace=True)
    try:
        return next(reader), reader.line_num, False
    except (csv.Error, StopIteration):
        if reader.line_num != 1 or cut_off or "\0" in lines[start]:
            return None, 1, cut_off
    # Text after a closing quote, as in `"rack" 4`, is kept as pyarrow keeps it.
    return next(csv.reader([lines[start]], delimiter=separator, skipinitialspace=True)), 1, False


def _head_rows(lines: list[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Yield each of the first rows with the number of its last line."""
    index = 0
    while index < len(lines):
        fields, span, _ = _parse_quoted(lines, index, separator)
        index += span
        yield fields or [], index
