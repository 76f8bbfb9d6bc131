"""All records of a replay of events that are in memory."""

import json
from dataclasses import dataclass, field
from typing import Any

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import Batch
from oncewatch.job.workbench.replaying import Replay
from oncewatch.operators.counting.frequencies import Stops
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentRecord, PageRecord


@dataclass
class Outcome:
    """The records of a replay, and the deadlines that it did not reach."""

    frequencies: list[dict[str, Any]] = field(default_factory=list)
    incidents: list[IncidentRecord] = field(default_factory=list)
    stops: list[dict[str, Any]] = field(default_factory=list)
    pages: list[PageRecord] = field(default_factory=list)
    pending: dict[str, int] = field(default_factory=dict)
    has_pages: bool = False

    @property
    def paged(self) -> list[PageRecord | IncidentRecord]:
        """A record for each page. Where no rule waits, every incident pages as it opens."""
        if self.has_pages:
            return [record for record in self.pages if record["status"] == "paged"]
        return [record for record in self.incidents if record["status"] == "opened"]


def simulate(plan: Plan, batch: Batch, end_of_input: int) -> Outcome:
    replay, outcome = Replay([plan]), Outcome(has_pages=plan.has_pages)
    replay.start(end_of_input)
    for result in replay.count(batch, FOREVER):
        records = outcome.stops if isinstance(result, Stops) else outcome.frequencies
        records += map(json.loads, result.lines)
    (replayed,) = replay.results
    outcome.incidents, outcome.pending = replayed.incidents, replay.pending
    outcome.pages = replayed.pages if plan.has_pages else []
    return outcome
