"""The live job's own sources and stages, wired together as Flink wires them."""

import json
from copy import deepcopy
from functools import cache
from itertools import chain

import pyarrow as pa

from oncewatch.job.live.files.function import FolderFunction
from oncewatch.job.live.topics.function import DecodeFunction
from oncewatch.operators.batches.envelopes import Envelope, Revision, Sender
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.counting.frequencies import FrequencyUpdates
from oncewatch.operators.limits import MAX_PENDING
from oncewatch.operators.records import Rejects
from oncewatch.operators.stages.causes import Pages
from oncewatch.operators.stages.count import CountStage
from oncewatch.operators.stages.driver import Driver
from oncewatch.operators.stages.incidents import Incidents, Views
from oncewatch.operators.stages.live_causes import LiveCauseStage, Symptoms
from oncewatch.operators.stages.live_incidents import LiveIncidentStage
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.state.store import MemoryStore
from oncewatch.operators.time.live import AlarmTime
from tests.support.harness import Context


@cache
def _owner(key, groups):
    return groups.subtasks_of(pa.array([key]))[0]


class Job:
    """`output` has (stream, record). `snapshot` is from `checkpoint`, at any parallelism."""

    def __init__(self, settings, plan, is_on_topic, parallelism, wall, snapshot=None, key_groups=6):
        self.parallelism, self.output = parallelism, []
        self._groups = [KeyGroups(key_groups, size) for size in (parallelism, parallelism, 1)]
        self._marks, entries = deepcopy(snapshot) or ({}, [])
        self.stores = [[MemoryStore() for _ in range(groups.subtasks)] for groups in self._groups]
        for stage, name, key, value in entries:
            self.stores[stage][_owner(key, self._groups[stage])].states[name][key] = value
        counting, judging, paging = (
            [Subtask(store, groups, number) for number, store in enumerate(stores)]
            for stores, groups in zip(self.stores, self._groups, strict=True)
        )
        self.driver = Driver(
            [
                [
                    CountStage(subtask, AlarmTime(settings.timing, MAX_PENDING))
                    for subtask in counting
                ],
                [LiveIncidentStage(subtask, settings.timing) for subtask in judging],
                [LiveCauseStage(subtask, settings.timing) for subtask in paging],
            ]
        )
        for stage in chain(*self.driver.operators):
            stage.restore(wall)
        self._sources = [FolderFunction(None, settings, parallelism, None)]
        if is_on_topic:
            self._sources = [DecodeFunction("t", None, settings, None) for _ in counting]
        self.contexts = [
            Context(self._marks, number, len(self._sources), key_groups)
            for number in range(len(self._sources))
        ]
        for source, context in zip(self._sources, self.contexts, strict=True):
            source.open(context)
        self.revise(plan)

    def revise(self, plan):
        revision = Revision.of(plan)
        for subtask in range(len(self._sources)):
            self.read(subtask, revision)

    def checkpoint(self):
        self._note(self.driver.checkpoint())
        entries = [
            (stage, name, key, value)
            for stage, stores in enumerate(self.stores)
            for store in stores
            for name, values in store.states.items()
            for key, value in values.items()
        ]
        return deepcopy((self._marks, entries))

    def read(self, subtask, element):
        """Give a source a block of records, a tick or a revision."""
        sender = Sender("source", subtask, len(self._sources))
        for row in self._sources[subtask].process_element(element, None):
            if type(row) is tuple:
                continue
            key, share = row
            if share is None:
                self._note(self.driver.send(Envelope(sender, watermark=int(key))))
            else:
                self._note(self.driver.deliver(_owner(key, self._groups[0]), share))

    def advance(self, wall):
        """Let every stage handle its watermark."""
        self._note(self.driver.advance(wall))

    def catch_up(self):
        for stage in self.driver.operators[1]:
            while stage.is_busy:
                self._note(self.driver.pass_on(1, stage.catch_up()))

    def _note(self, results):
        for result in results:
            if isinstance(result, FrequencyUpdates):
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
