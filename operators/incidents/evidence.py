"""The steps of a live job's last occurrences, kept so that an open incident can show them."""

import json
from collections.abc import Sequence
from itertools import islice
from typing import Any

from oncewatch.operators.incidents.window import Window
from oncewatch.operators.records import spelled
from oncewatch.rules.model import Rule

KEPT = 20

GroupEvent = tuple[str, int, int, int, int, str]
"""A row of `OCCURRENCE`: its location; its `time`, `sent`, `arrival` and `stops`; its steps."""


def note(window: Window, events: Sequence[GroupEvent]) -> None:
    """Add those of some new occurrences that the window has taken."""
    for location, time, _, _, stops, steps in events[-4 * KEPT :]:
        if stops:
            window.evidence = [e for e in window.evidence if not e.endswith(f"\t{location}")]
        elif steps and window.takes(time, location):
            window.evidence.append(f"{time}\t{steps}\t{location}")
    del window.evidence[:-KEPT]
    if window.evidence:
        gone = int(window.evidence[-1].partition("\t")[0]) - window.over_ms
        while int(window.evidence[0].partition("\t")[0]) <= gone:
            del window.evidence[0]


def listed(window: Window, rule: Rule) -> list[dict[str, Any]]:
    """Return the last occurrences that count. Of some, only the end may still be known."""
    found = []
    for end, steps, location in (entry.split("\t") for entry in window.evidence):
        if location in window.latest and int(end) > window.now - window.over_ms:
            found.append((int(end), location, [int(end) - int(s) for s in steps.split(",")]))
    shown = {location for _, location, _ in found}
    others = (item for item in reversed(window.latest.items()) if item[0] not in shown)
    found += [(end, location, []) for location, end in islice(others, KEPT - len(found))]
    return [
        {"location": spelled(rule.by, json.loads(location)), "times": times, "end": end}
        for end, location, times in sorted(found)
    ]
