"""Taking over the state that earlier formats kept in other Flink states than today's.

Values that have only changed their layout are converted in `state/migrations.py`.
"""

import pickle
from collections.abc import Iterator, Sequence
from typing import Any

from pyflink.common import Types
from pyflink.datastream import TimerService
from pyflink.datastream.state import ListStateDescriptor, MapStateDescriptor, ValueStateDescriptor

from oncewatch.operators.arrays import unpacked
from oncewatch.operators.flink.handles import java_backend, new_glue
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.flink.store import FlinkStore
from oncewatch.operators.stages.stage import Stage
from oncewatch.operators.state import migrations, names
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import strings

EARLIER_STATES = (
    ValueStateDescriptor(names.OLD_RULES, BYTES),
    ValueStateDescriptor(names.OLD_SCHEDULE, BYTES),
    ListStateDescriptor(names.OLD_PENDING, BYTES),
    MapStateDescriptor(names.OLD_LANES, Types.STRING(), BYTES),
    MapStateDescriptor(names.OLD_BUFFER, Types.LONG(), BYTES),
)

_PROCESS_MODE = "python-state-"
"""What PyFlink's process mode puts before the name of a state."""


def upgrade(
    stage: Stage[Any], store: FlinkStore, rules: Sequence[Rule], timers: TimerService
) -> None:
    """Move such state to where the stage looks for it. `rules` are those that it starts with."""
    _leave_process_mode(store, rules)
    # Format 7 of `count_episodes` kept what waits under each key, by its time.
    for key in store.keys(names.OLD_BUFFER):
        store.select(key)
        waiting = store.state(names.OLD_BUFFER)
        stage.time.admit(migrations.operator_buffer(key, list(waiting.items()), stage.buffer.dtype))
        waiting.clear()
    # Format 1 of a live job did likewise, and had two timers for each key.
    wall = timers.current_processing_time()
    for parts, event_timer, wall_timer in migrations.take_format_1(store, stage.buffer.dtype, wall):
        for rows in parts:
            stage.time.admit(rows)
        timers.delete_event_time_timer(event_timer)
        timers.delete_processing_time_timer(wall_timer)


def _leave_process_mode(store: FlinkStore, rules: Sequence[Rule]) -> None:
    """Format 7 of `count_episodes` ran in either of PyFlink's modes, which store state apart."""
    reader = new_glue(store.context, "ProcessModeState")
    reader.open(java_backend(store.context))

    def selected(name: str) -> Iterator[str]:
        for key in store.keys(_PROCESS_MODE + name):
            store.select(key)
            yield _PROCESS_MODE + name

    def take_list(stored_name: str) -> list[bytes]:
        return list(_unpickled(b"".join(strings(unpacked(reader.takeList(stored_name))[0]))))

    def take_map(stored_name: str) -> Iterator[tuple[bytes, bytes]]:
        parts = strings(unpacked(reader.takeMap(stored_name))[0])
        return zip(parts[::2], (next(_unpickled(value)) for value in parts[1::2]), strict=True)

    for name in (names.LOCATION, names.GROUP):
        for stored_name in selected(name):
            store.set_value(name, *take_list(stored_name))
    for stored_name in selected(names.WINDOWS):
        for field, value in take_map(stored_name):
            store.set_entry(names.WINDOWS, field[4:].decode(), value)
    for stored_name in selected(names.OLD_BUFFER):
        for field, value in take_map(stored_name):
            store.state(names.OLD_BUFFER).put(int.from_bytes(field, "big", signed=True), value)
    for list_name in names.list_names(rules).values():
        for prefix in (names.OCCMAP, names.DEADLINES, names.STANDING):
            for stored_name in selected(prefix + list_name):
                store.set_elements(prefix + list_name, take_list(stored_name))


def _unpickled(encoded: bytes) -> Iterator[bytes]:
    """Yield the values in some of process mode's bytes. Each is a length, and then a pickle."""
    start = 0
    while start < len(encoded):
        stop = start + 4 + int.from_bytes(encoded[start : start + 4], "big")
        yield pickle.loads(encoded[start + 4 : stop])
        start = stop
