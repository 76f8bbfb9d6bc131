"""The raises that a live job keeps in its state, for clears that give only an id."""

import json

from pyflink.common import Types
from pyflink.datastream import RuntimeContext
from pyflink.datastream.state import MapStateDescriptor

from oncewatch.job.reading.events.references import Key, Raises, Row
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.state import codec, names


class StoredRaises(Raises):
    """Writes each change through to a `MapState`. Its function must run under a single key."""

    def __init__(self, context: RuntimeContext) -> None:
        super().__init__()
        self._state = context.get_map_state(MapStateDescriptor(names.RAISES, Types.STRING(), BYTES))
        stored = sorted((*codec.load_json(value), key) for key, value in self._state.items())
        self.rows.update((tuple(json.loads(key)), row) for _, row, key in stored)
        self._number = stored[-1][0] if stored else 0

    def add(self, key: Key, row: Row) -> None:
        super().add(key, row)
        self._number += 1
        self._state.put(json.dumps(key), codec.dump_json([self._number, self.rows[key]], 7))

    def remove(self, key: Key) -> None:
        super().remove(key)
        self._state.remove(json.dumps(key))
