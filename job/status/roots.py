"""Arranging a live job's incidents by their root causes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

ShownIncident = dict[str, Any]
"""A line of `incidents.jsonl`: a view or, with `resolved` and `seen`, one that is over."""


def roots_first(incidents: Sequence[ShownIncident]) -> list[ShownIncident]:
    """Give each root cause the number of its open `symptoms`, and sort by that and little else."""
    opened = [one for one in incidents if one["status"] == "opened"]
    sizes = Counter(cause for one in opened for cause in one.get("causes", ()))
    for one in opened:
        if one["id"] in sizes:
            one["symptoms"] = sizes[one["id"]]
    return sorted(
        incidents,
        key=lambda one: (
            -one.get("symptoms", 0),
            bool(one.get("causes") or one.get("maintenance")),
        ),
    )


def unfolded(incidents: Sequence[ShownIncident]) -> list[ShownIncident]:
    """Return those that are not listed beneath one of the others."""
    roots = {one["id"] for one in incidents if one.get("symptoms")}
    return [one for one in incidents if roots.isdisjoint(one.get("causes", ()))]


def symptoms_of(root: str, incidents: Sequence[ShownIncident]) -> list[ShownIncident]:
    """Return a root cause's symptoms, in the order that they failed."""
    found = (one for one in incidents if root in one.get("causes", ()))
    return sorted(found, key=lambda one: (one["time"], *one["group"].values()))
