"""Reading a table that goes with the alarms, whole and through the same containers."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.formats.cells import trimmed
from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.lists import NEXT_PAGE, OTHER_LISTS
from oncewatch.job.reading.formats.opening import open_tables
from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.formats.table import Table
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.arrays import Marks
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold, quoted
from oncewatch.rules.network.inventory import Lines

_TIMES = ("time", "cleared_at")
_COMMENTS = ("#", "//")


class SideTable(NamedTuple):
    """A table beside the alarms, such as the inventory, read whole.

    `names` are the `columns` folded, and as the rules call them. `notes` are the sources of the
    lines of one cell, which were passed over. Rows that are commented out are in neither.
    `warnings` say what else of the file may be missing.
    """

    columns: list[str]
    names: list[str]
    values: list[pa.Array]
    lines: Lines
    notes: list[str]
    titles: Sequence[str] = ()
    warnings: Sequence[str] = ()


def read_side_table(
    path: Path, what: str, options: ReadOptions, is_known: Callable[[str], bool]
) -> SideTable:
    """Read a table, which errors call `what`. A file without one gives no columns."""
    # A column may carry the name that the alarms give it.
    renamed = {fold(column): name for name, column in options.maps.items() if name not in _TIMES}
    with _opened(path, what, options, lambda n: is_known(n) or fold(n) in renamed) as table:
        return _whole(table, what, renamed) if table else SideTable([], [], [], Lines("", ()), [])


def _whole(table: Table, what: str, renamed: dict[str, str]) -> SideTable:
    table.find_more_columns()
    parts = [[pa.array([], pa.string()) for _ in table.columns]]
    positions, notes, remarks = [np.empty(0, np.int64)], [], Counter[str]()
    for block in table.blocks(table.columns) if table.columns else ():
        remarks += block.remarks
        # A footer or a note is one cell. Anything wider may be a row that is needed.
        for reject in block.rejects:
            if reject.record.lstrip().startswith(_COMMENTS):
                continue
            if reject.reason != "bad-record" or not reject.detail.endswith("found 1"):
                raise UsageError(f"cannot read the {what} at {reject.source}: {reject.detail}")
            notes.append(reject.source)
        if len(block.positions):
            parts.append([trimmed(block.columns[name]) for name in table.columns])
            positions.append(block.positions)
    own = [fold(column) for column in table.columns]
    names = [renamed[c] if c in renamed and renamed[c] not in own else c for c in own]
    values = [pa.concat_arrays(list(column)) for column in zip(*parts, strict=True)]
    lines: Any = np.concatenate(positions)
    if values and not table.is_sparse and (are_comments := _comments(values[0])).any():
        values, lines = (
            [own.filter(pa.array(~are_comments)) for own in values],
            lines[~are_comments],
        )
    if len(lines) and (np.diff(lines) == 1).all():
        lines = range(lines[0], lines[-1] + 1)
    source = f"{table.origin.name}:"
    warnings = [f"{source} {remarks[r]:,} {r}" for r in (NEXT_PAGE, OTHER_LISTS) if remarks[r]]
    return SideTable(
        table.columns, names, values, Lines(source, lines), notes, table.titles, warnings
    )


def _comments(firsts: pa.Array) -> Marks:
    """Mark the rows whose first cell begins with a comment's sign.

    `#12` is a number, and if all begin as `#A1` does, that is a part of their names.
    """
    marks = pc.or_(*(pc.starts_with(firsts, sign) for sign in _COMMENTS))
    if marks.true_count:
        values = r"^#\d+$" if marks.false_count or len(firsts) < 2 else r"^#[\w.-]+$"
        marks = pc.and_not(marks, pc.match_substring_regex(firsts, values))
    return np.asarray(marks.to_numpy(False))


@contextmanager
def _opened(
    path: Path, what: str, options: ReadOptions, is_known: IsKnown
) -> Iterator[Table | None]:
    """Open a side table. `--encoding` and `--sheet` apply only if nothing else works."""
    try:
        table = next(tables := open_tables(Source.of(path), ReadOptions(), is_known), None)
    except UsageError:
        if not (options.encoding or options.sheet):
            raise
        own = ReadOptions(encoding=options.encoding, sheet=options.sheet)
        table = next(tables := open_tables(Source.of(path), own, is_known), None)
    yield table
    if table and (other := next(tables, None)):
        names = quoted([table.origin.name, other.origin.name])
        raise UsageError(f"the {what} must be one table, but there are {names}")
