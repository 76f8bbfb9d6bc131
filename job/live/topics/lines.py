"""Kafka messages that are each a line of a log, or a trap."""

from oncewatch.job.live.topics.blocks import Messages
from oncewatch.job.reading.events.columns import (
    GIVEN_TIME,
    ColumnChooser,
    check_locations,
    missing_column,
)
from oncewatch.job.reading.formats import traps
from oncewatch.job.reading.formats.extracting import Extractor
from oncewatch.job.reading.formats.logs import log_block, log_columns
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.counting.locator import Locator


class LineReader:
    """All such messages have the same columns, so it is a UsageError if one is missing."""

    def __init__(
        self, origin: Origin, options: ReadOptions, chooser: ColumnChooser, locator: Locator
    ) -> None:
        self._origin, self._preset = origin, options.preset
        self._has_traps = options.preset == "snmptrapd"
        own = traps.COLUMNS if self._has_traps else log_columns(options.preset)
        self._extractor = extractor = Extractor(own, options.extract, None, self._has_traps)
        for column in () if self._has_traps else extractor.lacking:
            raise missing_column(column, extractor.columns, "It is named by --extract.")
        self.layout = chooser.choose(extractor.columns, self._has_traps, is_log=True)
        check_locations(locator, self.layout.locations, extractor.columns)
        self._wanted = [name for name in self.layout.wanted if name != GIVEN_TIME]

    def block(self, messages: Messages) -> Block:
        data, ends, positions = messages.values, messages.ends, messages.positions
        needed = self._extractor.needs(self._wanted)
        if self._has_traps:
            records = zip(positions.tolist(), messages.each(), strict=True)
            block = traps.trap_block(records, self._origin, needed)
        else:
            block = log_block(data, ends, positions, self._origin, self._preset, needed)
        return self._extractor.apply(block, self._wanted)
