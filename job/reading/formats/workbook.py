"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from functools import cache
from itertools import chain, islice
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from oncewatch.job.reading.formats.cells import number_text
from oncewatch.job.reading.formats.headers import (
    HEAD_ROWS,
    IsKnown,
    RowCollector,
    column_names,
    find_header,
)
from oncewatch.job.reading.formats.table import BLOCK_ROWS, Block, Table
from oncewatch.job.reading.options import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS
from oncewatch.operators.events import Origin
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold, quoted

_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,10})"[^>]*?(?<!/)>')


class WorkbookTable(Table):
    """The sheet that was named or, failing that, the only one whose header fits best."""

    def __init__(self, path: Path, sheet: str | None, is_known: IsKnown) -> None:
        super().__init__(path)
        try:
            if zipfile.is_zipfile(path):
                _check_size(path)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes()))
            names = [n for n in self._book.sheet_names if sheet is None or fold(n) == fold(sheet)]
            heads = {name: list(islice(self._rows(name), HEAD_ROWS)) for name in names}
        except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise UsageError(
                f"cannot read {path} as a workbook ({error}); if it is an archive, unpack it"
            ) from None
        if not heads:
            raise UsageError(
                f"{path} has no sheet {sheet!r}; it has {quoted(self._book.sheet_names)}"
            )
        headers = {name: find_header(rows, is_known) for name, rows in heads.items()}
        fit = {name: (min(known, 2), filled > 0) for name, (_, (known, filled)) in headers.items()}
        self._sheet, *others = [name for name in names if fit[name] == max(fit.values())]
        if others and fit[self._sheet][1]:
            raise UsageError(
                f"{path} has several sheets that could be meant "
                f"({quoted([self._sheet, *others])}); choose one with --sheet"
            )
        self.origin = Origin(f"{path}[{self._sheet}]")
        self._header_index = headers[self._sheet][0]
        if fit[self._sheet][1]:
            self._header = heads[self._sheet][self._header_index]
            self.columns = column_names(self._header)

    def describe(self) -> str:
        return f"workbook, sheet {self._sheet!r}, header in row {self._header_index + 1}"

    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        rows = RowCollector(self.origin, self._header, wanted)
        for number, cells in islice(
            enumerate(self._rows(self._sheet), 1), self._header_index + 1, None
        ):
            rows.add(number, cells, ",".join(cells))
            if number % BLOCK_ROWS == 0:
                yield rows.block()
        yield rows.block()

    def _rows(self, name: str) -> Iterator[list[str]]:
        sheet = self._book.get_sheet_by_name(name)

        @cache
        def timed_columns() -> set[int]:
            cells = chain.from_iterable(map(enumerate, sheet.iter_rows()))
            return {index for index, cell in cells if isinstance(cell, datetime)}

        # Midnight comes as a bare date. In a column that has no other time of day, it is one.
        for row in sheet.iter_rows() if sheet.height else ():
            yield [
                str(cell)
                if type(cell) is date and index not in timed_columns()
                else _cell_text(cell)
                for index, cell in enumerate(row)
            ]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return number_text(cell) or ""
    if isinstance(cell, date):
        # A date cell is a fraction of a day, and can fall a microsecond short of what was typed.
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        return (moment + timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    return str(cell)


def _check_size(path: Path) -> None:
    """Refuse what would not fit in memory, where a sheet is held as one full rectangle."""
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise UsageError(
                f"{path} unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 30} GiB; "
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
                    f"{path} has a sheet of {height:,} rows by {width:,} columns, more than the "
                    f"limit of {MAX_WORKBOOK_CELLS:,} cells; export it as CSV"
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
