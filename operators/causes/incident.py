"""An open incident, as the search for causes keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentView
from oncewatch.operators.state import codec


@dataclass(eq=False, slots=True)
class OpenIncident:
    """The fields up to `roots` are stored, and the others are worked out from the rulebook."""

    record: IncidentView
    """How it opened. Unless it `is_held`, this has only its id, rule and group."""
    opened: int
    is_held: bool
    """Whether its alert waits until it pages. Otherwise it has paged as it opened."""
    has_paged: bool = False
    wait_ms: int = 0
    uncovered_since: int | None = None
    changed_at: int = -FOREVER
    """The time of its latest record, which a late change must not lie before."""
    roots: frozenset[str] = frozenset()
    """The ids of its root causes, or none if it is its own."""
    causes: frozenset["OpenIncident"] = frozenset()
    effects: set["OpenIncident"] = field(default_factory=set)
    """Those that it is a cause of."""
    symptoms: set["OpenIncident"] = field(default_factory=set)
    """Those that it is a root cause of."""
    node: str | None = None

    @property
    def id(self) -> str:
        return self.record["id"]

    @property
    def name(self) -> str:
        return incident_name(self.record)

    def dump(self) -> bytes:
        paging = self.is_held, self.has_paged, self.wait_ms, self.uncovered_since
        fields = self.record, self.opened, *paging, self.changed_at, sorted(self.roots)
        return codec.dump_json(fields, 7)

    @classmethod
    def load(cls, stored: bytes) -> "OpenIncident":
        incident = cls(*codec.load_json(stored))
        incident.roots = frozenset(incident.roots)
        return incident


PLANNED = "maintenance"
"""The id of the incident that stands for all planned work, and has always paged."""


def incident_name(record: Mapping[str, Any]) -> str:
    return f"{record['rule']} in {', '.join(record['group'].values()) or 'the whole stream'}"
