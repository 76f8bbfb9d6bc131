"""What every container is read as: named columns, a block of records at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.text import readable
from oncewatch.operators.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.keys import buffers, filled, strings

BLOCK_ROWS = 200_000

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))


@dataclass
class Block:
    """Records in columns. `rejects` are the records among them that could not be split up."""

    columns: dict[str, pa.Array]
    positions: NDArray[np.int64]
    record: Callable[[int], str]
    rejects: list[Reject] = field(default_factory=list)

    @property
    def last_position(self) -> int:
        return max([int(self.positions.max(initial=0)), *map(_position, self.rejects)])

    def after(self, position: int) -> "Block":
        block = self.take(np.flatnonzero(self.positions > position))
        block.rejects = [reject for reject in self.rejects if _position(reject) > position]
        return block

    def take(self, rows: NDArray[np.intp]) -> "Block":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Block(columns, self.positions[rows], lambda row: self.record(int(rows[row])))


def _position(reject: Reject) -> int:
    return int(reject.source.rpartition(":")[2])


class Table(ABC):
    """An open file. `columns` is empty if it holds nothing at all."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.origin = Origin(str(path))
        self.columns: list[str] = []

    @abstractmethod
    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        """Read the `wanted` columns from the start. The first is the one that varies most."""

    @abstractmethod
    def describe(self) -> str:
        """Say what the file was read as."""

    def bytes_read(self) -> int:
        return 0

    def find_more_columns(self) -> bool:
        """Look through all records for columns that the first ones lack."""
        return False


def texts(column: pa.Array) -> pa.Array:
    """Return a column of any type as text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        return pa.array([number_text(value) for value in column.to_pylist()], pa.string())
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([v and readable(v) for v in column.to_pylist()], pa.string())


def trimmed(column: pa.Array) -> pa.Array:
    """Return a column as text without the space around it. A null is empty text."""
    values = filled(texts(column), "")
    # Fixed-width exports pad with zero bytes.
    return values if is_bare(values) else pc.utf8_trim(pc.utf8_rtrim(values, "\0"), _SPACES)


def is_bare(values: pa.Array) -> bool:
    """Tell whether texts are all printable ASCII, with no space."""
    _, data = buffers(values)
    return not len(data) or bool(ord(" ") < data.min() <= data.max() <= ord("~"))


def encoded(column: pa.Array) -> tuple[NDArray[np.int32], pa.Array]:
    """Return each cell as an index into the column's trimmed values. A null is empty text."""
    if pa.types.is_dictionary(column.type) and len(column.dictionary) > len(column):
        column = column.dictionary_decode()
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    values, indexes = trimmed(column.dictionary), column.indices.cast(pa.int32())
    if indexes.null_count:
        indexes, values = indexes.fill_null(len(values)), pa.concat_arrays([values, pa.array([""])])
    return indexes.to_numpy(), values


def coded(column: pa.Array) -> tuple[NDArray[np.int32], list[str]]:
    indexes, values = encoded(column)
    return indexes, strings(values)


def number_text(value: float | None) -> str | None:
    """Write a number as it was typed: 7 rather than 7.0, and with no exponent."""
    if value is None or not math.isfinite(value):
        return None
    return str(int(value)) if value.is_integer() else f"{Decimal(repr(value)):f}"
