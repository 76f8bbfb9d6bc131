"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from functools import cache
from itertools import chain, islice
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from oncewatch.job.reading.formats.cells import number_text
from oncewatch.job.reading.formats.headers import (
    HEAD_ROWS,
    IsKnown,
    RowCollector,
    as_header,
    column_names,
    find_header,
)
from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.formats.table import Block, Table
from oncewatch.job.reading.options import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS
from oncewatch.operators.batches.events import Origin
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold, quoted

_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,10})"[^>]*?(?<!/)>')


class SheetsInDoubtError(UsageError):
    """A workbook in which several sheets could be meant."""

    def __init__(self, source: Source, sheets: list[str]) -> None:
        super().__init__(
            f"{source.name} has several sheets that could be meant ({quoted(sheets)}); "
            "give --sheet for each that is"
        )
        self.sheets = sheets


def open_sheets(source: Source, named: Sequence[str], is_known: IsKnown) -> list["Sheet"]:
    """Return the sheets that were `named` or, failing that, the only one whose header fits best."""
    try:
        if zipfile.is_zipfile(source.path):
            _check_size(source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.path.read_bytes()))
        wanted = set(map(fold, named))
        names = [name for name in book.sheet_names if not named or fold(name) in wanted]
        sheets = [Sheet(source, book, name, is_known) for name in names]
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise UsageError(
            f"cannot read {source.name} as a workbook or an archive ({error})"
        ) from None
    if lacking := [name for name in named if fold(name) not in map(fold, names)]:
        raise UsageError(
            f"{source.name} has no sheet {lacking[0]!r}; it has {quoted(book.sheet_names)}"
        )
    if named:
        return sheets
    best = [sheet for sheet in sheets if sheet.fit == max(other.fit for other in sheets)]
    if best[1:] and best[0].columns:
        raise SheetsInDoubtError(source, [sheet.name for sheet in best])
    return best[:1]


class Sheet(Table):
    """One sheet of a workbook."""

    def __init__(
        self, source: Source, book: CalamineWorkbook, name: str, is_known: IsKnown
    ) -> None:
        super().__init__(source)
        self.name, self._book = name, book
        self.origin = Origin(f"{source.name}[{name}]")
        head = list(islice(self._rows(), HEAD_ROWS))
        index, (known, filled) = find_header(head, is_known)
        self.fit = min(known, 2), filled > 0
        self._header, self._header_end = as_header(head[index] if filled else [], known, index + 1)
        self.columns, self.titles = column_names(self._header), list(map(" ".join, head[:index]))

    def describe(self) -> str:
        header = f"header in row {self._header_end}" if self._header_end else "no header"
        return f"workbook, sheet {self.name!r}, {header}"

    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        rows = RowCollector(self.origin, self._header, wanted)
        size = self.block_rows
        for number, cells in islice(enumerate(self._rows(), 1), self._header_end, None):
            rows.add(number, cells, ",".join(cells))
            if number % size == 0:
                yield rows.block()
        yield rows.block()

    def _rows(self) -> Iterator[list[str]]:
        sheet = self._book.get_sheet_by_name(self.name)

        @cache
        def timed_columns() -> set[int]:
            cells = chain.from_iterable(map(enumerate, sheet.iter_rows()))
            return {index for index, cell in cells if isinstance(cell, datetime)}

        # Midnight comes as a bare date. In a column that has no other time of day, it is one.
        for row in _unmerged(sheet) if sheet.height else ():
            yield [
                str(cell)
                if type(cell) is date and index not in timed_columns()
                else _cell_text(cell)
                for index, cell in enumerate(row)
            ]


def _unmerged(sheet: CalamineSheet) -> Iterator[list[Any]]:
    """Give a merged cell's value to each row that it spans, if the row has anything of its own."""
    spans, first_column = defaultdict(list), (sheet.start or (0, 0))[1]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        spans[top].append((left - first_column, bottom))
    above: dict[int, tuple[int, Any]] = {}
    for number, row in enumerate(sheet.iter_rows()):
        if above and any(cell != "" for cell in row):
            above = {index: span for index, span in above.items() if span[0] >= number}
            for index, (_, value) in above.items():
                row[index] = value if row[index] == "" else row[index]
        for index, bottom in spans.get(number, ()):
            if 0 <= index < len(row):
                above[index] = bottom, row[index]
        yield row


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return number_text(cell) or ""
    if isinstance(cell, date):
        # A date cell is a fraction of a day, and can fall a microsecond short of what was typed.
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        return (moment + timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    return str(cell)


def _check_size(source: Source) -> None:
    """Refuse what would not fit in memory, where a sheet is held as one full rectangle."""
    with zipfile.ZipFile(source.path) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise UsageError(
                f"{source.name} unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 30} GiB; "
                "export it as CSV"
            )
        for name in archive.namelist():
            if "worksheets/" not in name or not name.endswith(".xml"):
                continue
            width = height = 0
            with archive.open(name) as part:
                tail = b""
                while chunk := part.read(8 << 20):
                    if cells := _CELL.findall(tail + chunk):
                        letters, numbers = map(set, zip(*cells, strict=True))
                        width = max(width, *map(_column_number, letters))
                        height = max(height, *map(int, numbers))
                    tail = chunk[-200:]
            if width * height > MAX_WORKBOOK_CELLS:
                raise UsageError(
                    f"{source.name} has a sheet of {height:,} rows by {width:,} columns, more "
                    f"than the limit of {MAX_WORKBOOK_CELLS:,} cells; export it as CSV"
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**position for position, letter in enumerate(reversed(letters)))
