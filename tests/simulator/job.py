"""The live job's own sources and stages, wired together as Flink wires them."""

import json
from copy import deepcopy
from functools import cache
from itertools import chain

import pyarrow as pa

from oncewatch.job.live.files.function import FolderFunction
from oncewatch.job.live.topics.function import DecodeFunction
from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.counting.frequencies import FrequencyUpdates
from oncewatch.operators.limits import MAX_PENDING
from oncewatch.operators.records import Rejects
from oncewatch.operators.stages.causes import LiveCauseStage, Pages, Symptoms
from oncewatch.operators.stages.count import LiveCountStage
from oncewatch.operators.stages.incidents import Incidents, LiveIncidentStage, Views
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.state.store import MemoryStore
from tests.support.harness import Context

_KEY_GROUPS = 6


@cache
def _owner(key, parallelism):
    return KeyGroups(_KEY_GROUPS, parallelism).subtasks_of(pa.array([key]))[0]


class Job:
    """`output` has (stream, record). `snapshot` is from `checkpoint`, at any parallelism."""

    def __init__(self, settings, plan, is_on_topic, parallelism, wall, snapshot=None):
        self.parallelism, self.output = parallelism, []
        self._groups, self._checkpoints = [KeyGroups(_KEY_GROUPS, n) for n in (parallelism, 1)], 0
        self._sizes = parallelism, parallelism, 1
        self._marks, entries = deepcopy(snapshot) or ({}, [])
        self.stores = [[MemoryStore() for _ in range(size)] for size in self._sizes]
        for stage, name, key, value in entries:
            self.stores[stage][_owner(key, self._sizes[stage])].states[name][key] = value
        counting, judging, paging = (
            [
                Subtask(store, KeyGroups(_KEY_GROUPS, len(stores)), n)
                for n, store in enumerate(stores)
            ]
            for stores in self.stores
        )
        self._stages = [
            [LiveCountStage(subtask, settings.timing, MAX_PENDING) for subtask in counting],
            [LiveIncidentStage(subtask, settings.timing) for subtask in judging],
            [LiveCauseStage(subtask, settings.timing) for subtask in paging],
        ]
        for stage in chain(*self._stages):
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
            self.read(subtask, Revision.of(plan))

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
                self._send(0, *row)

    def catch_up(self):
        for stage in self._stages[1]:
            while stage.is_busy:
                self._pass_on(1, stage.catch_up())

    def _send(self, stage, routing_key, envelope):
        subtask = self._stages[stage][_owner(routing_key, self._sizes[stage])]
        self._pass_on(stage, subtask.receive(envelope))

    def _pass_on(self, stage, results):
        for result in self._note(results):
            for target, share in result.addressed(self._groups[stage]) if stage < 2 else ():
                self._send(stage + 1, target, share)

    def _note(self, results):
        """Returns the envelopes among them."""
        envelopes = []
        for result in results:
            if isinstance(result, Envelope):
                envelopes.append(result)
            elif isinstance(result, FrequencyUpdates):
                self.output += [("frequencies", json.loads(line)) for line in result.lines]
            elif isinstance(result, Incidents):
                self.output += [("incidents", record) for record in result]
            elif isinstance(result, Pages):
                self.output += [("pages", record) for record in result]
            elif isinstance(result, Views):
                self.output += [("views", view) for view in result]
            elif isinstance(result, Symptoms):
                self.output += [("symptoms", {"id": n, "texts": t}) for n, t in result.items()]
            elif isinstance(result, Rejects):
                self.output += [("rejects", reject._asdict()) for reject in result]
        return envelopes
