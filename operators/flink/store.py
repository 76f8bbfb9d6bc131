"""Flink's keyed state, under any of the subtask's keys."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from pyflink.datastream import RuntimeContext
from pyflink.datastream.state import ListStateDescriptor, MapStateDescriptor, StateDescriptor

from oncewatch.operators.arrays import Numbers, packed, renumbered, unpacked
from oncewatch.operators.flink.handles import java_backend, java_state, new_glue
from oncewatch.operators.state.store import Lists, Store
from oncewatch.rules.network.keys import strings


class FlinkStore(Store):
    """A store for all keys of a subtask. It sets the current key, as mini-batch operators do.

    It has the `declared` states. A name that ends in a slash declares all that start with it.
    Loops over many keys run in BulkState.java, since a call into Java costs more than an access.
    """

    def __init__(self, context: RuntimeContext, declared: Sequence[StateDescriptor]) -> None:
        self.context = context
        self._declared = {descriptor.name: descriptor for descriptor in declared}
        self.bulk = new_glue(context, "BulkState")
        self.bulk.open(java_backend(context))
        self.state = cache(self._register)
        """Returns PyFlink's state of a name."""
        self._number = cache(lambda name: self.bulk.add(java_state(self.state(name))))

    def select(self, key: str) -> None:
        self.bulk.select(key)

    def keys(self, name: str) -> Iterator[str]:
        keys, _ = unpacked(self.bulk.keys(name), pa.string())
        return (key for start in range(0, len(keys), 4096) for key in strings(keys[start:][:4096]))

    def value(self, name: str) -> bytes | None:
        stored: bytes | None = self.state(name).value()
        return stored

    def set_value(self, name: str, value: bytes | None) -> None:
        _update(self.state(name), value)

    def elements(self, name: str) -> list[bytes]:
        return list(self.state(name).get())

    def set_elements(self, name: str, elements: list[bytes]) -> None:
        _update(self.state(name), elements)

    def entry(self, name: str, field: str) -> bytes | None:
        stored: bytes | None = self.state(name).get(field)
        return stored

    def set_entry(self, name: str, field: str, value: bytes | None) -> None:
        if value:
            self.state(name).put(field, value)
        else:
            self.state(name).remove(field)

    def values(self, name: str, keys: pa.Array) -> pa.Array:
        number = self._number(name)
        return unpacked(self.bulk.values(number, packed(keys)))[0]

    def set_values(self, name: str, keys: pa.Array, values: pa.Array) -> None:
        self.bulk.setValues(self._number(name), packed(keys), packed(values))

    def lists(self, lists: Lists) -> tuple[Numbers, pa.Array]:
        stored = self.bulk.lists(self._list_numbers(lists), packed(lists.keys))
        elements, stop = unpacked(stored)
        return np.frombuffer(stored, "<i4", offset=stop), elements

    def set_lists(self, lists: Lists, sizes: Numbers, elements: pa.Array) -> None:
        numbers, keys = self._list_numbers(lists), packed(lists.keys)
        self.bulk.setLists(numbers, keys, sizes.astype("<i4").tobytes(), packed(elements))

    def _list_numbers(self, lists: Lists) -> bytes:
        used, indexes = renumbered(lists.indexes, len(lists.names))
        numbers = [self._number(lists.names[index]) for index in used.tolist()]
        return np.array(numbers, "<i4")[indexes].tobytes()

    def _register(self, name: str) -> Any:
        descriptor = copy(self._declared["".join(name.partition("/")[:2])])
        descriptor.name = name
        if isinstance(descriptor, ListStateDescriptor):
            return self.context.get_list_state(descriptor)
        if isinstance(descriptor, MapStateDescriptor):
            return self.context.get_map_state(descriptor)
        return self.context.get_state(descriptor)


def _update(state: Any, value: object) -> None:
    if value:
        state.update(value)
    else:
        state.clear()
