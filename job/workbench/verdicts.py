"""Running rule tests, and holding what came out against what was expected."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.columns import Layout
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.terminal import place_text, plain
from oncewatch.job.workbench.cases import Case, Expected, Suite
from oncewatch.job.workbench.simulate import Outcome, simulate
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import iso, milliseconds
from oncewatch.rules.causes import entries, on_topology, without_causes
from oncewatch.rules.durations import format_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.fitting import names_fit
from oncewatch.rules.model import Rule, columns_of
from oncewatch.rules.names import did_you_mean, fold, near_spellings
from oncewatch.rules.network.inventory import check_inventory
from oncewatch.rules.rulebook import check_tables
from oncewatch.rules.selectors import Cleared, as_selector, token

# No folded column has a capital letter, so these cannot collide with a location's.
_TIME, _ALARM, _CLEAR = "Time", "Alarm", "Clear"
_OFFSETS_BELOW_MS = 3650 * 86_400_000

Difference = tuple[str, str]
"""What was expected, and what came out."""


@dataclass(frozen=True)
class Verdict:
    """How a test case's result differs from what it expects."""

    case: Case
    differences: list[Difference]


def run_case(suite: Suite, case: Case) -> Verdict:
    try:
        outcome = _run(suite, case)
    except UsageError as error:
        raise UsageError(f"{suite.path}:{case.line}: case {case.name!r}: {error}") from None
    differences: list[Difference] = []
    if case.counts is not None:
        differences += _compare_counts(case.counts, outcome.frequencies)
    if case.incidents is not None:
        differences += _compare_records(case.incidents, outcome.incidents, "no incident")
    if case.pages is not None:
        differences += _compare_records(case.pages, outcome.paged, "no page")
    return Verdict(case, differences)


def likely_typos(suite: Suite) -> Iterator[str]:
    """Warn of misspelt alarms and columns, which would let a case that expects nothing pass."""
    used = columns_of(suite.rules)
    for case in suite.cases:
        known = used.union(case.inventory.columns if case.inventory else ())
        others = {c: event.line for event in case.events for c in event.location if c not in known}
        for column, line in others.items():
            if hint := did_you_mean(column, known):
                yield f"{suite.path}:{line}: no rule uses {column!r}{hint}"
    selectors = [as_selector(step) for rule in suite.rules for step in rule.named.values()]
    named = {token(alarm): str(alarm) for selector in selectors for alarm in selector.alarms}
    lines = {event.alarm: event.line for case in suite.cases for event in case.events}
    are_named = names_fit([s for s in selectors if s.alarms or s.globs], list(lines)).any(axis=0)
    for (alarm, line), is_named in zip(lines.items(), are_named, strict=True):
        if isinstance(alarm, str) and not is_named:
            for near in near_spellings(alarm, named.values(), limit=1):
                yield f"{suite.path}:{line}: no rule names {alarm!r}; did you mean {near!r}?"


def write_junit(path: Path, results: Mapping[Path, Sequence[Verdict]]) -> None:
    root = ElementTree.Element("testsuites")
    for source, verdicts in results.items():
        name, failures = plain(source).plain, sum(bool(v.differences) for v in verdicts)
        totals = {"name": name, "tests": str(len(verdicts)), "failures": str(failures)}
        suite = ElementTree.SubElement(root, "testsuite", totals)
        for verdict in verdicts:
            labels = {"classname": name, "name": plain(verdict.case.name).plain}
            case = ElementTree.SubElement(suite, "testcase", labels)
            if lines := [plain(f"expected {e}, got {a}").plain for e, a in verdict.differences]:
                ElementTree.SubElement(case, "failure", message=lines[0]).text = "\n".join(lines)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _run(suite: Suite, case: Case) -> Outcome:
    """Only rules that could match ask for columns or an inventory, so that a case stays short."""
    present = list({event.alarm for event in case.events})
    rules = [
        _as_needed(rule, case)
        for rule in suite.rules
        if names_fit(list(map(as_selector, rule.episode.sequence)), present).any(axis=1).all()
    ]
    if not rules:
        return Outcome()
    matching = Plan(rules, case.inventory)
    if case.maintenance:
        # Planned work on a cause covers its symptoms, even if the case has no alarm of that cause.
        causes = {name for _, entry in entries(rules) for name in entry.rules}
        causes -= {fold(rule.name) for rule in rules}
        rules = [*rules, *(_as_needed(r, case) for r in suite.rules if fold(r.name) in causes)]
    check_inventory(rules, case.inventory)
    plan = Plan(rules, case.inventory, case.maintenance, case.topology)
    if on_topology(rules) and not case.topology:
        raise UsageError("'via: topology' needs a 'topology'")
    check_tables(plan)
    block = _as_block(case)
    columns = [column for column in block.columns if column not in (_TIME, _ALARM, _CLEAR)]
    fields = {"alarm": _ALARM} | {column: column for column in columns}
    locator = plan.locator()
    if missing := matching.locator().missing(fields):
        raise UsageError(f"neither the events nor the inventory give {missing[0]!r}")
    places = {name: column for name, column in fields.items() if name in locator.columns}
    layout = Layout((_TIME,), _ALARM, None, places, ((_CLEAR, "true"),), (), fields)
    times = TimeReader(ReadOptions(time_unit="ms"))
    decoded = Decoder(locator).decode(block, Origin("line"), layout, times)
    for reject in decoded.rejects:
        raise UsageError(f"the event on {reject.source.replace(':', ' ')}: {reject.detail}")
    return simulate(plan, decoded.batch, case.until)


