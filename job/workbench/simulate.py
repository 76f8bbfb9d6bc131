"""A replay in memory: the job's two stages, called directly instead of by Flink."""

import json
from dataclasses import dataclass, field
from typing import Any

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import Batch, pack
from oncewatch.operators.count_stage import CountStage
from oncewatch.operators.frequencies import Stops, Updates
from oncewatch.operators.incident_stage import IncidentStage
from oncewatch.operators.incidents.state import Incident
from oncewatch.operators.keygroups import KeyGroups
from oncewatch.operators.occmap import FOREVER, MAX_PENDING
from oncewatch.operators.shipments import Progress, Shipment
from oncewatch.operators.stage import Subtask
from oncewatch.operators.store import MemoryStore


@dataclass
class Outcome:
    frequencies: list[dict[str, Any]] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    stops: list[dict[str, Any]] = field(default_factory=list)
    pending: dict[str, int] = field(default_factory=dict)


def simulate(plan: Plan, batch: Batch, end_of_input: int) -> Outcome:
    counting, judging = (Subtask(MemoryStore(), KeyGroups(1, 1)) for _ in range(2))
    count = CountStage(counting, plan, MAX_PENDING, None)
    judge = IncidentStage(judging, plan, None)
    outcome = Outcome()
    shipments = [Shipment(rows=rows) for rows in pack(batch, plan.locator().alarms)]
    for shipment in [*shipments, Shipment(progress=Progress(floor=FOREVER, time=end_of_input))]:
        for result in count.receive(shipment):
            if isinstance(result, Updates):
                outcome.frequencies += map(json.loads, result.lines)
            elif isinstance(result, Stops):
                outcome.stops += map(json.loads, result.lines)
            elif isinstance(result, Shipment):
                for incidents in judge.receive(result):
                    outcome.incidents += incidents.records
    outcome.incidents.sort(key=lambda incident: (incident["time"], incident["rule"]))
    outcome.pending = count.unreached
    return outcome
