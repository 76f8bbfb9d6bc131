"""All that a job's operators are told: the rules, the inventory and the planned work."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from oncewatch.rules.inventory import Inventory
from oncewatch.rules.maintenance import Maintenance
from oncewatch.rules.model import Level, Rule
from oncewatch.rules.names import fold
from oncewatch.rules.schedule import Schedule


@dataclass(frozen=True)
class Rulebook:
    rules: Sequence[Rule] = ()
    inventory: Inventory | None = None
    maintenance: Maintenance | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The schedules are worked out again where they are needed."""
        return type(self), (self.rules, self.inventory, self.maintenance)

    def schedule(self, rule: Rule) -> Schedule | None:
        if (incident := rule.incident) is None:
            return None
        return self.schedule_for(rule.name, rule.level, incident.level, incident.share)

    def schedule_for(
        self, rule: str, level: Level, wider: Level, is_share: bool
    ) -> Schedule | None:
        """Rules that have the same levels, and no rows of their own, share one."""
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
