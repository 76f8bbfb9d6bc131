"""What a run counts: its rules and inventory, loaded and checked against its settings."""

from collections.abc import Iterator
from dataclasses import dataclass

from oncewatch.job.reading.events.columns import ROLES
from oncewatch.job.reading.events.places import Locator
from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.settings import Settings
from oncewatch.rules.errors import UsageError
from oncewatch.rules.inventory import Inventory, describe
from oncewatch.rules.loader import load_rules
from oncewatch.rules.model import Rule
from oncewatch.rules.names import did_you_mean, quoted


@dataclass(frozen=True)
class Plan:
    rules: list[Rule]
    inventory: Inventory | None

    def locator(self) -> Locator:
        return Locator(self.rules, self.inventory)

    def warnings(self) -> Iterator[str]:
        """Merged cells in a spreadsheet leave all but a group's first row without its name."""
        shares = {
            (r.level, r.incident.level) for r in self.rules if r.incident and r.incident.share
        }
        for level, wider in sorted(shares):
            if self.inventory and (orphans := self.inventory.orphans(level, wider)):
                yield (
                    f"the inventory gives no {quoted(wider)} for {len(orphans):,} locations, such "
                    f"as {describe(level, orphans[0])}, so they are left out of shares"
                )


def load_plan(settings: Settings, rules: list[Rule] | None = None) -> Plan:
    rules = rules or load_rules(settings.rules)
    plan = Plan(rules, load_inventory(settings.inventory, rules, settings.reading))
    check_maps(settings, plan)
    return plan


def check_maps(settings: Settings, plan: Plan) -> None:
    shares = [column for rule in plan.rules if rule.incident for column in rule.incident.level]
    locator = plan.locator()
    names = list(dict.fromkeys([*ROLES, *locator.columns, *locator.fields, *shares]))
    for name in settings.reading.maps:
        if name not in names:
            raise UsageError(
                f"--map {name}=...: nothing uses {name!r}{did_you_mean(name, names) or '.'} "
                f"The names to map are {quoted(names)}"
            )
