"""Reading a run's files into events, with what was decided about each."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oncewatch.job.reading.advice.clears import history_doubt, state_doubts
from oncewatch.job.reading.advice.roles import alarm_doubt
from oncewatch.job.reading.advice.sample import sample_of
from oncewatch.job.reading.advice.times import rest_of_time, zone_doubt
from oncewatch.job.reading.choosing import TableReading
from oncewatch.job.reading.events.columns import ColumnChooser, Layout, missing_column
from oncewatch.job.reading.events.decoder import Decoded, Decoder
from oncewatch.job.reading.formats.opening import open_tables
from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.formats.table import Block, Table
from oncewatch.job.reading.lookahead import DaysToYears, Lookahead
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.counting.locator import Locator
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.errors import FlagError, UsageError
from oncewatch.rules.names import quoted
from oncewatch.rules.selectors import Cleared

_SHIFTS = {
    "repeated": "repeats; they are read as its first pass",
    "skipped": "skips; they are read as if the clocks had not yet changed",
}


_TABLE_BITS = 40
_SURVEYED_ALIKE = 3
_BLOCKS_AHEAD = 4


class RecordTimes(NamedTuple):
    """The rows of a block that have events, and each one's latest time."""

    rows: Numbers
    times: Numbers
    indexes: Numbers | None
    """Which of them each event is from, in a history. Elsewhere each has one event."""


@dataclass
class Piece:
    """A decoded block. `position` is its last record's, with the number of its table above."""

    decoded: Decoded
    layout: Layout
    position: int = 0
    share: float = 0
    """How much of its file has been read, if that is known."""

    @cached_property
    def records(self) -> RecordTimes:
        rows, times = self.decoded.rows, self.decoded.times
        if not self.layout.cleared_at:
            return RecordTimes(rows, times, None)
        rows, indexes = np.unique(rows, return_inverse=True)
        latest = np.full(len(rows), -FOREVER)
        np.maximum.at(latest, indexes, times)
        return RecordTimes(rows, latest, indexes)


