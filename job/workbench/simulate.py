"""A replay in memory: the job's two stages, called directly instead of by Flink."""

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
from oncewatch.operators.records import IncidentRecord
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
    pending: dict[str, int] = field(default_factory=dict)


def simulate(plan: Plan, batch: Batch, end_of_input: int) -> Outcome:
    counting, judging = (Subtask(MemoryStore(), KeyGroups(1, 1)) for _ in range(2))
    count, outcome = CountStage.for_replay(counting, plan, MAX_PENDING), Outcome()
    stages: list[Stage[Any]] = [count, ReplayIncidentStage(judging, plan)]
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
    outcome.incidents.sort(key=lambda incident: (incident["time"], incident["rule"]))
    outcome.pending = count.unreached
    return outcome
