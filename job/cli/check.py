"""`oncewatch check`."""

from typing import Annotated

import typer

from oncewatch.job.cli import options
from oncewatch.job.cli.options import option
from oncewatch.job.terminal import say, show_table, warn
from oncewatch.rules.advice import warnings_for
from oncewatch.rules.changes import effects, outline_of
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import quoted
from oncewatch.rules.parsing.loader import load_rules
from oncewatch.rules.templates import inventory_columns


def check(
    context: typer.Context,
    file: Annotated[str, typer.Argument(help="A rule file, a folder of them, or a pack's name.")],
    against: Annotated[
        str | None, option("FILE", "Show what a change from these rules would keep and reset.")
    ] = None,
    state: Annotated[
        str | None, option("DIR", "The same, from the rules that this job has loaded.")
    ] = None,
    inventory: options.Inventory = None,
    maintenance: options.Maintenance = None,
    topology: options.Topology = None,
    core: options.Core = None,
    config: options.Config = None,
) -> None:
    """Check a rule file and its tables, and show what changing to it would keep and reset."""
    from oncewatch.job.settings import load_settings

    rules, settings = load_rules(file), load_settings(context.params)
    for rule in rules:
        for warning in warnings_for(rule):
            warn(f"rule {rule.name!r}: {warning}")
        if rule.incident and not settings.inventory and (own := inventory_columns(rule.incident)):
            warn(f"rule {rule.name!r}: its alert needs an inventory with {quoted(own)}")
    if settings.inventory or settings.maintenance or settings.topology or settings.core:
        from oncewatch.job.plan import load_plan
        from oncewatch.rules.network.inventory import conflicts

        plan = load_plan(settings, rules, is_whole=False)
        if plan.inventory and (found := conflicts(rules, plan.inventory)):
            raise UsageError("\n".join(found))
        for warning in plan.warnings():
            warn(warning)
    before = list(map(outline_of, load_rules(against))) if against else None
    if settings.state and not against:
        from oncewatch.job.status.files import StatusFiles

        before = StatusFiles(settings.state, settings.flink).rules()
        if before is None and state:
            raise UsageError(f"no job has run on {settings.state}")
    if before is not None:
        show_table("The change", ["rule", "", "so"], effects(before, rules))
    say(f"{file}: {len(rules)} {'rule' if len(rules) == 1 else 'rules'}, no errors")
