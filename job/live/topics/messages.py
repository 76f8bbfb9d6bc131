"""Decoding blocks of Kafka messages. No message, however broken, can raise an error here."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.job.live.topics.blocks import Messages
from oncewatch.job.live.topics.lines import LineReader
from oncewatch.job.live.topics.wrappers import Unwrapper
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.columns import GIVEN_TIME, ColumnChooser, Layout
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.events.references import References
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.files import Piece
from oncewatch.job.reading.formats.extracting import Extractor
from oncewatch.job.reading.formats.jsonrecords import JsonReader
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.errors import UsageError


class MessageDecoder:
    """Turns a block of messages into events. `time_from` is `alarm`, `record` or `arrival`."""

    def __init__(
        self,
        topic: str,
        plan: Plan,
        options: ReadOptions,
        time_from: str,
        references: References | None = None,
    ) -> None:
        locator = plan.locator()
        self._origin = Origin(topic, is_topic=True)
        self._time_from = time_from
        self._chooser = ColumnChooser(
            options, locator.columns, locator.fields, True, time_from == "alarm"
        )
        self._lines = None
        if options.reads_lines:
            self._lines = LineReader(self._origin, options, self._chooser, locator)
        self._names = self._chooser.candidates()
        self._json = JsonReader(
            self._origin, self._names, options.preset, is_known=self._chooser.is_known
        )
        self._options = options
        self._unwrapper = Unwrapper(
            self._origin, self._names, () if options.preset else self._names
        )
        self._extractor = Extractor(self._names, options.extract, None, is_sparse=True)
        self._decoder = Decoder(locator, references=references)
        unit = options.time_unit if time_from == "alarm" else "ms"
        own = replace(options, time_unit=unit)
        self._times = TimeReader(own, live=True, exact_numbers=True, is_unordered=True)
        self._layout = lru_cache(maxsize=256)(self._choose)
        self._read_at = 0
        self._remarks: dict[str, bool] = {}

    def warnings(self) -> Iterator[str]:
        yield from self._decoder.warnings()
        for remark in [remark for remark, is_said in self._remarks.items() if not is_said]:
            self._remarks[remark] = True
            yield f"some {remark}"

    def decode(
        self, messages: Messages, held: NDArray[np.int64] | None = None
    ) -> tuple[list[Piece], list[Reject]]:
        """Decode a block. A message that is timed by its arrival has its time in `held`, or -1."""
        pieces, rejects = [], []
        if not len(messages.positions):
            return [], []
        given = self._given_times(messages)
        if given is not None and held is not None:
            given = np.where(held < 0, given, held)
        for mixed in self._blocks(messages):
            self._note(mixed.remarks)
            mixed = self._decoder.references.completed(mixed, self._origin, self._options)
            rejects += mixed.rejects
            for block, layout in self._by_layout(mixed):
                if isinstance(layout, str):
                    rejects += self._unreadable(block, layout)
                    continue
                if given is not None:
                    block.columns[GIVEN_TIME] = pa.array(given[messages.indexes(block.positions)])
                decoded = self._decoder.decode(block, self._origin, layout, self._times)
                pieces.append(Piece(decoded, layout))
                rejects += decoded.rejects + decoded.notices
        self._note(self._times.remarks)
        return pieces, rejects

    def _note(self, remarks: Counter[str]) -> None:
        self._remarks |= dict.fromkeys(remarks.keys() - self._remarks.keys(), False)

    def _blocks(self, messages: Messages) -> Iterator[Block]:
        if self._lines:
            yield self._lines.block(messages)
            return
        plain, blocks, rejects = self._unwrapper.unwrap(messages)
        if len(plain.positions):
            blocks += self._json.blocks(plain.values, plain.ends, plain.positions)
        for block in blocks:
            yield self._extractor.apply(block, self._names)
        if rejects:
            yield Block({}, messages.positions[:0], str, rejects)

    def _given_times(self, messages: Messages) -> NDArray[np.int64] | None:
        if self._time_from == "record":
            return np.where(messages.timestamps < 0, messages.wall, messages.timestamps)
        if self._time_from == "alarm":
            return None
        # Alarms that were read together get a millisecond each if there is room, to keep order.
        size = len(messages.positions)
        first = min(messages.wall, max(self._read_at + 1, messages.wall - size + 1))
        self._read_at = messages.wall
        return first + np.arange(size, dtype=np.int64) * (messages.wall - first + 1) // size

    def _by_layout(self, block: Block) -> Iterator[tuple[Block, Layout | str]]:
        """Choose columns by each message's own fields, so that its neighbours never matter."""
        size, block.rejects, block.ignored = len(block.positions), [], 0
        if self._lines:
            yield block, self._lines.layout
            return
        present = {name: c for name, c in block.columns.items() if c.null_count < size}
        partial = [
            column.is_valid().to_numpy(False) for column in present.values() if column.null_count
        ]
        if not partial:
            if size:
                yield block, self._layout(tuple(present))
            return
        _, firsts, shapes = np.unique(
            np.array(partial), axis=1, return_index=True, return_inverse=True
        )
        for shape, first in enumerate(firsts.tolist()):
            names = tuple(name for name, column in present.items() if column[first].is_valid)
            yield block.take(np.flatnonzero(shapes.ravel() == shape)), self._layout(names)

    def _choose(self, names: tuple[str, ...]) -> Layout | str:
        try:
            return self._chooser.choose(names, sparse=True)
        except UsageError as error:
            return str(error)

    def _unreadable(self, block: Block, detail: str) -> Iterator[Reject]:
        for row, position in enumerate(block.positions.tolist()):
            yield Reject("bad-record", detail, self._origin.at(position), block.record(row))
