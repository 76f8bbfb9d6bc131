"""All that a job's operators are told: the rules, the inventory and the planned work."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from oncewatch.rules.causes import entries, on_topology
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import KeyColumns, Rule
from oncewatch.rules.names import did_you_mean, fold, quoted
from oncewatch.rules.network.inventory import Inventory
from oncewatch.rules.network.maintenance import Maintenance
from oncewatch.rules.network.schedule import Schedule
from oncewatch.rules.network.topology import Topology
from oncewatch.rules.selectors import Where
from oncewatch.rules.templates import inventory_columns


@dataclass(frozen=True)
class Rulebook:
    """The rules, with the tables that they are applied with."""

    rules: Sequence[Rule] = ()
    inventory: Inventory | None = None
    maintenance: Maintenance | None = None
    topology: Topology | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The schedules are worked out again where they are needed."""
        return type(self), (self.rules, self.inventory, self.maintenance, self.topology)

    @cached_property
    def has_pages(self) -> bool:
        """Whether any rule has `caused_by` or `wait`, so that there is a `pages` stream."""
        return any(rule.waits for rule in self.rules)

    def schedule(self, rule: Rule) -> Schedule | None:
        if (incident := rule.incident) is None:
            return None
        return self.schedule_for(rule.name, *rule.grouping, incident.share)

    def schedule_for(
        self, rule: str, level: KeyColumns, wider: KeyColumns, of: Where, is_share: bool
    ) -> Schedule | None:
        """Return a rule's schedule. Rules share one if their levels and rows are the same."""
        if self.maintenance is None:
            return None
        name = fold(rule) if fold(rule) in self.maintenance.rules else ""
        way = level, wider, of, is_share
        if (name, way) not in self._schedules:
            rows = [row for row in self.maintenance.rows if row.rule in ("", name)]
            self._schedules[name, way] = Schedule(rows, level, wider, is_share, self.inventory, of)
        return self._schedules[name, way]

    @cached_property
    def _schedules(self) -> dict[object, Schedule]:
        return {}


def check_tables(book: Rulebook, is_whole: bool = True) -> None:
    """Raise a UsageError unless causes and labels have the topology and the columns they need.

    Unless the rulebook `is_whole`, a table that it lacks may be given later.
    """
    by_name, inventory = {fold(rule.name): rule for rule in book.rules}, book.inventory
    if (placed := on_topology(book.rules)) and book.topology is None and is_whole:
        names = quoted(rule.name for rule in placed[:5])
        raise UsageError(
            f"'via: topology' needs a topology; give one with --topology (for {names})"
        )
    needs = [(rule, rule.incident.node, "'node'") for rule in placed if rule.incident]
    for rule, entry in entries(book.rules):
        both = rule, *(by_name[name] for name in entry.rules if name in by_name)
        needs += [(own, column, "'same'") for own in both for column in entry.same or ()]
    for rule in book.rules:
        named = inventory_columns(rule.incident) if rule.incident else ()
        needs += [(rule, column, "a label or an annotation") for column in named]
    for rule, column, key in needs if inventory or is_whole else ():
        group = rule.incident.key_columns if rule.incident else ()
        if column not in group and not (inventory and inventory.supplies(group, column)):
            known = [*group, *(inventory.columns if inventory else ())]
            raise UsageError(
                f"{key} needs one {column!r} for each incident of rule {rule.name!r}; put it in "
                f"'per', or give an inventory with it{did_you_mean(column, {*known} - {column})}"
            )
