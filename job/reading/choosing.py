"""How one table is read: its columns, and its times."""

from collections.abc import Callable

import numpy as np

from oncewatch.job.reading.events.columns import ColumnChooser, check_locations, missing_column
from oncewatch.job.reading.events.decoder import joined, without_ignored
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.formats.extracting import Extractor
from oncewatch.job.reading.formats.jsonfile import JsonTable
from oncewatch.job.reading.formats.table import Block, Table
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.counting.locator import Locator


class TableReading:
    """Raises a UsageError if a column is missing or in doubt.

    `found` has the columns that the table is known to have, and `layout` also those that a later
    record may add. `wanted` are the ones to ask the table for.
    """

    def __init__(
        self,
        table: Table,
        options: ReadOptions,
        chooser: ColumnChooser,
        locator: Locator,
        date_order: Callable[[], str | None],
        live: bool,
        years: Callable[[Numbers], Numbers] | None = None,
    ) -> None:
        self.table, self._has_year, self._threads = table, bool(options.year), 1 if live else 2
        extractor = Extractor(table.columns, options.extract, table.source.file, table.is_sparse)
        self._extractor, self.columns = extractor, extractor.columns
        # A followed log may hold nothing yet, and none of its lines may stop the others.
        is_open_ended = live and table.is_log
        is_unknown = is_open_ended and table.is_sparse
        for column in () if is_unknown else extractor.lacking:
            raise missing_column(column, self.columns, "It is named by --extract.")
        self.layout = self.found = chooser.choose(self.columns, is_unknown, table.is_log)
        check_locations(locator, self.found.locations, self.columns)
        if table.is_sparse:
            self.layout = chooser.choose(self.columns, True, table.is_log)
        self.wanted = extractor.needs(self.layout.wanted)
        is_json = isinstance(table, JsonTable)
        self.times = TimeReader(
            options, None if is_open_ended else date_order, live, is_json, years=years
        )

    def prepare(self, block: Block) -> Block:
        """Add the columns that the table gains."""
        return self._extractor.apply(block, self.layout.wanted, self._threads)

    def past(self, block: Block, after: int) -> Block:
        """Return the records past a position."""
        if not after:
            return block
        if self._has_year:
            # The year rolls over in those that are passed over too.
            self.read_times(block.take(np.flatnonzero(block.positions <= after)))
        return block.after(after)

    def read_times(self, block: Block) -> None:
        self.times.read(joined(without_ignored(block, self.layout), self.layout.time))

    def describe(self) -> str:
        order = self.times.found_order
        dates = f", dates in the order {order}" if order else ""
        if years := sorted(self.times.years):
            dates += f", in {years[0]}" + f" to {years[-1]}" * (len(years) > 1)
        return f"{self.table.describe()}; {self.found.describe()}{dates}"
