"""The columns that a table gains: its file's name, and the named groups of `--extract`."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.formats.cells import texts
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.formats.text import readable
from oncewatch.job.reading.options import MAX_PATTERN_CHARS, Pairs
from oncewatch.rules.fitting import checked_pattern
from oncewatch.rules.names import fold

_TOKEN = re.compile(r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|\(\?<(?=\w)|\((?!\?)")
_SPLIT_ROWS = 10_000


def checked(pattern: str) -> str:
    """Raise a ValueError unless a flag may have this pattern."""
    if len(pattern) > MAX_PATTERN_CHARS:
        raise ValueError(
            f"the pattern is longer than the limit of {MAX_PATTERN_CHARS:,} characters"
        )
    return checked_pattern(_only_named(pattern))


def groups_of(pattern: str) -> list[str]:
    return [field.name for field in pc.extract_regex(pa.array([""]), pattern).type]


def _only_named(pattern: str) -> str:
    """Arrow refuses a group without a name, and knows only one way to name one."""
    return _TOKEN.sub(lambda m: {"(": "(?:", "(?<": "(?P<"}.get(m[0], m[0]), pattern)


class Extractor:
    """Adds the columns that the patterns of `--extract` find.

    `columns` are those that a table has, with the ones that it gains.

    In a table that `is_sparse`, a pattern may read a column that it does not seem to have.
    """

    def __init__(
        self, own: Sequence[str], extract: Pairs, file: str | None, is_sparse: bool = False
    ) -> None:
        self._own = {fold(name): name for name in own}
        self._file = None if file is None or "file" in self._own else readable(file)
        names = self._own | ({} if self._file is None else {"file": "file"})
        self._steps: list[tuple[str, str, dict[str, str]]] = []
        self.lacking: list[str] = []
        """The columns that patterns should read, and cannot."""
        by_position = {f"#{position}": name for position, name in enumerate(own, 1)}
        for column, pattern in extract:
            if not (source := names.get(fold(column)) or by_position.get(column)):
                self.lacking.append(source := column)
            groups = {group: names.setdefault(fold(group), group) for group in groups_of(pattern)}
            self._steps.append((source, pattern, groups))
        self.columns = list(names.values())
        self._gained = {name for key, name in names.items() if key not in self._own}
        self._is_sparse = is_sparse

    @staticmethod
    def names(extract: Pairs) -> list[str]:
        """Return the columns that patterns read or set."""
        return [name for column, pattern in extract for name in (column, *groups_of(pattern))]

    def needs(self, wanted: Sequence[str]) -> list[str]:
        """Return the columns to read from the table. The order of `wanted` is kept."""
        names = dict.fromkeys([*wanted, *(source for source, _, _ in self._steps)])
        if self._is_sparse:
            return [name for name in names if name != "file" or self._file is None]
        return [name for name in names if name not in self._gained]

    def apply(self, block: Block, wanted: Sequence[str], threads: int = 1) -> Block:
        """Add the columns to a block. A group that matches nothing leaves its column as it was."""
        columns, size = block.columns, len(block.positions)
        if self._file is not None and "file" in (*wanted, *(step[0] for step in self._steps)):
            columns["file"] = pa.DictionaryArray.from_arrays(np.zeros(size, np.int32), [self._file])
        for source, pattern, groups in self._steps:
            found = _extract(columns[source], pattern, threads)
            for values, name in zip(found, groups.values(), strict=True):
                if name in columns:
                    is_set = pc.greater(pc.binary_length(values), 0).fill_null(False)
                    if is_set.false_count:
                        values = pc.if_else(is_set, values, texts(columns[name]))
                columns[name] = values
        return block


def _extract(column: pa.Array, pattern: str, threads: int) -> list[pa.Array]:
    """Return each group's column, with nulls where the pattern does not match."""
    if pa.types.is_dictionary(column.type) and len(column.dictionary) < len(column):
        return [
            found.take(column.indices) for found in _extract(column.dictionary, pattern, threads)
        ]
    column, extract = texts(column), partial(pc.extract_regex, pattern=pattern)
    if threads == 1 or len(column) < _SPLIT_ROWS:
        return list(extract(column).flatten())
    step = len(column) // threads + 1
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(extract, (column[at : at + step] for at in range(0, len(column), step)))
        return list(pa.concat_arrays(list(parts)).flatten())
