"""Keyed state as the counter and the judge see it, and a form of it in memory."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Numbers
from oncewatch.operators.state import codec
from oncewatch.rules.network.keys import strings


class Lists(NamedTuple):
    """Many lists, each given by an index into `names` and by a key."""

    names: Sequence[str]
    indexes: Numbers
    keys: pa.Array


class Store(ABC):
    """Named values, lists and maps under keys. What is empty takes no room."""

    @abstractmethod
    def select(self, key: str) -> None:
        """Make the methods that take no keys work on this one. It must be the subtask's own."""

    @abstractmethod
    def keys(self, name: str) -> Iterator[str]:
        """Yield the keys that had the value or list `name` at the time of the call."""

    @abstractmethod
    def value(self, name: str) -> bytes | None: ...

    @abstractmethod
    def set_value(self, name: str, value: bytes | None) -> None: ...

    @abstractmethod
    def elements(self, name: str) -> list[bytes]: ...

    @abstractmethod
    def set_elements(self, name: str, elements: list[bytes]) -> None: ...

    @abstractmethod
    def entry(self, name: str, field: str) -> bytes | None: ...

    @abstractmethod
    def set_entry(self, name: str, field: str, value: bytes | None) -> None: ...

    def values(self, name: str, keys: pa.Array) -> pa.Array:
        """Return each key's value, or empty bytes. This and those below change the selected key."""
        return pa.array([self.value(name) or b"" for _ in self._selecting(keys)], pa.binary())

    def set_values(self, name: str, keys: pa.Array, values: pa.Array) -> None:
        for _, value in zip(self._selecting(keys), strings(values), strict=True):
            self.set_value(name, value)

    def lists(self, lists: Lists) -> tuple[Numbers, pa.Array]:
        """Return the size of each list, and all their elements."""
        names, indexes, keys = lists
        found = [self.elements(names[indexes[n]]) for n in self._selecting(keys)]
        sizes = np.array([len(elements) for elements in found], np.int64)
        return sizes, pa.array(chain.from_iterable(found), pa.binary())

    def set_lists(self, lists: Lists, sizes: Numbers, elements: pa.Array) -> None:
        (names, indexes, keys), left = lists, iter(strings(elements))
        for n in self._selecting(keys):
            self.set_elements(names[indexes[n]], list(islice(left, sizes[n])))

    def clear_lists(self, name: str, keys: pa.Array) -> None:
        zeros = np.zeros(len(keys), np.int64)
        self.set_lists(Lists([name], zeros, keys), zeros, pa.array([], pa.binary()))

    def _selecting(self, keys: pa.Array) -> Iterator[int]:
        for number, key in enumerate(strings(keys)):
            self.select(key)
            yield number


class MemoryStore(Store):
    """A store for the commands and tests that run without Flink."""

    def __init__(self) -> None:
        self.states: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        self._key = ""

    def select(self, key: str) -> None:
        self._key = key

    def keys(self, name: str) -> Iterator[str]:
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
        return pa.array(list(map(self.states[name].get, strings(keys), repeat(b""))), pa.binary())

    def _set(self, name: str, value: object) -> None:
        if value:
            self.states[name][self._key] = value
        else:
            self.states[name].pop(self._key, None)


def in_pieces(keys: Iterable[str]) -> Iterator[pa.Array]:
    """Yield keys in arrays of a size that suits one call to a store."""
    left = iter(keys)
    while some := list(islice(left, 1 << 15)):
        yield pa.array(some, pa.string())


def formats_of(elements: pa.Array) -> list[int]:
    """Return the formats of some stored values. It is a ValueError if one is of a later release."""
    stamps = pc.binary_slice(elements, 0, 1).unique().to_pylist()
    return list(map(codec.format_of, stamps))
