"""Reading a run's files into events, with what was decided about each."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from oncewatch.job.reading.events.columns import ColumnChooser, Layout, missing_column
from oncewatch.job.reading.events.decoder import Decoded, Decoder
from oncewatch.job.reading.events.places import Locator
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.events.timeforms import order_shown_by
from oncewatch.job.reading.formats.cells import coded
from oncewatch.job.reading.formats.jsonfile import JsonTable
from oncewatch.job.reading.formats.opening import open_table
from oncewatch.job.reading.formats.table import Block, Table
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import quoted
from oncewatch.rules.selectors import Cleared

_OFFSET = re.compile(r"(UTC|GMT) ?[+-](?!00?\b|0000)")
_SHIFTS = {
    "repeated": "repeats; they are read as its first pass",
    "skipped": "skips; they are read as if the clocks had not yet changed",
}


@dataclass
class Piece:
    """A decoded block, with what it was decoded from."""

    decoded: Decoded
    block: Block
    layout: Layout
    bytes_read: int


class FileReader:
    """Reads any of `paths`. One whose own dates show no order takes the order of the others."""

    def __init__(
        self,
        paths: Sequence[Path],
        options: ReadOptions,
        locator: Locator,
        decoder: Decoder,
        live: bool = False,
    ) -> None:
        self.paths = paths
        self._options = options
        self._locator = locator
        self._decoder = decoder
        self._chooser = ColumnChooser(options, locator.columns, locator.fields, live)
        self._live = live
        self._orders: dict[Path, Counter[str]] = {}
        self._shifts = Counter[str]()
        self._zoned_headers: set[str] = set()
        self._saw_clear = False
        self._columns: dict[str, None] = {}
        self.date_order: str | None = None
        """The order that the dates last showed."""
        self.choices: dict[str, list[str]] = {}
        """The files, by a description of how they were read."""

    def read(self, path: Path, after: int = 0) -> Iterator[Piece]:
        """Read the records past the position `after`.

        Raises a UsageError that names the file if it cannot be read without guessing.
        """
        table = open_table(path, self._options, self._chooser.is_known)
        if not table.columns:
            self.choices.setdefault("empty", []).append(str(path))
            return
        with _naming(path):
            layout = self._layout(table)
            self._columns |= dict.fromkeys(table.columns)
            for name in self._locator.fields:
                if name in layout.fields or self._locator.supplies(layout.locations, name):
                    self._decoder.unseen.discard(name)
            times = TimeReader(self._options, lambda: self._date_order(path), self._live)
            used = self._sparse(table) or layout
            for whole in table.blocks(used.wanted):
                block = whole.after(after) if after else whole
                decoded = self._decoder.decode(block, table.origin, used, times)
                self._saw_clear |= any(isinstance(a, Cleared) for a in decoded.alarms.values())
                yield Piece(decoded, block, used, table.bytes_read())
        order = f", dates in the order {times.found_order}" if times.found_order else ""
        self.choices.setdefault(f"{table.describe()}; {layout.describe()}{order}", []).append(
            str(path)
        )
        self._shifts += times.shifts
        self._zoned_headers.update(filter(_OFFSET.search, layout.time))

    def check_fields(self) -> None:
        """Raise a UsageError if a `where` names a column that none of the files has had."""
        for column in sorted(self._decoder.unseen):
            names = [
                r.name
                for r in self._locator.rules
                if any(column in dict(s.where) for s in r.selectors)
            ]
            advice = (
                f"It is in a 'where' of {quoted(names[:5])}; "
                f"name it with --map {column}=COLUMN, or supply it with --inventory."
            )
            raise missing_column(column, list(self._columns), advice)

    def warnings(self) -> Iterator[str]:
        zone = self._options.timezone
        for shift, number in self._shifts.items():
            hour = f"an hour that daylight saving in {zone} {_SHIFTS[shift]}"
            yield f"{number:,} times fall in {hour}"
        for header in sorted(self._zoned_headers) if zone == "UTC" else ():
            yield f"times without a zone in {header!r} are read as UTC; see --timezone"
        if self._options.clear_when and not self._saw_clear:
            yield "no record matches --clear-when, so every record is a raised alarm"

    def _layout(self, table: Table) -> Layout:
        try:
            layout = self._chooser.choose(table.columns)
            self._locator.check(layout.locations, table.columns)
        except UsageError:
            if not table.find_more_columns():
                raise
            return self._layout(table)
        return layout

    def _sparse(self, table: Table) -> Layout | None:
        """In JSON, a later record may have a location or a severity that the first ones lack."""
        return self._chooser.choose(table.columns, True) if isinstance(table, JsonTable) else None

    def _date_order(self, path: Path) -> str | None:
        shown = self._orders_in(path)
        if not shown:
            for other in self.paths:
                with suppress(UsageError):
                    shown = shown + self._orders_in(other)
        if len(shown) > 1:
            raise UsageError(
                f"{shown['dmy']:,} dates have the day first and {shown['mdy']:,} the month; "
                "say which is right with --date-order dmy or --date-order mdy"
            )
        self.date_order = next(iter(shown), self.date_order)
        return self.date_order

    def _orders_in(self, path: Path) -> Counter[str]:
        if path not in self._orders:
            table = open_table(path, self._options, self._chooser.is_known)
            layout = self._layout(table)
            orders = Counter[str]()
            for block in table.blocks(layout.wanted):
                _, values = coded(block.columns[layout.time[0]])
                orders.update(filter(None, map(order_shown_by, values)))
            self._orders[path] = orders
        return self._orders[path]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(error if str(path) in str(error) else f"{path}: {error}") from None