def _as_needed(rule: Rule, case: Case) -> Rule:
    """Return the rule without what the case does not check."""
    rule = replace(
        rule, incident=rule.incident and replace(rule.incident, labels=(), annotations=())
    )
    if case.pages is not None:
        return rule
    return replace(rule, incident=None) if case.incidents is None else without_causes(rule)


def _as_block(case: Case) -> Block:
    times, alarms, locations, lines = zip(*case.events, strict=True)
    columns = {
        _TIME: pa.array(times, pa.int64()),
        _ALARM: pa.array([a.alarm if isinstance(a, Cleared) else a for a in alarms]),
        _CLEAR: pa.array([isinstance(alarm, Cleared) for alarm in alarms]),
    }
    for column in set().union(*locations):
        columns[column] = pa.array([location.get(column, "") for location in locations])
    return Block(columns, np.array(lines), lambda _: "")


def _folded(place: Mapping[str, str]) -> dict[str, str]:
    return {fold(column): value for column, value in place.items()}


def _compare_counts(counts: list[Expected], updates: list[dict[str, Any]]) -> Iterator[Difference]:
    """Only the listed counts are checked. An empty list expects no occurrence of any rule."""
    for rule, count in () if counts else Counter(update["rule"] for update in updates).items():
        yield "no occurrence", _describe({"rule": rule, "count": count})
    for expected in counts:
        places = [_folded(u["location"]) for u in updates if u["rule"] == expected["rule"]]
        count = places.count(expected["location"]) if "location" in expected else len(places)
        if count != expected["count"]:
            yield _describe(expected), _describe(expected | {"count": count})


def _compare_records(
    expected: list[Expected], records: Sequence[Any], none: str
) -> list[Difference]:
    """Pair the two lists off, so that a loose expectation never takes a stricter one's record."""
    actual = [r | {"group": _folded(r["group"]), "time": milliseconds(r["time"])} for r in records]
    taken: dict[int, Expected] = {}

    def pair(wanted: Expected, tried: set[int]) -> bool:
        for index, record in sorted(enumerate(actual), key=lambda item: item[0] in taken):
            if index not in tried and all(record[key] == wanted[key] for key in wanted):
                tried.add(index)
                if index not in taken or pair(taken[index], tried):
                    taken[index] = wanted
                    return True
        return False

    unmet = [_describe(wanted) for wanted in expected if not pair(wanted, set())]
    extra = [_describe(record) for index, record in enumerate(actual) if index not in taken]
    return list(zip_longest(unmet, extra, fillvalue=none))


def _describe(fields: Expected) -> str:
    text = f"{fields['rule']} {fields.get('status', '')}".strip()
    if place := fields.get("location") or fields.get("group"):
        text += f" in {place_text(place)}"
    if (time := fields.get("time")) is not None:
        text += f" at {format_duration(time) if 0 <= time < _OFFSETS_BELOW_MS else iso(time)}"
    for key in ("count", "value", "total"):
        text += f", {key} {fields[key]:,}" if fields.get(key) is not None else ""
    return text