class FileReader:
    """Reads any of `paths`, each in the light of the others."""

    def __init__(
        self,
        paths: Sequence[Path],
        options: ReadOptions,
        locator: Locator,
        decoder: Decoder,
        live: bool = False,
    ) -> None:
        self.paths = paths
        self.options = options
        self.locator = locator
        self._decoder = decoder
        self._chooser = ColumnChooser(options, locator.columns, locator.fields, live)
        self._live = live
        self._lookahead = Lookahead(paths, self, options.year)
        self._shifts = Counter[str]()
        self._saw_clear = False
        self._columns: dict[str, None] = {}
        self._surveyed = Counter[tuple[str, ...]]()
        self._of_states: dict[str, str] = {}
        self._of_histories: dict[str, str] = {}
        self.remarks = Counter[str]()
        self.date_order: str | None = None
        """The order that the dates last showed."""
        self.choices: dict[str, list[str]] = {}
        """The files, by a description of how they were read."""

    def read(self, path: Path, after: int = 0) -> Iterator[Piece]:
        """Read the records past the position `after`.

        Raises a UsageError that names the file if it cannot be read without guessing.
        """
        number = -1
        for number, table in enumerate(self.tables(path)):
            name, first = table.source.name, number << _TABLE_BITS
            if not table.columns:
                self.choices.setdefault("empty", []).append(name)
                continue
            with _naming(name):
                reading = self.start(path, table)
                size = table.source.path.stat().st_size if table.source.path == path else 0
                blocks = map(reading.prepare, table.blocks(reading.wanted))
                is_ahead = not self._live and (table.is_log or path.stat().st_size > 1 << 20)
                for block in _ahead(blocks) if is_ahead else blocks:
                    piece = self.decode(reading, block, max(0, after - first))
                    piece.position += first
                    piece.share = table.bytes_read() / size if size else 0
                    yield piece
            self.choices.setdefault(reading.describe(), []).append(name)
            self._shifts += reading.times.shifts
        if number < 0:
            self.choices.setdefault("empty", []).append(str(path))

    def tables(self, path: Path) -> Iterator[Table]:
        return open_tables(Source.of(path), self.options, self._chooser.is_known)

    def start(
        self, path: Path, table: Table, date_order: Callable[[], str | None] | None = None
    ) -> TableReading:
        """Choose how to read a table of the file at `path`."""
        years = None if self._live else self._lookahead.years(path, table)
        reading = self.choose(table, date_order or partial(self._date_order, path), years)
        self._columns |= dict.fromkeys(reading.columns)
        for name in self.locator.fields:
            found = reading.found
            if name in found.fields or self.locator.supplies(found.locations, name):
                self._decoder.unseen.discard(name)
        self._surveyed[columns := tuple(table.columns)] += 1
        if self._surveyed[columns] <= _SURVEYED_ALIKE and not (table.is_log or self.options.preset):
            self._survey(table, reading.found)
        return reading

    def decode(self, reading: TableReading, block: Block, after: int = 0) -> Piece:
        """Decode a block that has been prepared."""
        self.remarks += block.remarks
        fresh, origin = reading.past(block, after), reading.table.origin
        fresh = self._decoder.references.completed(fresh, origin, self.options, self._unsearched)
        decoded = self._decoder.decode(fresh, origin, reading.layout, reading.times)
        self.remarks += reading.times.remarks
        reading.times.remarks.clear()
        self._saw_clear |= any(isinstance(a, Cleared) for a in decoded.alarms.values())
        return Piece(decoded, reading.layout, block.last_position)

    def check_fields(self) -> None:
        """Raise a UsageError if a `where` names a column that none of the files has had."""
        for column in sorted(self._decoder.unseen):
            names = [
                r.name
                for r in self.locator.rules
                if any(column in dict(s.where) for s in r.selectors)
            ]
            advice = (
                f"It is in a 'where' of {quoted(names[:5])}; "
                f"name it with --map {column}=COLUMN, or supply it with --inventory."
            )
            raise missing_column(column, list(self._columns), advice)

    def warnings(self) -> Iterator[str]:
        zone = self.options.timezone
        for shift, number in self._shifts.items():
            hour = f"an hour that daylight saving in {zone} {_SHIFTS[shift]}"
            yield f"{number:,} times fall in {hour}"
        options = self.options
        if (options.clear_when or options.clear_patterns) and not self._saw_clear:
            yield "no record matches --clear-when, so every record is a raised alarm"
        yield from self.doubts().values()
        yield from self._decoder.ties.warnings()
        for remark, number in self.remarks.items():
            yield f"{number:,} {remark}"

    def doubts(self) -> dict[str, str]:
        """Return a warning for each sign of a misread time, alarm or clear, by its flag."""
        return self._of_states | (self._of_histories if self._saw_clear else {})

    def _survey(self, table: Table, layout: Layout) -> None:
        sample, name = sample_of(table, self.options), table.origin.name
        if not {*layout.time, layout.alarm} <= sample.cells.keys():
            return
        doubts = [own(sample, layout.time, self.options) for own in (rest_of_time, zone_doubt)]
        doubts.append(alarm_doubt(sample, layout, self.options, self.locator))
        for doubt in filter(None, doubts):
            self._of_states.setdefault(" ".join(doubt.flags[1:]), f"{name}: {doubt}")
        if history := history_doubt(sample, layout):
            self._of_histories.setdefault(history.flags[1], f"{name}: {history}")
            if history.is_likely:
                return
        for doubt in state_doubts(sample, layout)[:3]:
            self._of_states.setdefault(doubt.flags[1], f"{name}: {doubt}")

    def choose(
        self, table: Table, date_order: Callable[[], str | None], years: DaysToYears | None
    ) -> TableReading:
        while True:
            try:
                own = self._chooser, self.locator, date_order, self._live, years
                return TableReading(table, self.options, *own)
            except UsageError:
                if not table.find_more_columns():
                    raise

    def _date_order(self, path: Path) -> str | None:
        self.date_order = self._lookahead.date_order(path) or self.date_order
        return self.date_order

    def _unsearched(self) -> Iterator[Block]:
        """Yield the blocks of the files that have not yet been searched for raises."""
        searched = self._decoder.references.searched
        for path in [path for path in self.paths if path not in searched]:
            searched.add(path)
            with suppress(UsageError):
                yield from (block for _, block in self._lookahead.blocks(path))


def _ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Let another thread turn lines into columns, which is half of the work."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = deque(pool.submit(next, blocks, None) for _ in range(_BLOCKS_AHEAD))
        while block := coming.popleft().result():
            coming.append(pool.submit(next, blocks, None))
            yield block
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        kind = FlagError if isinstance(error, FlagError) else UsageError
        raise kind(error if name in str(error) else f"{name}: {error}") from None
