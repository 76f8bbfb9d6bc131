"""The live job's own stages and sense of time, wired together as Flink wires them."""

import json
from collections import deque
from copy import deepcopy
from functools import cache

import numpy as np
import pyarrow as pa

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import Batch, pack
from oncewatch.operators.count_stage import CountStage
from oncewatch.operators.events import EVENT, OFFSET_BITS, Origin, digest
from oncewatch.operators.frequencies import Updates
from oncewatch.operators.incident_stage import Incidents, IncidentStage
from oncewatch.operators.keygroups import KeyGroups
from oncewatch.operators.occmap import MAX_PENDING
from oncewatch.operators.revisions import passed_on, revision_of
from oncewatch.operators.rows import Clock
from oncewatch.operators.shipments import Sender, Shipment
from oncewatch.operators.stage import Subtask
from oncewatch.operators.store import MemoryStore
from oncewatch.operators.timing.coverage import Ends, Survey
from oncewatch.operators.timing.limits import Timing
from oncewatch.operators.timing.topic import TopicTime
from tests.simulator.schedule import RULES

PLAN = Plan(RULES, None)
REVISION = revision_of(PLAN)
LOCATOR = PLAN.locator()
_GROUPS = {subtasks: KeyGroups(6, subtasks) for subtasks in (1, 2, 3)}


@cache
def _slots(devices):
    cells, zones = map(pa.array, zip(*devices, strict=True))
    return LOCATOR.place({"cell": cells, "zone": zones}, len(devices)).slots


@cache
def _owner(key, parallelism):
    return _GROUPS[parallelism].subtasks_of(pa.array([key]))[0]


def batch_of(devices, alarms, positions=0):
    events = np.zeros(len(alarms), EVENT)
    events["time"], events["position"] = [alarm.time for alarm in alarms], positions
    events["alarm"] = [digest(alarm.name) for alarm in alarms]
    slots = _slots(tuple((device.cell, device.zone) for device in devices))
    places = np.array([alarm.device for alarm in alarms], np.int32)
    return Batch(Origin("alarms", True), events, places, slots)


class Job:
    """`snapshot` is what `checkpoint` returned, perhaps at another parallelism."""

    def __init__(self, devices, delay, parallelism, wall, snapshot=None):
        self.parallelism = parallelism
        self.output, self.skewed = [], set()
        self._devices, self._groups = devices, _GROUPS[parallelism]
        self._times = [TopicTime("alarms", Timing(delay)) for _ in range(parallelism)]
        self._checkpoints = 0
        self._stores = [[MemoryStore() for _ in range(parallelism)] for _ in range(2)]
        for stage, name, key, value in snapshot or ():
            self._stores[stage][_owner(key, parallelism)].states[name][key] = deepcopy(value)
        counting, judging = (
            [Subtask(store, self._groups, n) for n, store in enumerate(stores)]
            for stores in self._stores
        )
        self._stages = [
            [CountStage(subtask, Plan(), MAX_PENDING, Timing(delay)) for subtask in counting],
            [IncidentStage(subtask, Plan(), Timing(delay)) for subtask in judging],
        ]
        for stage in (*self._stages[0], *self._stages[1]):
            stage.restore(wall)
        for subtask in range(parallelism):
            self._send(passed_on(REVISION, Sender("alarms", subtask, parallelism)), wall)

    def read(self, subtask, wall, records, positions, ends, total):
        """Take one block. `records` are (offset, timestamp, alarm). No answer gave no `ends`."""
        time, sender = self._times[subtask], Sender("alarms", subtask, self.parallelism)
        if ends is None:
            time.coverage.failed(["alarms"], "timeout", wall)
        else:
            ends = {partition: Ends(*pair) for partition, pair in ends.items()}
            time.coverage.surveyed(Survey(wall, wall + 1, ends, total))
        if records:
            offsets, timestamps, alarms = zip(*records, strict=True)
            places = np.array([alarm.partition << OFFSET_BITS for alarm in alarms]) + offsets
            batch = batch_of(self._devices, alarms, places)
            stamps = time.stamp(places, batch.events["time"], np.array(timestamps), wall)
            self.skewed.update(batch.places[stamps.clock >= Clock.DOUBTFUL].tolist())
            for rows in pack(batch, LOCATOR.alarms, stamps):
                self._send(Shipment(sender, rows), wall)
        time.coverage.read_to(positions)
        self._send(Shipment(sender, progress=time.progress(wall)), wall)

    def checkpoint(self):
        self._checkpoints += 1
        for subtask in range(self.parallelism):
            sender = Sender("alarms", subtask, self.parallelism)
            self._send(Shipment(sender, checkpoint=self._checkpoints), None)
        return [
            (stage, name, key, value)
            for stage, stores in enumerate(self._stores)
            for store in stores
            for name, values in store.states.items()
            for key, value in values.items()
        ]

    def _send(self, shipment, wall):
        queue = deque([(0, shipment)])
        while queue:
            stage, shipment = queue.popleft()
            for inbox, share in shipment.addressed(self._groups):
                subtask = _owner(inbox, self.parallelism)
                for result in self._stages[stage][subtask].receive(share):
                    if isinstance(result, Shipment):
                        queue += [(1, result)] if stage == 0 else []
                    elif isinstance(result, Updates):
                        self.output += [(wall, "frequencies", json.loads(x)) for x in result.lines]
                    elif isinstance(result, Incidents):
                        self.output += [(wall, "incidents", record) for record in result.records]
                    elif isinstance(result, list):
                        self.output += [(wall, "rejects", reject._asdict()) for reject in result]
