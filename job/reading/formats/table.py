"""What every container is read as: named columns, a block of records at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.events import Origin
from oncewatch.operators.records import Reject

BLOCK_ROWS = 200_000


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
