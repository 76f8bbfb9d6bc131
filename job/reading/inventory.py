"""Reading the inventory."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.sidechecks import name_warnings, unused_rows
from oncewatch.job.reading.sidetable import read_side_table
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule, location_columns
from oncewatch.rules.names import did_you_mean, fold, quoted
from oncewatch.rules.network.inventory import Inventory, check_inventory


def load_inventory(
    path: Path | None, rules: Sequence[Rule], options: ReadOptions, check: bool = True
) -> Inventory | None:
    """Read the inventory, if there is one, and `check` that it is enough for `rules`."""
    inventory = _read(path, rules, options) if path else None
    if check:
        check_inventory(rules, inventory)
    return inventory


def _read(path: Path, rules: Sequence[Rule], options: ReadOptions) -> Inventory:
    levels = location_columns(rules)
    own = {fold(name): column for name, column in options.inventory_map}
    shared = {n: c for n, c in options.maps.items() if fold(c) not in map(fold, own.values())}
    options = replace(options, maps=shared | own)
    table = read_side_table(path, "inventory", options, lambda name: fold(name) in levels)
    for name, column in own.items():
        if fold(column) not in (columns := list(map(fold, table.columns))):
            raise UsageError(
                f"--inventory-map {name}={column}: the inventory {path} has no such column"
                + (did_you_mean(column, table.columns) or f"; it has {quoted(table.columns)}")
            )
        # A column that had the name is then known by its position.
        table.names[:] = [f"#{n}" if old == name else old for n, old in enumerate(table.names, 1)]
        table.names[columns.index(fold(column))] = name
    if not len(table.lines.numbers):
        raise UsageError(f"the inventory {path} lists no locations")
    if levels and not levels & set(table.names):
        raise UsageError(
            f"the inventory {path} has none of the rules' columns ({quoted(sorted(levels))}); "
            f"it has {quoted(table.columns)}. Name one with --inventory-map NAME=COLUMN."
        )
    inventory = Inventory(table.names, table.values, table.lines)
    for name, values in zip(table.names, table.values, strict=True):
        if name in levels:
            inventory.warnings += name_warnings(f"the inventory's column {name!r}", values)
    inventory.warnings += table.warnings
    shares = [dict(rule.incident.of) for rule in rules if rule.incident and rule.incident.share]
    if shares and (unused := unused_rows(table, set(table.names).intersection(*shares))):
        inventory.warnings.append(
            f"the inventory has {unused}, which count towards the totals of shares; to leave "
            "them out, give 'of' in the incident"
        )
    return inventory
