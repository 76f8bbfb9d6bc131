"""The live job's own sources and stages, wired together as Flink wires them."""

import json
from copy import deepcopy
from functools import cache

import pyarrow as pa

from oncewatch.job.live.files.function import FolderFunction
from oncewatch.job.live.topics.function import DecodeFunction
from oncewatch.job.plan import Plan
from oncewatch.operators.count_stage import CountStage
from oncewatch.operators.frequencies import Updates
from oncewatch.operators.incident_stage import Incidents, IncidentStage
from oncewatch.operators.keygroups import KeyGroups
from oncewatch.operators.occmap import MAX_PENDING
from oncewatch.operators.revisions import revision_of
from oncewatch.operators.shipments import Shipment
from oncewatch.operators.stage import Subtask
from oncewatch.operators.store import MemoryStore
from tests.support.harness import Context

_KEY_GROUPS = 6


@cache
def _owner(key, parallelism):
    return KeyGroups(_KEY_GROUPS, parallelism).subtasks_of(pa.array([key]))[0]


class Job:
    """`output` has (stream, record). `snapshot` is from `checkpoint`, at any parallelism."""

    def __init__(self, settings, plan, is_on_topic, parallelism, wall, snapshot=None):
        self.parallelism, self.output = parallelism, []
        self._groups, self._checkpoints = KeyGroups(_KEY_GROUPS, parallelism), 0
        self._marks, entries = deepcopy(snapshot) or ({}, [])
        self.stores = [[MemoryStore() for _ in range(parallelism)] for _ in range(2)]
        for stage, name, key, value in entries:
            self.stores[stage][_owner(key, parallelism)].states[name][key] = value
        counting, judging = (
            [Subtask(store, self._groups, n) for n, store in enumerate(stores)]
            for stores in self.stores
        )
        self._stages = [
            [CountStage(subtask, Plan(), MAX_PENDING, settings.timing) for subtask in counting],
            [IncidentStage(subtask, Plan(), settings.timing) for subtask in judging],
        ]
        for stage in (*self._stages[0], *self._stages[1]):
            stage.restore(wall)
        self._sources = [FolderFunction(None, settings, parallelism, None)]
        if is_on_topic:
            self._sources = [DecodeFunction("t", None, settings, None) for _ in counting]
        self.contexts = [
            Context(self._marks, n, len(self._sources), _KEY_GROUPS)
            for n in range(len(self._sources))
        ]
        for source, context in zip(self._sources, self.contexts, strict=True):
            source.open(context)
        self.revise(plan)

    def revise(self, plan):
        for subtask in range(len(self._sources)):
            self.read(subtask, revision_of(plan))

    def checkpoint(self):
        self._checkpoints += 1
        for subtask in range(len(self._sources)):
            self.read(subtask, self._checkpoints)
        entries = [
            (stage, name, key, value)
            for stage, stores in enumerate(self.stores)
            for store in stores
            for name, values in store.states.items()
            for key, value in values.items()
        ]
        return deepcopy((self._marks, entries))

    def read(self, subtask, element):
        """Give a source a block of records, a tick, a revision or a checkpoint's id."""
        for row in self._sources[subtask].process_element(element, None):
            if type(row) is not tuple:
                self._send(*row)

    def catch_up(self):
        for stage in self._stages[1]:
            while stage.is_busy:
                self._note(stage.catch_up())

    def _send(self, inbox, shipment):
        counting = self._stages[0][_owner(inbox, self.parallelism)]
        for result in self._note(counting.receive(shipment)):
            for target, share in result.addressed(self._groups):
                self._note(self._stages[1][_owner(target, self.parallelism)].receive(share))

    def _note(self, results):
        """Returns the shipments among them."""
        shipments = []
        for result in results:
            if isinstance(result, Shipment):
                shipments.append(result)
            elif isinstance(result, Updates):
                self.output += [("frequencies", json.loads(line)) for line in result.lines]
            elif isinstance(result, Incidents):
                self.output += [("incidents", record) for record in result.records]
            elif isinstance(result, list):
                self.output += [("rejects", reject._asdict()) for reject in result]
        return shipments
