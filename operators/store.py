"""Keyed state as the stages see it, and a form of it that lives in memory."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Protocol


class Store(Protocol):
    """Named values, lists and maps under one key at a time. What is empty takes no room."""

    def select(self, key: str) -> None:
        """Make the other methods work on this key, which must be one of the subtask's own."""

    def keys(self, name: str) -> Iterator[str]:
        """Yield the keys that had the value `name` at the time of the call."""

    def value(self, name: str) -> bytes | None: ...

    def set_value(self, name: str, value: bytes | None) -> None: ...

    def elements(self, name: str) -> list[bytes]: ...

    def set_elements(self, name: str, elements: list[bytes]) -> None: ...

    def entry(self, name: str, field: str) -> bytes | None: ...

    def set_entry(self, name: str, field: str, value: bytes | None) -> None: ...


class MemoryStore:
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

    def _set(self, name: str, value: object) -> None:
        if value:
            self.states[name][self._key] = value
        else:
            self.states[name].pop(self._key, None)
