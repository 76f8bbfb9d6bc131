"""`oncewatch explain`: what is asked, and which parts of the answer it needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from oncewatch.job.plan import Plan, check_maps, load_plan
from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.reading.maintenance import load_maintenance
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import meter, say
from oncewatch.job.workbench import explain
from oncewatch.job.workbench.backtest.engine import Backtest
from oncewatch.job.workbench.groups import explain_incidents, incidents_at
from oncewatch.operators.records import IncidentRecord
from oncewatch.rules.causes import on_topology, without_causes
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule
from oncewatch.rules.parsing.loader import load_rules


class Question(NamedTuple):
    """The command's own flags."""

    rule: str | None
    location: Sequence[str]
    incident: str | None
    since: str | None
    until: str | None


def answer(settings: Settings, question: Question) -> None:
    rules, clock = load_rules(settings.rules), explain.clock_of(settings)
    period = explain.choose_period(question.since, question.until, settings.reading)
    if question.incident:
        if question.rule or question.location:
            raise UsageError("give either --incident, or --rule and --location")
        plan = load_plan(settings, rules)
        records, last = _incidents(settings, plan)
        explain_incidents(plan, records, [question.incident], last, clock)
        return
    rule = explain.choose_rule(rules, question.rule)
    place = explain.choose_location(rule, question.location)
    is_group, has_pages = explain.is_group(rule, place), any(own.waits for own in rules)
    if not is_group:
        _explain_location(settings, rules, rule, place, period)
    if on_topology(rules) and not settings.topology and not is_group:
        say("To see why its incidents paged or did not, give --topology.")
    elif is_group or (has_pages and rule.incident):
        plan = load_plan(settings, rules)
        records, last = _incidents(settings, plan)
        explain_incidents(
            plan, records, incidents_at(records, rule, place, plan, period), last, clock
        )


def _explain_location(
    settings: Settings, rules: list[Rule], rule: Rule, place: dict[str, str], period: range
) -> None:
    # Only maintenance asks which group a location is in.
    rule = rule if settings.maintenance else explain.without_groups(rule)
    inventory = load_inventory(settings.inventory, rules, settings.reading, check=False)
    maintenance = load_maintenance(settings.maintenance, rules, inventory, settings.reading)
    check_maps(settings, whole := Plan(rules, inventory, maintenance))
    explain.explain(settings, Plan([rule], inventory), place, period, whole.schedule(rule))


def _incidents(settings: Settings, plan: Plan) -> tuple[list[IncidentRecord], int]:
    """Return a replay's incident records, and the time of its last event."""
    with meter() as progress:
        done = Backtest(
            settings, [replace(plan, rules=list(map(without_causes, plan.rules)))], progress
        )
    assert done.intake.last is not None
    return done.results[0].incidents, done.intake.last
