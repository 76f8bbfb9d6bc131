"""Flink's keyed state, under any of the subtask's keys."""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

from pyflink.common import Types
from pyflink.datastream import RuntimeContext
from pyflink.datastream.state import ListStateDescriptor, MapStateDescriptor, ValueStateDescriptor

from oncewatch.operators.flink.outputs import BYTES


class FlinkStore:
    """Sets the backend's current key, as Flink's own mini-batch operators do."""

    def __init__(self, context: RuntimeContext) -> None:
        # Only a Python that runs inside the JVM can import this.
        from pemja import findClass

        self._namespace = findClass("org.apache.flink.runtime.state.VoidNamespace").get()
        self._backend = context.get_keyed_state_backend()._keyed_state_backend
        self._row_class = findClass("org.apache.flink.types.Row")
        self._row = lru_cache(maxsize=1 << 18)(self._new_row)
        self._value = cache(lambda name: context.get_state(ValueStateDescriptor(name, BYTES)))
        self._list = cache(lambda name: context.get_list_state(ListStateDescriptor(name, BYTES)))
        self._map = cache(
            lambda name: context.get_map_state(MapStateDescriptor(name, Types.STRING(), BYTES))
        )

    def select(self, key: str) -> None:
        self._backend.setCurrentKey(self._row(key))

    def keys(self, name: str) -> Iterator[str]:
        self._value(name)
        stream = self._backend.getKeys(name, self._namespace)
        rows = stream.toArray()
        stream.close()
        return (row.getField(0) for row in rows)

    def value(self, name: str) -> bytes | None:
        stored: bytes | None = self._value(name).value()
        return stored

    def set_value(self, name: str, value: bytes | None) -> None:
        _update(self._value(name), value)

    def elements(self, name: str) -> list[bytes]:
        return list(self._list(name).get())

    def set_elements(self, name: str, elements: list[bytes]) -> None:
        _update(self._list(name), elements)

    def entry(self, name: str, field: str) -> bytes | None:
        stored: bytes | None = self._map(name).get(field)
        return stored

    def set_entry(self, name: str, field: str, value: bytes | None) -> None:
        if value:
            self._map(name).put(field, value)
        else:
            self._map(name).remove(field)

    def _new_row(self, key: str) -> Any:
        row = self._row_class.withPositions(1)
        row.setField(0, key)
        return row


def _update(state: Any, value: object) -> None:
    if value:
        state.update(value)
    else:
        state.clear()
