"""What a run counts: its rulebook, loaded and checked against its settings."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from operator import contains

from oncewatch.job.reading.events.columns import ROLES
from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.reading.maintenance import load_maintenance
from oncewatch.job.reading.topology import load_topology
from oncewatch.job.settings import Settings
from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.causes import on_topology
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule
from oncewatch.rules.names import did_you_mean, quoted
from oncewatch.rules.network.inventory import conflicts, describe
from oncewatch.rules.network.maintenance import Maintenance, Work
from oncewatch.rules.parsing.loader import load_rules
from oncewatch.rules.rulebook import Rulebook, check_tables
from oncewatch.rules.selectors import as_selector


class Plan(Rulebook):
    """A rulebook as a command has loaded it, which can also warn about its tables."""

    def locator(self) -> Locator:
        return Locator(self.rules, self.inventory)

    def warnings(self) -> Iterator[str]:
        yield from self._about_inventory()
        for table in (self.inventory, self.topology):
            yield from table.warnings if table else ()
        if self.topology and not on_topology(self.rules):
            yield "no rule has 'via: topology', so the topology is not used"
        elif self.topology and (nodes := self.topology.unreached):
            listed = quoted(nodes[:10]) + ", ..." * (len(nodes) > 10)
            yield (
                f"no core reaches {len(nodes):,} of the topology's nodes, which are never cut "
                f"off: {listed}"
            )
        if self.maintenance:
            yield from self.maintenance.warnings
            yield from self._about_values(self.maintenance)
            yield from self._about_combinations(self.maintenance)
            yield from self._about_columns()

    def _about_values(self, maintenance: Maintenance) -> Iterator[str]:
        columns = sorted({column for row in maintenance.rows for column in row.place})
        for column, values in self.inventory.table(columns).items() if self.inventory else ():
            listed = {"", *values}
            if rows := [r for r in maintenance.rows if r.place.get(column, "") not in listed]:
                more = f", and {len(rows) - 1:,} more rows are like it" if rows[1:] else ""
                value = rows[0].place[column]
                yield f"{rows[0].source}: the inventory has no {column} {value!r}{more}"

    def _about_combinations(self, maintenance: Maintenance) -> Iterator[str]:
        """Name a row whose values the inventory has, but never together."""
        by_level = defaultdict[tuple[str, ...], list[Work]](list)
        for row in maintenance.rows:
            by_level[tuple(row.place)].append(row)
        for level, rows in by_level.items():
            if len(level) < 2 or not (self.inventory and self.inventory.has(level)):
                continue
            table = self.inventory.table(level)
            columns = [table[column] for column in level]
            listed, each = set(zip(*columns, strict=True)), list(map(set, columns))
            places = ((row.source, tuple(row.place.values())) for row in rows)
            strays = (p for p in places if p[1] not in listed and all(map(contains, each, p[1])))
            for source, values in islice(strays, 3):
                yield f"{source}: the inventory has no location with {describe(level, values)}"

    def _about_columns(self) -> Iterator[str]:
        """A row for a finer level than a rule's is not meant to cover it."""
        inventory, names = self.inventory, defaultdict[str, list[str]](list)
        for rule in self.rules:
            schedule = self.schedule(rule)
            for column in schedule.untold if schedule and rule.key_columns else ():
                is_finer = inventory is not None and inventory.supplies(
                    [column], rule.key_columns[-1]
                )
                names[column] += [] if is_finer else [rule.name]
        for column in filter(names.get, names):
            yield (
                f"maintenance by {column!r} covers nothing of {quoted(names[column][:5])}: "
                f"no inventory gives their locations one {column}"
            )

    def _about_inventory(self) -> Iterator[str]:
        """Merged cells in a spreadsheet leave all but a group's first row without its name."""
        yield from conflicts(self.rules, self.inventory) if self.inventory else ()
        shares = [rule for rule in self.rules if rule.incident and rule.incident.share]
        for rule in shares:
            yield from (f"rule {rule.name!r}: {text}" for text in self._about_total(rule))
        for level, wider, of in dict.fromkeys(rule.grouping for rule in shares):
            if self.inventory and (orphans := self.inventory.orphans(level, wider, of)):
                yield (
                    f"the inventory gives no {quoted(wider)} for {len(orphans):,} locations, such "
                    f"as {describe(level, orphans[0])}, so they are left out of shares"
                )

    def _about_total(self, rule: Rule) -> Iterator[str]:
        assert self.inventory is not None and rule.incident is not None
        steps = (as_selector(step) for step in rule.episode.sequence)
        tested = [c for step in steps for c, _ in step.where if c in self.inventory.columns]
        if rule.incident.of and not self.inventory.grouping(*rule.grouping).grouped:
            yield "no location of the inventory meets its 'of', so it can open no incident"
        for column in () if rule.incident.of else dict.fromkeys(tested):
            if column not in rule.incident.key_columns:
                yield (
                    f"its 'where' names {column!r}, but its share is of all locations; to leave "
                    f"the others out of the total, give 'of: {{{column}: ...}}'"
                )


def load_plan(settings: Settings, rules: list[Rule] | None = None, is_whole: bool = True) -> Plan:
    """Load and check the tables. Unless the plan `is_whole`, its causes may lack theirs."""
    rules = rules or load_rules(settings.rules)
    inventory = load_inventory(settings.inventory, rules, settings.reading)
    maintenance = load_maintenance(settings.maintenance, rules, inventory, settings.reading)
    topology = load_topology(settings.topology, settings.core, settings.reading)
    check_tables(plan := Plan(rules, inventory, maintenance, topology), is_whole)
    check_maps(settings, plan)
    return plan


def check_maps(settings: Settings, plan: Plan) -> None:
    shares = [
        column for rule in plan.rules if rule.incident for column in rule.incident.key_columns
    ]
    locator = plan.locator()
    names = list(dict.fromkeys([*ROLES, *locator.columns, *locator.fields, *shares]))
    for name in settings.reading.maps:
        if name not in names:
            raise UsageError(
                f"--map {name}=...: nothing uses {name!r}{did_you_mean(name, names) or '.'} "
                f"The names to map are {quoted(names)}"
            )
