"""From a backtest's settings to its summary, for the command and for Python alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from oncewatch.job.plan import load_plan
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import meter
from oncewatch.job.workbench.backtest.comparing import compare
from oncewatch.job.workbench.backtest.engine import Backtest
from oncewatch.job.workbench.backtest.figures import (
    Incident,
    figures_of,
    incidents_of,
    page_figures,
    rule_figures,
)
from oncewatch.job.workbench.replaying import Replayed
from oncewatch.operators.records import iso
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule
from oncewatch.rules.names import did_you_mean, fold
from oncewatch.rules.parsing.loader import load_rules, load_varied

_VARIED_KEYS = (
    "within", "at_least", "more_than", "over", "for", "keep_for", "wait", "count", "per",
    "severity", "node",
)  # fmt: skip


RuleSource = str | list[Rule]
"""Rules, or what `load_rules` takes."""


class Variation(NamedTuple):
    """One key of one rule, and the values to try for it."""

    rule: str
    key: str
    values: list[str]

    @classmethod
    def parse(cls, text: str, rules: Sequence[Rule]) -> "Variation":
        target, _, values = text.rpartition("=")
        name, _, key = target.strip().rpartition(".")
        by_name, listed = {fold(rule.name): rule for rule in rules}, values.split(",")
        name = name if fold(name) in by_name else name.removesuffix(".incident")
        if not (name and all(map(str.strip, listed))):
            raise UsageError(f"--vary: {text!r} is not of the form RULE.KEY=VALUE,VALUE")
        if (rule := by_name.get(fold(name))) is None:
            hint = did_you_mean(name, (rule.name for rule in rules))
            raise UsageError(f"--vary: there is no rule {name!r}{hint}")
        if key not in _VARIED_KEYS:
            hint = did_you_mean(key, _VARIED_KEYS) or f"; use {', '.join(_VARIED_KEYS)}"
            raise UsageError(f"--vary: {key!r} cannot be varied{hint}")
        if key != "within" and not rule.incident:
            raise UsageError(f"--vary: rule {rule.name!r} has no 'incident', and so no {key!r}")
        return cls(rule.name, key, [value.strip() for value in listed])

    def rules_with(self, source: RuleSource, value: str) -> list[Rule]:
        if not isinstance(source, str):
            raise UsageError("vary needs the rules as a path or as dicts, and not as Rules")
        try:
            return load_varied(source, self.rule, self.key, value)
        except UsageError as error:
            raise UsageError(f"--vary with {value!r}: {error}") from None


def run_backtest(
    settings: Settings,
    source: RuleSource,
    against: RuleSource | None,
    vary: Sequence[str],
    keeps: bool = False,
) -> tuple[Backtest, dict[str, Any]]:
    """Return the backtest, whose first result is of the rules as they are, and its summary."""
    rules = _loaded(source)
    variations = [Variation.parse(text, rules) for text in vary]
    trials = [(own, value) for own in variations for value in own.values]
    others = [own.rules_with(source, value) for own, value in trials]
    others += [_loaded(against)] if against else []
    tables = load_plan(settings, [*rules, *(r for own in others for r in own if r not in rules)])
    plans = [replace(tables, rules=own) for own in (rules, *others)]
    with meter() as progress:
        backtest = Backtest(settings, plans, progress, keeps)

    intake, (result, *tried) = backtest.intake, backtest.results
    assert intake.first is not None and intake.last is not None
    incidents = incidents_of(result)
    summary: dict[str, Any] = {
        "first_event": iso(intake.first),
        "last_event": iso(intake.last),
        "records": intake.account(),
        "total": page_figures(incidents, intake),
        "rules": figures_of(backtest, result),
    }
    if against:
        before = incidents_of(tried.pop())
        summary["against"] = {"total": page_figures(before, intake)} | compare(before, incidents)
    if trials:
        summary["vary"] = [
            _trial(backtest, own, *trial, incidents)
            for trial, own in zip(trials, tried, strict=True)
        ]
    warnings = [*plans[0].warnings(), *backtest.reader.warnings(), *intake.warnings(rules)]
    return backtest, summary | {"warnings": warnings}


def _loaded(source: RuleSource) -> list[Rule]:
    return load_rules(source) if isinstance(source, str) else source


def _trial(
    backtest: Backtest,
    result: Replayed,
    variation: Variation,
    value: str,
    before: Sequence[Incident],
) -> dict[str, Any]:
    (rule,) = (own for own in result.plan.rules if own.name == variation.rule)
    incidents = incidents_of(result)
    figures = rule_figures(backtest, result, rule, [i for i in incidents if i.rule == rule.name])
    changes = compare(before, incidents)
    counts = {kind: len(changes[kind]) for kind in ("gained", "lost", "moved")}
    return {"rule": figures.pop("name"), "key": variation.key, "value": value} | figures | counts
