"""A Flink function's surroundings without a JVM: state, metrics and the log."""

import json
import struct
from collections import Counter

from oncewatch.operators.batches.envelopes import Envelope
from oncewatch.operators.state.store import MemoryStore, Store


class CountingStore(MemoryStore):
    """Counts every access, by the kind of state."""

    def __init__(self):
        super().__init__()
        self.accesses = Counter()

    @property
    def names(self):
        """The kind of each entry, but for the key groups' lists of rules."""
        names = (name.split("/")[0] for name, values in self.states.items() for _ in values)
        return sorted(name for name in names if name not in ("rules", "lives", "current", "front"))

    def value(self, name):
        self.accesses[f"{name.split('/')[0]}.read"] += 1
        return super().value(name)

    values = Store.values

    def elements(self, name):
        self.accesses[f"{name.split('/')[0]}.read"] += 1
        return super().elements(name)

    def _set(self, name, value):
        self.accesses[f"{name.split('/')[0]}.write"] += 1
        super()._set(name, value)


class State(dict):
    """Stands in for value and map state under a single key."""

    put = dict.__setitem__
    remove = dict.__delitem__

    def is_empty(self):
        return not self

    def value(self):
        return self.get(None)

    def update(self, value):
        self[None] = value


class MetricGroup:
    def __init__(self, values, labels=()):
        self._values, self._labels = values, labels
        self._metrics = self

    def add_group(self, name, value=None):
        return MetricGroup(self._values, self._labels + (value,) * (value is not None))

    def counter(self, name):
        return MetricGroup(self._values, (name, *self._labels))

    def inc(self, amount):
        self._values[self._labels] = self._values.get(self._labels, 0) + amount

    def close(self):
        for key in [key for key in self._values if key[1:] == self._labels]:
            del self._values[key]


class Context:
    """The runtime context of subtask `number`. `metrics` are by (name, *labels)."""

    def __init__(self, state=None, number=0, subtasks=1, key_groups=1):
        self._task = number, subtasks, key_groups
        self.state = {} if state is None else state
        self.metrics = {}
        self._runtime_context = self

    def get_state(self, descriptor):
        return self.state.setdefault(descriptor.name, State())

    get_map_state = get_state

    def get_metrics_group(self):
        return MetricGroup(self.metrics)

    def getTaskInfo(self):
        return self

    def getIndexOfThisSubtask(self):
        return self._task[0]

    def getNumberOfParallelSubtasks(self):
        return self._task[1]

    def getMaxNumberOfParallelSubtasks(self):
        return self._task[2]


class Clocks:
    """Stands in for the module `time`. The machine's clock is `error` ahead of the true `wall`."""

    def __init__(self, wall):
        self.wall, self.error = wall, 0

    def monotonic_ns(self):
        return (self.wall - 10**12) * 10**6

    def time_ns(self):
        return (self.wall + self.error) * 10**6

    def time(self):
        return self.time_ns() / 10**9


def framed(head, records):
    """Return a block as KafkaBlock makes it, of (partition, offset, timestamp, value)."""
    index = b"".join(
        struct.pack(">iqqi", *where, -1 if value is None else len(value))
        for *where, value in records
    )
    text = json.dumps(head).encode()
    values = b"".join((record[3] or b"") + b"\n" for record in records)
    return struct.pack(">ii", len(text), len(index)) + text + index + values


def parted(elements):
    """Return a source's envelopes, and its rejects. A watermark gets an envelope of its own."""
    envelopes, rejects = [], []
    for element in elements:
        if type(element) is not tuple:
            envelopes.append(element[1] or Envelope(watermark=int(element[0])))
        elif isinstance(element[1], str):
            rejects += map(json.loads, element[1].split("\n"))
    return envelopes, rejects
