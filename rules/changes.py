"""What a job keeps of each rule when its rules change."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from oncewatch.rules.model import Rule
from oncewatch.rules.wording import describe_episode

Outline = dict[str, Any]
"""A rule as JSON: enough to show it, and to hold another against it. The manifest of a state
folder gives only `name` and `matching`."""


class Effect(NamedTuple):
    """What a change of the rule file does to one rule."""

    rule: str
    change: str
    outcome: str

    def __str__(self) -> str:
        return f"rule {self.rule!r} {self.change}: {self.outcome}"


UNCHANGED = "is unchanged"


def outline_of(rule: Rule) -> Outline:
    incident = rule.incident
    return {
        "name": rule.name,
        "version": rule.version,
        "matching": replace(rule, generation=0).state_id,
        "sequence": [str(step) for step in rule.episode.sequence],
        "description": describe_episode(rule),
        "per": incident and list(incident.key_columns),
        "until": bool(rule.until),
        "condition": incident and incident.condition,
        "paging": repr((incident.caused_by, incident.wait_ms, incident.node))
        if incident and rule.waits
        else "",
    }


def effects(before: Sequence[Outline], rules: Sequence[Rule]) -> Iterator[Effect]:
    left = {old["name"]: old for old in before}
    for new in map(outline_of, rules):
        yield Effect(new["name"], *_effect(left.pop(new["name"], None), new))
    for name in left:
        yield Effect(name, "is gone", "its open incidents are resolved")


def _effect(old: Outline | None, new: Outline) -> tuple[str, str]:
    kept = "it keeps its counts, partial matches and deadlines"
    if old is None:
        return "is new", "it counts from here on"
    if old["matching"] != new["matching"]:
        return "matches differently now", "it starts afresh, and its open incidents are resolved"
    if old.get("version", new["version"]) == new["version"]:
        if old.get("paging", "" if "version" in old else new["paging"]) != new["paging"]:
            return "pages differently now", "it keeps everything, and what has paged goes on firing"
        return UNCHANGED, "it keeps everything"
    if old["per"] is None:
        return "has an incident now", f"{kept}, and judges new occurrences only"
    if old["per"] != new["per"] or (new["until"] and not old["until"]):
        what = "a new 'per'" if old["per"] != new["per"] else "its first 'until'"
        what = "no incident now" if new["per"] is None else what
        return f"has {what}", f"{kept}, and its open incidents are resolved"
    return "has another 'incident'", f"{kept}, and its open incidents are tested again"
