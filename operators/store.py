"""Keyed state as the stages see it, and a form of it that lives in memory."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Numbers
from oncewatch.rules.keys import strings


class Lists(NamedTuple):
    """Many lists, each given by an index into `names` and by a key."""

    names: Sequence[str]
    indexes: Numbers
    keys: pa.Array


class Store(Protocol):
    """Named values, lists and maps under keys. What is empty takes no room."""

    def select(self, key: str) -> None:
        """Make the methods that take no keys work on this one. All must be the subtask's own."""

    def keys(self, name: str, of_lists: bool = False) -> Iterator[str]:
        """Yield the keys that had the value or list `name` at the time of the call."""

    def value(self, name: str) -> bytes | None: ...

    def set_value(self, name: str, value: bytes | None) -> None: ...

    def elements(self, name: str) -> list[bytes]: ...

    def set_elements(self, name: str, elements: list[bytes]) -> None: ...

    def entry(self, name: str, field: str) -> bytes | None: ...

    def set_entry(self, name: str, field: str, value: bytes | None) -> None: ...

    def values(self, name: str, keys: pa.Array) -> pa.Array:
        """Return each key's value, or empty bytes. This and those below change the selected key."""

    def set_values(self, name: str, keys: pa.Array, values: pa.Array) -> None: ...

    def lists(self, lists: Lists) -> tuple[Numbers, pa.Array]:
        """Return the size of each list, and all their elements."""

    def set_lists(self, lists: Lists, sizes: Numbers, elements: pa.Array) -> None: ...


class MemoryStore:
    def __init__(self) -> None:
        self.states: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        self._key = ""

    def select(self, key: str) -> None:
        self._key = key

    def keys(self, name: str, of_lists: bool = False) -> Iterator[str]:
        return iter(list(self.states[name]))

    def value(self, name: str) -> bytes | None:
        return self.states[name].get(self._key)

    def set_value(self, name: str, value: bytes | None) -> None:
        self._set(name, value)

    def elements(self, name: str) -> list[bytes]:
        return list(self.states[name].get(self._key, ()))

    def set_elements(self, name: str, elements: list[bytes]) -> None:
        self._set(name, elements)

    def entry(self, name: str, field: str) -> bytes | None:
        return self.value(f"{name}/{field}")

    def set_entry(self, name: str, field: str, value: bytes | None) -> None:
        self._set(f"{name}/{field}", value)

    def values(self, name: str, keys: pa.Array) -> pa.Array:
        return pa.array([self.value(name) or b"" for _ in self._selecting(keys)], pa.binary())

    def set_values(self, name: str, keys: pa.Array, values: pa.Array) -> None:
        for _, value in zip(self._selecting(keys), strings(values), strict=True):
            self.set_value(name, value)

    def lists(self, lists: Lists) -> tuple[Numbers, pa.Array]:
        names, indexes, keys = lists
        found = [self.elements(names[indexes[n]]) for n in self._selecting(keys)]
        sizes = np.array([len(elements) for elements in found], np.int64)
        return sizes, pa.array(chain.from_iterable(found), pa.binary())

    def set_lists(self, lists: Lists, sizes: Numbers, elements: pa.Array) -> None:
        (names, indexes, keys), left = lists, iter(strings(elements))
        for n in self._selecting(keys):
            self.set_elements(names[indexes[n]], list(islice(left, sizes[n])))

    def _selecting(self, keys: pa.Array) -> Iterator[int]:
        for number, key in enumerate(strings(keys)):
            self.select(key)
            yield number

    def _set(self, name: str, value: object) -> None:
        if value:
            self.states[name][self._key] = value
        else:
            self.states[name].pop(self._key, None)
