"""Parquet files."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from oncewatch.job.reading.formats.cells import texts
from oncewatch.job.reading.formats.jsonrecords import flatten_table
from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.formats.table import Block, Table
from oncewatch.operators.records import to_json
from oncewatch.rules.errors import UsageError


class ParquetTable(Table):
    """A Parquet file."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        try:
            self._file = pq.ParquetFile(source.path, coerce_int96_timestamp_unit="ms")
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        fields = flatten_table(self._file.schema_arrow.empty_table())
        self.columns = [name for name, column in fields if not pa.types.is_nested(column.type)]
        self._rows_read = 0

    def describe(self) -> str:
        return "Parquet"

    def bytes_read(self) -> int:
        rows: int = self._file.metadata.num_rows
        return self.source.path.stat().st_size * self._rows_read // max(rows, 1)

    def blocks(self, wanted: Sequence[str]) -> Iterator[Block]:
        self._rows_read = first = 0
        try:
            size = self.block_rows
            for batch in self._file.iter_batches(size, columns=wanted, use_threads=False):
                columns = dict(flatten_table(pa.Table.from_batches([batch])))
                self._rows_read = first + len(batch)
                yield _block(columns, np.arange(first, first + len(batch)) + 1)
                first += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> UsageError:
        return UsageError(f"{self.source.name} is a damaged or incomplete Parquet file: {error}")


def _block(columns: dict[str, pa.Array], positions: NDArray[np.int64]) -> Block:
    def record(row: int) -> str:
        cells = {name: texts(column.slice(row, 1))[0].as_py() for name, column in columns.items()}
        return to_json(cells)

    return Block(columns, positions, record)
