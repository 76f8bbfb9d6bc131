"""A replay in memory: the job's stages, called directly instead of by Flink."""

import json
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import Batch, pack
from oncewatch.operators.batches.envelopes import Envelope, Progress
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.limits import FOREVER, MAX_PENDING
from oncewatch.operators.records import IncidentRecord, PageRecord
from oncewatch.operators.stages.causes import CauseStage, Pages
from oncewatch.operators.stages.count import CountStage
from oncewatch.operators.stages.incidents import Incidents, ReplayIncidentStage
from oncewatch.operators.stages.stage import Stage, Subtask, run_in_turn
from oncewatch.operators.state.store import MemoryStore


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
    counting, judging, paging = (Subtask(MemoryStore(), KeyGroups(1, 1)) for _ in range(3))
    count, outcome = (
        CountStage.for_replay(counting, plan, MAX_PENDING),
        Outcome(has_pages=plan.has_pages),
    )
    stages: list[Stage[Any]] = [count, ReplayIncidentStage(judging, plan)]
    stages += [CauseStage.for_replay(paging, plan)] if plan.has_pages else []
    envelopes = [Envelope(rows=rows) for rows in pack(batch, plan.locator().alarms)]
    envelopes.append(Envelope(progress=Progress(event_watermark=FOREVER, time=end_of_input)))
    for result in chain.from_iterable(run_in_turn(stages, envelope) for envelope in envelopes):
        match result:
            case FrequencyUpdates():
                outcome.frequencies += map(json.loads, result.lines)
            case Stops():
                outcome.stops += map(json.loads, result.lines)
            case Incidents():
                outcome.incidents += result
            case Pages():
                outcome.pages += result
    outcome.incidents.sort(key=lambda incident: (incident["time"], incident["rule"]))
    outcome.pending = count.unreached
    return outcome
