"""The steps of a live job's last occurrences, kept so that an open incident can show them.

They travel behind an occurrence's location, after a tab, each as its distance from the end.
"""

import json
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.incidents.window import Window
from oncewatch.operators.records import spelled
from oncewatch.rules.model import Rule

KEPT = 20

Arrival = tuple[str, int, int, int, int, str]
"""A row of `OCCURRENCE`: its location; its `time`, `sent`, `clock` and `stops`; its steps."""


def with_steps(locations: pa.Array, before_end: Numbers, are_stops: Marks) -> pa.Array:
    """`before_end` has a row for each occurrence, and a column for each step."""
    steps = (pa.array(column, mask=are_stops).cast(pa.string()) for column in before_end.T)
    joined = pc.binary_join_element_wise(*steps, ",")
    return pc.binary_join_element_wise(locations, joined, "\t", null_handling="skip")


def parted(contexts: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the locations, and their steps or empty text."""
    parts = pc.split_pattern(pc.binary_join_element_wise(contexts, "", "\t"), "\t")
    return pc.list_element(parts, 0), pc.list_element(parts, 1)


def note(window: Window, arrivals: Sequence[Arrival]) -> None:
    """Add those of some new occurrences that the window has taken."""
    for location, time, _, _, stops, steps in arrivals[-4 * KEPT :]:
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
