"""Reading the inventory, through the same containers as the alarms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.formats.cells import trimmed
from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.opening import open_tables
from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.formats.table import Table
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules.errors import UsageError
from oncewatch.rules.inventory import Inventory, Lines, check_inventory
from oncewatch.rules.model import Rule
from oncewatch.rules.names import fold, quoted


def load_inventory(
    path: Path | None, rules: Sequence[Rule], options: ReadOptions, check: bool = True
) -> Inventory | None:
    """Read the inventory, if there is one, and `check` that it is enough for `rules`."""
    inventory = _read(path, rules, options) if path else None
    if check:
        check_inventory(rules, inventory)
    return inventory


def _read(path: Path, rules: Sequence[Rule], options: ReadOptions) -> Inventory:
    levels = {
        c for rule in rules for c in (*rule.level, *(rule.incident.level if rule.incident else ()))
    }
    # A column may carry the name that the alarms give it.
    renamed = {fold(column): name for name, column in options.maps.items()}
    with _opened(
        path, options, lambda name: fold(name) in levels or fold(name) in renamed
    ) as table:
        return _of_table(table, levels, renamed)


def _of_table(table: Table, levels: set[str], renamed: dict[str, str]) -> Inventory:
    path = table.source.name
    table.find_more_columns()
    parts, positions = [], []
    for block in table.blocks(table.columns) if table.columns else ():
        # A footer or a note is one cell. Anything wider may be a location, and totals need it.
        for reject in block.rejects:
            if reject.reason != "bad-record" or not reject.detail.endswith("found 1"):
                raise UsageError(f"cannot read the inventory at {reject.source}: {reject.detail}")
        if len(block.positions):
            parts.append([trimmed(block.columns[name]) for name in table.columns])
            positions.append(block.positions)
    if not parts:
        raise UsageError(f"the inventory {path} lists no locations")

    own = [fold(column) for column in table.columns]
    names = [renamed[c] if c in renamed and renamed[c] not in own else c for c in own]
    if levels and not levels & set(names):
        raise UsageError(
            f"the inventory {path} has none of the rules' columns ({quoted(sorted(levels))}); "
            f"it has {quoted(table.columns)}"
        )
    values = [pa.concat_arrays(list(column)) for column in zip(*parts, strict=True)]
    lines: Any = np.concatenate(positions)
    if (np.diff(lines) == 1).all():
        lines = range(lines[0], lines[-1] + 1)
    return Inventory(names, values, Lines(f"{table.origin.name}:", lines))


@contextmanager
def _opened(path: Path, options: ReadOptions, is_known: IsKnown) -> Iterator[Table]:
    """`--encoding` and `--sheet` are about the alarms, and apply here only if nothing else does."""
    try:
        table = next(tables := open_tables(Source.of(path), ReadOptions(), is_known), None)
    except UsageError:
        if not (options.encoding or options.sheet):
            raise
        own = ReadOptions(encoding=options.encoding, sheet=options.sheet)
        table = next(tables := open_tables(Source.of(path), own, is_known), None)
    if table is None:
        raise UsageError(f"the inventory {path} lists no locations")
    yield table
    if other := next(tables, None):
        names = quoted([table.origin.name, other.origin.name])
        raise UsageError(f"an inventory is one table, but there are {names}")
