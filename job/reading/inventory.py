"""Reading the inventory."""

from collections.abc import Sequence
from pathlib import Path

from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.sidetable import read_side_table
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule, location_columns
from oncewatch.rules.names import fold, quoted
from oncewatch.rules.network.inventory import Inventory, check_inventory


def load_inventory(
    path: Path | None, rules: Sequence[Rule], options: ReadOptions, check: bool = True
) -> Inventory | None:
    """Read the inventory, if there is one, and `check` that it is enough for `rules`."""
    inventory = _read(path, location_columns(rules), options) if path else None
    if check:
        check_inventory(rules, inventory)
    return inventory


def _read(path: Path, levels: set[str], options: ReadOptions) -> Inventory:
    table = read_side_table(path, "inventory", options, lambda name: fold(name) in levels)
    if not len(table.lines.numbers):
        raise UsageError(f"the inventory {path} lists no locations")
    if levels and not levels & set(table.names):
        raise UsageError(
            f"the inventory {path} has none of the rules' columns ({quoted(sorted(levels))}); "
            f"it has {quoted(table.columns)}"
        )
    return Inventory(table.names, table.values, table.lines)
