"""What every container is read as: named columns, a block of records at a time."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import chain

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.formats.text import Text, count_lines
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject

BLOCK_ROWS = 200_000


@dataclass
class Block:
    """Records in columns. `rejects` are the records among them that could not be split up.

    `remarks` counts the records that a warning is about, by the rest of its sentence. So many
    more records are `ignored`, since their standard says that they raise and clear nothing.
    """

    columns: dict[str, pa.Array]
    positions: NDArray[np.int64]
    record: Callable[[int], str]
    rejects: list[Reject] = field(default_factory=list)
    remarks: Counter[str] = field(default_factory=Counter)
    ignored: int = 0

    @property
    def last_position(self) -> int:
        return max([int(self.positions.max(initial=0)), *map(_position, self.rejects)])

    def after(self, position: int) -> "Block":
        block = self.take(np.flatnonzero(self.positions > position))
        block.rejects = [reject for reject in self.rejects if _position(reject) > position]
        return block

    def first(self, size: int) -> "Block":
        if size >= len(self.positions):
            return self
        block = self.take(np.arange(size))
        block.rejects = [r for r in self.rejects if _position(r) < self.positions[size]]
        return block

    def take(self, rows: NDArray[np.intp]) -> "Block":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Block(columns, self.positions[rows], lambda row: self.record(int(rows[row])))


def _position(reject: Reject) -> int:
    return int(reject.source.rpartition(":")[2])


class Table(ABC):
    """An open file. `columns` is empty if it holds nothing at all."""

    is_sparse = False
    """Whether a later record may have a column that the first ones lack."""
    is_log = False
    """Whether a record need not be an alarm."""
    titles: Sequence[str] = ()
    """The rows above its header."""
    text: Text | None = None

    def __init__(self, source: Source) -> None:
        self.source = source
        self.origin = Origin(source.name)
        self.columns: list[str] = []

    @abstractmethod
    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        """Read the `wanted` columns from the start. The first is the one that varies most."""

    @abstractmethod
    def describe(self) -> str:
        """Say what the file was read as."""

    @property
    def block_rows(self) -> int:
        """The size of a block, for a format that is not read by its bytes."""
        return BLOCK_ROWS // (20 if self.source.is_sampled else 1)

    def bytes_read(self) -> int:
        return self.text.bytes_read if self.text else 0

    def sampled(self) -> "Table":
        """Return the same table in small blocks, of which only the first will be read."""
        twin = copy(self)
        twin.source = replace(self.source, is_sampled=True)
        if self.text:
            twin.text = Text(twin.source, self.text.encoding)
        return twin

    def find_more_columns(self) -> bool:
        """Look through all records for columns that the first ones lack."""
        known = len(self.columns)
        self._find_columns(None)
        return len(self.columns) > known

    def _find_columns(self, limit: int | None) -> None:  # noqa: B027
        """In a table that `is_sparse`, set `columns` from its start or, without a limit, all."""


class More(Enum):
    """Whether further lines follow. In a file that grows, that is not known."""

    YES = auto()
    PERHAPS = auto()
    NO = auto()


Parser = Callable[[bytes, int, More], tuple[Iterable[Block], bytes]]
"""Takes whole lines, the number of the first, and whether more follow. Returns their blocks,
and the lines of a record that may go on."""


class LineTable(Table):
    """A table that can be read a few lines at a time, as it grows."""

    text: Text
    needs_all_lines = False
    """Whether a line's meaning can depend on any before it."""

    def __init__(self, text: Text) -> None:
        super().__init__(text.source)
        self.text = text

    @abstractmethod
    def parser(self, wanted: Sequence[str]) -> Parser: ...

    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        parse, line, unfinished = self.parser(wanted), 1, b""
        for chunk in chain(self.text.lines(), [b""]):
            if lines := unfinished + chunk:
                blocks, unfinished = parse(lines, line, More.YES if chunk else More.NO)
                line += count_lines(lines) - unfinished.count(b"\n")
                yield from blocks
