"""All that a job's operators are told: the rules, the inventory and the planned work."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from oncewatch.rules.model import KeyColumns, Rule
from oncewatch.rules.names import fold
from oncewatch.rules.network.inventory import Inventory
from oncewatch.rules.network.maintenance import Maintenance
from oncewatch.rules.network.schedule import Schedule


@dataclass(frozen=True)
class Rulebook:
    """The rules, with the tables that they are applied with."""

    rules: Sequence[Rule] = ()
    inventory: Inventory | None = None
    maintenance: Maintenance | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The schedules are worked out again where they are needed."""
        return type(self), (self.rules, self.inventory, self.maintenance)

    def schedule(self, rule: Rule) -> Schedule | None:
        if (incident := rule.incident) is None:
            return None
        return self.schedule_for(rule.name, rule.key_columns, incident.key_columns, incident.share)

    def schedule_for(
        self, rule: str, level: KeyColumns, wider: KeyColumns, is_share: bool
    ) -> Schedule | None:
        """Return a rule's schedule. Rules share one if their levels and rows are the same."""
        if self.maintenance is None:
            return None
        name = fold(rule) if fold(rule) in self.maintenance.rules else ""
        way = level, wider, is_share
        if (name, way) not in self._schedules:
            rows = [row for row in self.maintenance.rows if row.rule in ("", name)]
            self._schedules[name, way] = Schedule(rows, *way, self.inventory)
        return self._schedules[name, way]

    @cached_property
    def _schedules(self) -> dict[object, Schedule]:
        return {}
