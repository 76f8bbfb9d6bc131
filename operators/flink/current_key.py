"""Flink's state and timers under the current key, as the counter and the judge ask for them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from pyflink.datastream import TimerService
from pyflink.datastream.state import MapState

from oncewatch.operators.batches.rows import ALARM
from oncewatch.operators.state import codec
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.policy import EventTime
from oncewatch.operators.time.timers import Timers, Watermark


class KeyStore(Store):
    """Flink's keyed states, by name. Every key that it is given is taken to be the current one."""

    def __init__(self, states: Mapping[str, Any]) -> None:
        self._value: Callable[[str], Any] = states.__getitem__
        self._list = self._map = self._value

    def select(self, key: str) -> None:
        """Do nothing, since Flink has set the key."""

    def keys(self, name: str, of_lists: bool = False) -> Iterator[str]:
        raise TypeError("Flink's public API cannot list keys")

    def value(self, name: str) -> bytes | None:
        stored: bytes | None = self._value(name).value()
        return stored

    def set_value(self, name: str, value: bytes | None) -> None:
        update_state(self._value(name), value)

    def elements(self, name: str) -> list[bytes]:
        return list(self._list(name).get())

    def set_elements(self, name: str, elements: list[bytes]) -> None:
        update_state(self._list(name), elements)

    def entry(self, name: str, field: str) -> bytes | None:
        stored: bytes | None = self._map(name).get(field)
        return stored

    def set_entry(self, name: str, field: str, value: bytes | None) -> None:
        if value:
            self._map(name).put(field, value)
        else:
            self._map(name).remove(field)


def update_state(state: Any, value: object) -> None:
    if value:
        state.update(value)
    else:
        state.clear()


class KeyTime(EventTime):
    """Event time at the current key, with Flink's timers. The one that fires is the watermark."""

    def __init__(self) -> None:
        super().__init__(ALARM)
        self.is_first = False

    def move_to(self, time: int, key: str, timers: TimerService) -> None:
        self.watermark, self._key, self._timers = Watermark(time), key, timers

    def timer_queue(self) -> Timers:
        return self

    def add(self, key: str, due: Watermark) -> None:
        self._timers.register_event_time_timer(due.time)

    def due(self, watermark: Watermark) -> list[str]:
        return [self._key]


class TimeBuffer:
    """A `MapState` from a time to the elements that wait for it."""

    def __init__(self, state: MapState) -> None:
        self._state = state

    def add(self, time: int, content: list[Any] | None) -> bool:
        """Add the content, if there is any. Returns whether something waits for this time."""
        stored = self._state.get(time)
        if content:
            waiting = codec.load_json(stored) if stored else []
            self._state.put(time, codec.dump_json([*waiting, content], 7))
        return bool(stored or content)

    def pop(self, time: int) -> list[list[Any]]:
        if not (stored := self._state.get(time)):
            return []
        self._state.remove(time)
        return list(codec.load_json(stored))
