"""Flink's keyed state, under any of the subtask's keys."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from pyflink.common import Types
from pyflink.datastream import RuntimeContext
from pyflink.datastream.state import ListStateDescriptor, MapStateDescriptor, ValueStateDescriptor

from oncewatch.operators.arrays import Numbers, packed, renumbered, unpacked
from oncewatch.operators.flink.current_key import KeyStore
from oncewatch.operators.flink.handles import java_backend, java_state, new_glue
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.state.store import Lists


class FlinkStore(KeyStore):
    """A store for all keys of a subtask. It sets the current key, as mini-batch operators do.

    Loops over many keys run in BulkState.java, since a call into Java costs more than an access.
    """

    def __init__(self, context: RuntimeContext) -> None:
        # Only a Python that runs inside the JVM can import this.
        from pemja import findClass

        self._namespace = findClass("org.apache.flink.runtime.state.VoidNamespace").get()
        self._backend = java_backend(context)
        self._bulk = new_glue(context, "BulkState")
        self._bulk.open(self._backend)
        self._numbers: dict[str, int] = {}
        self._value = cache(lambda name: context.get_state(ValueStateDescriptor(name, BYTES)))
        self._list = cache(lambda name: context.get_list_state(ListStateDescriptor(name, BYTES)))
        self._map = cache(
            lambda name: context.get_map_state(MapStateDescriptor(name, Types.STRING(), BYTES))
        )

    def select(self, key: str) -> None:
        self._bulk.select(key)

    def keys(self, name: str, of_lists: bool = False) -> Iterator[str]:
        (self._list if of_lists else self._value)(name)
        stream = self._backend.getKeys(name, self._namespace)
        rows = stream.toArray()
        stream.close()
        return (row.getField(0) for row in rows)

    def values(self, name: str, keys: pa.Array) -> pa.Array:
        number = self._number(name, self._value)
        return unpacked(self._bulk.values(number, packed(keys)))[0]

    def set_values(self, name: str, keys: pa.Array, values: pa.Array) -> None:
        self._bulk.setValues(self._number(name, self._value), packed(keys), packed(values))

    def lists(self, lists: Lists) -> tuple[Numbers, pa.Array]:
        stored = self._bulk.lists(self._list_numbers(lists), packed(lists.keys))
        elements, stop = unpacked(stored)
        return np.frombuffer(stored, "<i4", offset=stop), elements

    def set_lists(self, lists: Lists, sizes: Numbers, elements: pa.Array) -> None:
        numbers, keys = self._list_numbers(lists), packed(lists.keys)
        self._bulk.setLists(numbers, keys, sizes.astype("<i4").tobytes(), packed(elements))

    def _list_numbers(self, lists: Lists) -> bytes:
        used, indexes = renumbered(lists.indexes, len(lists.names))
        numbers = [self._number(lists.names[index], self._list) for index in used.tolist()]
        return np.array(numbers, "<i4")[indexes].tobytes()

    def _number(self, name: str, state_of: Callable[[str], Any]) -> int:
        if name not in self._numbers:
            self._numbers[name] = self._bulk.add(java_state(state_of(name)))
        return self._numbers[name]
