"""The `pages` stream, joined to the report's incidents."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from oncewatch.job.report.collect import Incident
from oncewatch.operators.causes.picture import Painter
from oncewatch.operators.records import milliseconds
from oncewatch.rules.network.topology import Topology

_PICTURES = 1000
"""So many root causes have a picture: those with the most symptoms."""


def causes_in(
    records: Iterable[Mapping[str, Any]],
    incidents: Sequence[Incident],
    rules: Sequence[str],
    topology: Topology | None,
) -> dict[str, dict[str, Any]]:
    """Return by an incident's id when it `paged`, and its `causes` and `symptoms` at any time.

    Those are given by their indexes in `incidents`, which are in the order that they opened.
    """
    indexes = {incident.id: index for index, incident in enumerate(incidents)}
    facts, nodes = defaultdict[str, dict[str, Any]](dict), dict[str, str]()
    symptoms, rivals = defaultdict[str, set[int]](set), defaultdict[str, set[str]](set)
    for record in (own for own in records if own["id"] in indexes):
        own, nodes[record["id"]] = facts[record["id"]], record.get("node", "")
        if record["status"] == "paged":
            own["paged"] = milliseconds(record["time"])
        if record.get("maintenance"):
            own["maintenance"] = True
        for cause in (name for name in record.get("causes", ()) if name in indexes):
            own["causes"] = sorted({*own.get("causes", ()), indexes[cause]})
            symptoms[cause].add(indexes[record["id"]])
            rivals[cause].update(record["causes"])
    painter = Painter(topology)
    for rank, cause in enumerate(sorted(symptoms, key=lambda name: -len(symptoms[name]))):
        facts[cause]["symptoms"] = listed = sorted(symptoms[cause])
        if rank < _PICTURES:
            facts[cause]["picture"] = painter.draw(
                (rules[incidents[indexes[cause]].rule], nodes.get(cause, "")),
                (nodes.get(name, "") for name in rivals[cause]),
                [(rules[incidents[n].rule], nodes[incidents[n].id]) for n in listed],
            )
    return dict(facts)
