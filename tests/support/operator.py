"""The graph of `count_episodes` in this process, with what Flink would do around its functions."""

import json
import pickle
import struct
from collections import defaultdict
from itertools import chain

import numpy as np
import pyarrow as pa

from oncewatch.job.datastream.decode import DecodeBundles
from oncewatch.job.datastream.fields import Column
from oncewatch.job.graph import StageFunctions
from oncewatch.operators.arrays import packed
from oncewatch.operators.batches.envelopes import Envelope, Revision, Sender
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.counting.locator import Locator
from oncewatch.operators.flink.outputs import elements_of
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.stages.driver import Driver
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.state.store import MemoryStore
from tests.support.harness import Context
from tests.support.stages import WALL

_KEY_GROUPS = 6
_NOT_ENDED = -(1 << 63)


class OperatorJob:
    """Takes dicts, as a bundler with one subtask would. `output` has each stream's records."""

    def __init__(self, book, parallelism=1):
        self.output, self._waiting, self._latest = defaultdict(list), [], _NOT_ENDED
        self.stores, self._driver, self.wall = [[], [], []], None, WALL
        self.restore(book, parallelism)

    def restore(self, book, parallelism=1):
        """Take a checkpoint, and start anew from it. As in Flink, the watermark is forgotten."""
        if self._driver:
            self._flush()
            self._note(self._driver.checkpoint())
        groups = [KeyGroups(_KEY_GROUPS, size) for size in (parallelism, parallelism, 1)]
        self.stores = list(map(_rescaled, self.stores, groups))
        operators = [
            [
                pickle.loads(pickle.dumps(function._create))(Subtask(store, own_groups, number))
                for number, store in enumerate(stores)
            ]
            for function, stores, own_groups in zip(
                StageFunctions.in_event_time(book, False), self.stores, groups, strict=False
            )
        ]
        self._driver, self._groups = Driver(operators), groups[0]
        for stage in chain(*operators):
            stage.restore(self.wall)
        for stage in operators[0]:
            self._note(self._driver.pass_on(0, stage.revise(Revision.of(book))))
        locator = Locator(book.rules, book.inventory)
        fields = ["alarm", "severity", *locator.columns, *locator.fields]
        self._decode = DecodeBundles(book, [Column((), "pickled", {name: name for name in fields})])
        self._decode.open(Context(None, 0, parallelism, _KEY_GROUPS))

    def send(self, time, record):
        self._waiting.append((time, record))
        self._latest = max(self._latest, time)

    def advance(self, watermark=FOREVER):
        self._flush(self._latest if watermark == FOREVER else _NOT_ENDED)
        self._note(self._driver.send(Envelope(Sender(), watermark=watermark)))
        self._note(self._driver.advance(self.wall))

    @property
    def state_names(self):
        """The kinds of state that locations and groups have."""
        states = (store.states.items() for store in chain(*self.stores))
        found = {name.partition("/")[0] for name, values in chain(*states) if values}
        return sorted(found - {"lives", "watches"})

    def _flush(self, end_of_input=_NOT_ENDED):
        times = np.array([time for time, _ in self._waiting], "<i8")
        records = pa.array([pickle.dumps(record) for _, record in self._waiting], pa.binary())
        bundle = struct.pack("<qi", end_of_input, len(times)) + times.tobytes() + packed(records)
        self._waiting = []
        for element in self._decode.process_element(bundle, None):
            if type(element) is tuple:
                self._write(*element)
            else:
                (subtask,) = self._groups.subtasks_of(pa.array([element[0]]))
                self._note(self._driver.deliver(subtask, element[1]))

    def _note(self, results):
        for result in results:
            for element in () if isinstance(result, Envelope) else elements_of(result, None):
                self._write(*element)

    def _write(self, tag, lines):
        self.output[tag.tag_id] += map(json.loads, lines.split("\n"))


def _rescaled(stores, groups):
    rescaled = [MemoryStore() for _ in range(groups.subtasks)]
    for name, values in chain(*(store.states.items() for store in stores)):
        owners = groups.subtasks_of(pa.array(list(values), pa.string()))
        for owner, (key, value) in zip(owners, values.items(), strict=True):
            rescaled[owner].states[name][key] = value
    return rescaled
