"""Whether the rules' `caused_by` fit together."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from oncewatch.rules.model import CausedBy, Rule
from oncewatch.rules.names import did_you_mean, fold


def entries(rules: Iterable[Rule]) -> Iterator[tuple[Rule, CausedBy]]:
    return ((rule, own) for rule in rules if rule.incident for own in rule.incident.caused_by)


def on_topology(rules: Sequence[Rule]) -> list[Rule]:
    """Return the rules whose incidents need a node: as symptoms, or as causes."""
    pairs = [(rule, entry) for rule, entry in entries(rules) if entry.same is None]
    names = {name for rule, entry in pairs for name in (fold(rule.name), *entry.rules)}
    return [rule for rule in rules if fold(rule.name) in names]


def mistakes_in_causes(rules: Sequence[Rule]) -> Iterator[tuple[Rule, str]]:
    """Yield each rule that names a cause which cannot be one, with the reason."""
    by_name = {fold(rule.name): rule for rule in rules}
    for rule, entry in entries(rules):
        for name in entry.rules:
            if name not in by_name:
                hint = did_you_mean(name, (own.name for own in rules))
                yield rule, f"'caused_by' names {name!r}, and there is no such rule{hint}"
            elif not by_name[name].incident:
                yield rule, f"'caused_by' names {name!r}, which has no 'incident'"
            elif entry.same is not None and (way := _way_back(name, fold(rule.name), by_name)):
                circle = " <- ".join(by_name[own].name for own in (fold(rule.name), *way))
                yield rule, f"only 'via: topology' may make a circle of causes: {circle}"
    for rule in on_topology(rules):
        if rule.incident and not rule.incident.node:
            yield rule, "'via: topology' needs one column in 'per', or else 'node' to name one"


def _way_back(start: str, goal: str, rules: Mapping[str, Rule]) -> list[str]:
    """Return the rules that lead from `start` through their causes to `goal`, if any do."""
    ways, queue = {start: [start]}, deque([start])
    while queue and goal not in ways:
        name = queue.popleft()
        for _, entry in entries([rules[name]]):
            for cause in (own for own in entry.rules if own in rules and own not in ways):
                ways[cause] = [*ways[name], cause]
                queue.append(cause)
    return ways.get(goal, [])


def without_causes(rule: Rule) -> Rule:
    """Return the rule with the same incidents, each of which pages as it opens."""
    return replace(
        rule, incident=rule.incident and replace(rule.incident, caused_by=(), wait_ms=None)
    )
