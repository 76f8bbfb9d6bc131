"""What only whole files can show: the order of dates, years, and the raises of clears."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import cache, cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from oncewatch.job.reading.choosing import TableReading
from oncewatch.job.reading.events.timeforms import order_shown_by
from oncewatch.job.reading.events.years import Outline, Years, day_number, years_of_files
from oncewatch.job.reading.formats.cells import coded
from oncewatch.job.reading.formats.table import Block, Table
from oncewatch.operators.arrays import Numbers
from oncewatch.rules.errors import FlagError, UsageError

DaysToYears = Callable[[Numbers], Numbers]


class Opener(Protocol):
    """What opens a run's files, and chooses how to read each table."""

    def tables(self, path: Path) -> Iterator[Table]: ...

    def choose(
        self, table: Table, date_order: Callable[[], str | None], years: DaysToYears | None
    ) -> TableReading: ...


class Lookahead:
    """Reads a run's files once more, but only when an answer is needed. `year` is the flag's."""

    def __init__(self, paths: Sequence[Path], opener: Opener, year: int | None) -> None:
        self._paths, self._opener, self._year = paths, opener, year or 0
        self._orders: dict[Path, Counter[str]] = {}

    def blocks(self, path: Path) -> Iterator[tuple[TableReading, Block]]:
        for table in self._tables(path):
            reading = self._opener.choose(table, lambda: None, None)
            yield from ((reading, reading.prepare(own)) for own in table.blocks(reading.wanted))

    def date_order(self, path: Path) -> str | None:
        """A file whose own dates show no order takes that of the others."""
        shown = self._orders_in(path)
        for other in () if shown else self._paths:
            with suppress(UsageError):
                shown = shown + self._orders_in(other)
        if len(shown) > 1:
            raise FlagError(
                f"{shown['dmy']:,} dates have the day first and {shown['mdy']:,} the month; "
                "say which is right with --date-order dmy or --date-order mdy"
            )
        return next(iter(shown), None)

    def years(self, path: Path, table: Table) -> DaysToYears:
        """Return what finds a table's years. A lone file is read ahead only at a jump."""
        name = table.source.name

        @cache
        def outline() -> Outline:
            return Outline.of(self._days.get(name, np.empty(0, np.int64)), self._written)

        if len(self._paths) == 1 and table.source.path == path:
            return Years(self._year, outline).of
        start = cache(lambda: deepcopy(self._starts.get(name)) or Years(self._year))
        return lambda days: start().of(days)

    @cached_property
    def _starts(self) -> dict[str, Years]:
        return years_of_files(self._days, self._year, self._written)

    @cached_property
    def _written(self) -> int:
        return day_number(max(path.stat().st_mtime for path in self._paths) + 86_400)

    @cached_property
    def _days(self) -> dict[str, Numbers]:
        """By a table's name, the day of each of its times that has no year."""
        found: dict[str, list[Numbers]] = {}
        for path in self._paths:
            with suppress(UsageError):
                for table in self._tables(path):
                    days = found.setdefault(table.source.name, [])

                    def note(own: Numbers, days: list[Numbers] = days) -> Numbers:
                        days.append(own.astype(np.int16))
                        return np.full(len(own), 2000)

                    reading = self._opener.choose(table, lambda: "dmy", note)
                    for block in table.blocks(reading.wanted):
                        reading.read_times(reading.prepare(block))
        return {name: np.concatenate(days) for name, days in found.items() if days}

    def _tables(self, path: Path) -> Iterator[Table]:
        return (table for table in self._opener.tables(path) if table.columns)

    def _orders_in(self, path: Path) -> Counter[str]:
        if path not in self._orders:
            orders = Counter[str]()
            for reading, block in self.blocks(path):
                _, values = coded(block.columns[reading.layout.time[0]])
                orders.update(filter(None, map(order_shown_by, values)))
            self._orders[path] = orders
        return self._orders[path]
