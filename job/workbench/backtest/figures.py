"""What a rule's author wants to know of a backtest, as the fields of `--json`."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from oncewatch.job.reading.intake import Intake
from oncewatch.job.workbench.backtest.engine import Backtest
from oncewatch.job.workbench.replaying import Replayed
from oncewatch.operators.arrays import Numbers, percentiles
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import iso, milliseconds
from oncewatch.rules.model import Rule

FLAP_MS = 15 * 60_000
"""An incident flaps if it opens within this long after the last one of its group has resolved."""

_DAY_MS, _HOUR_MS = 86_400_000, 3_600_000
_NOISIEST = 5

Figures = dict[str, Any]


class Incident(NamedTuple):
    """An incident's two records and its page, joined. What has not happened is FOREVER."""

    id: str
    rule: str
    group: tuple[tuple[str, str], ...]
    opened: int
    resolved: int
    paged: int


def incidents_of(result: Replayed) -> list[Incident]:
    """Return them in the order that they opened."""
    resolved = {r["id"]: r["time"] for r in result.incidents if r["status"] == "resolved"}
    paged = {r["id"]: r["time"] for r in result.pages if r["status"] == "paged"}
    return [
        Incident(
            *(r["id"], r["rule"], tuple(r["group"].items()), milliseconds(r["time"])),
            *(
                milliseconds(own[r["id"]]) if r["id"] in own else FOREVER
                for own in (resolved, paged)
            ),
        )
        for r in result.incidents
        if r["status"] == "opened"
    ]


def figures_of(backtest: Backtest, result: Replayed) -> list[Figures]:
    """Return the figures of each rule."""
    by_rule = defaultdict[str, list[Incident]](list)
    for incident in incidents_of(result):
        by_rule[incident.rule].append(incident)
    return [
        rule_figures(backtest, result, rule, by_rule[rule.name])
        | _detail(backtest, result.counted[rule.name], by_rule[rule.name])
        for rule in result.plan.rules
    ]


def rule_figures(
    backtest: Backtest, result: Replayed, rule: Rule, incidents: Sequence[Incident]
) -> Figures:
    state_id = result.counted[rule.name].state_id
    return {
        "name": rule.name,
        "occurrences": backtest.tally.totals[state_id],
        "exact": state_id not in backtest.tally.inexact,
    } | page_figures(incidents, backtest.intake)


def page_figures(incidents: Sequence[Incident], intake: Intake) -> Figures:
    assert intake.first is not None and intake.last is not None
    times = sorted(own.paged for own in incidents if own.paged < FOREVER)
    hours = [bisect_left(times, time + _HOUR_MS) - index for index, time in enumerate(times)]
    lengths = [own.resolved - own.opened for own in incidents if own.resolved < FOREVER]
    flaps, ended = 0, dict[object, int]()
    for own in incidents:
        flaps += own.opened - ended.get(own[1:3], -FOREVER) <= FLAP_MS
        ended[own[1:3]] = own.resolved
    worst = times and {"start": iso(times[hours.index(max(hours))]), "pages": max(hours)}
    days = (intake.last - intake.first) / _DAY_MS
    return {
        "incidents": len(incidents),
        "pages": len(times),
        "pages_a_day": round(len(times) / days, 2) if days else None,
        "worst_hour": worst or None,
        "duration_ms": _spread(np.array(lengths)),
        "still_open": len(incidents) - len(lengths),
        "flapping": flaps,
    }


def _detail(backtest: Backtest, rule: Rule, incidents: Sequence[Incident]) -> Figures:
    pages = Counter(own.group for own in incidents if own.paged < FOREVER)
    noisiest = sorted(pages.items(), key=lambda pair: (-pair[1], pair[0]))[:_NOISIEST]
    steps = zip(pairwise(rule.episode.sequence), backtest.followed(rule), strict=False)
    return {
        "noisiest_groups": [{"group": dict(group), "pages": size} for group, size in noisiest],
        "noisiest_locations": [
            {"location": location, "occurrences": size}
            for location, size in backtest.tally.busiest(rule, _NOISIEST)
        ],
        "steps": [
            {"step": str(step), "next": str(following), "events": own.events}
            | {"followed": len(own.gaps[0]), "after_ms": _spread(own.gaps[0])}
            for (step, following), own in steps
        ],
    }


def _spread(values: Numbers) -> dict[str, int] | None:
    return percentiles(values) if len(values) else None
