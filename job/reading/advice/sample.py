"""A table's first records, with all their columns as text."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from oncewatch.job.reading.formats.cells import trimmed
from oncewatch.job.reading.formats.extracting import Extractor
from oncewatch.job.reading.formats.table import Table
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules.network.keys import strings

SAMPLE_ROWS = 5000
_COLUMNS = 300


@dataclass
class Sample:
    """The cells of a table's first records, by column."""

    cells: dict[str, list[str]]
    size: int
    unsplit: int
    """How many more records could not be split into columns."""
    is_whole: bool
    titles: Sequence[str] = ()

    def filled(self, column: str) -> list[str]:
        return list(filter(None, self.cells.get(column, ())))

    @cached_property
    def variety(self) -> dict[str, int]:
        """Each column's number of different values."""
        return {column: len(set(cells) - {""}) for column, cells in self.cells.items()}


@dataclass
class Doubt:
    """Something that may be misread, with the `flags` that would settle it.

    Unless it `is_likely`, they are only for the user to consider.
    """

    text: str
    flags: Sequence[str] = ()
    is_likely: bool = True

    def __str__(self) -> str:
        return f"{self.text} {shlex.join(self.flags)}".strip()


def sample_of(table: Table, options: ReadOptions) -> Sample:
    extractor = Extractor(table.columns, options.extract, table.source.file)
    if extractor.lacking:
        extractor = Extractor(table.columns, (), table.source.file)
    wanted = list(
        dict.fromkeys([*extractor.columns[:_COLUMNS], *extractor.columns[len(table.columns) :]])
    )
    sample = Sample({name: [] for name in wanted}, 0, 0, True, table.titles)
    for block in table.sampled().blocks(extractor.needs(wanted)):
        room = SAMPLE_ROWS - sample.size - sample.unsplit
        sample.is_whole = len(block.positions) <= room
        if room <= 0:
            break
        columns = extractor.apply(block, wanted).columns
        for name, cells in sample.cells.items():
            cells += strings(trimmed(columns[name][:room]))
        sample.size += min(room, len(block.positions))
        sample.unsplit += len(block.rejects)
        if not sample.is_whole:
            break
    return sample
