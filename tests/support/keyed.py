"""The functions of `count_episodes` in this process, with what Flink would do around them."""

import pickle
from collections import defaultdict
from heapq import heappop, heappush

from pyflink.common import Types
from pyflink.datastream import OutputTag

from oncewatch.operators.flink.elements import SideOutputs
from oncewatch.operators.flink.locate import LocateAlarms
from oncewatch.operators.flink.operator import CountEpisodes, JudgeIncidents
from oncewatch.operators.flink.recovery import Recovery

LONG_MIN, LONG_MAX = -(1 << 63), (1 << 63) - 1


class KeyedState:
    """A value, list or map under an operator's current key. All it holds has been pickled."""

    def __init__(self, operator, name):
        self._operator, self._values = operator, operator.states[name]

    def value(self):
        stored = self._values.get(self._operator.key)
        return None if stored is None else pickle.loads(stored)

    def update(self, value):
        self._values[self._operator.key] = pickle.dumps(value)

    def clear(self):
        self._values.pop(self._operator.key, None)

    def get(self, *field):
        return (self.value() or {}).get(*field) if field else self.value() or []

    def add(self, element):
        self.update([*self.get(), element])

    def put(self, field, value):
        self.update((self.value() or {}) | {field: value})

    def remove(self, field):
        left = {name: value for name, value in (self.value() or {}).items() if name != field}
        self.update(left) if left else self.clear()


class Operator:
    """One function's runtime context, timer service and element context."""

    def __init__(self, function, emit, earlier=None):
        self._function, self._emit, self._watermark = function, emit, LONG_MIN
        self.states = earlier.states if earlier else defaultdict(dict)
        self.timers = earlier.timers if earlier else []
        self.unsaved = set()
        """The timers that elements have registered since the last watermark."""
        function.open(self)

    def get_state(self, descriptor):
        return KeyedState(self, descriptor.name)

    get_list_state = get_map_state = get_state

    def timer_service(self):
        return self

    def timestamp(self):
        return self._time

    def get_current_key(self):
        return self.key

    def current_watermark(self):
        return self._watermark

    def register_event_time_timer(self, time):
        assert type(time) is int
        if (time, self.key) not in self.timers:
            heappush(self.timers, (time, self.key))
            self.unsaved.add((time, self.key))

    def process(self, element, time, key=None):
        self._time, self.key = time, key
        for output in self._function.process_element(pickle.loads(pickle.dumps(element)), self):
            self._emit(output, time)

    def lose_unsaved_timers(self):
        self.timers = sorted(set(self.timers) - self.unsaved)

    def advance(self, watermark):
        self._watermark = max(self._watermark, watermark)
        while self.timers and self.timers[0][0] <= self._watermark:
            self._time, self.key = heappop(self.timers)
            for output in self._function.on_timer(self._time, self):
                self._emit(output, self._time)
        self.unsaved.clear()


class KeyedJob:
    """`output` has each stream's records, and `timestamps` the time that Flink gave each."""

    def __init__(self, book):
        self.output, self.timestamps = defaultdict(list), defaultdict(list)
        self._operators = [None] * 5
        self.restore(book)

    def restore(self, book, loses_timers=False):
        """Start anew from the state and the timers. As in Flink, the watermarks are forgotten."""
        outputs, following = SideOutputs(Types.PICKLED_BYTE_ARRAY()), None
        functions = [LocateAlarms(book, outputs), Recovery(), CountEpisodes(book, outputs)]
        functions += [Recovery(), JudgeIncidents(book)]
        for number in reversed(range(5)):
            emit = self._emitter(following, has_one_key=number in (0, 2))
            following = Operator(functions[number], emit, self._operators[number])
            if loses_timers:
                self._operators[number].lose_unsaved_timers()
                following.timers = self._operators[number].timers
            self._operators[number] = following
        _, _, self.count, _, self.judge = self._operators

    def send(self, time, record):
        self._operators[0].process(record, time)

    def advance(self, watermark=LONG_MAX):
        for operator in self._operators:
            operator.advance(watermark)

    @property
    def state_names(self):
        states = (*self.count.states.items(), *self.judge.states.items())
        return sorted({name.partition("/")[0] for name, values in states if values})

    def _emitter(self, following, has_one_key):
        def emit(output, time):
            if following and not isinstance(output[0], OutputTag):
                following.process(output, time, "" if has_one_key else output[0])
                return
            stream, record = (output[0].tag_id, output[1]) if following else ("incidents", output)
            self.output[stream].append(record)
            self.timestamps[stream].append(time)

        return emit
