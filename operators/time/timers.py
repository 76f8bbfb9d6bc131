"""When a wait is over: the watermark, and a queue of the keys that wait for it."""

from heapq import heapify, heappop, heappush
from typing import NamedTuple

from oncewatch.operators.limits import FOREVER


class Watermark(NamedTuple):
    """How far all input has been handled, or how far it must be for a timer to fire."""

    time: int = -FOREVER
    """In the stream's time, by which every wait ends."""
    wall: int = -FOREVER
    """By arrival, which is what idle state expires by."""

    def has_reached(self, due: "Watermark") -> bool:
        return due.time <= self.time or due.wall <= self.wall


NEVER = Watermark(FOREVER, FOREVER)


class _Queue:
    """Keeps each key's earliest time. A look that turns out to be early does no harm."""

    def __init__(self) -> None:
        self._times: dict[str, int] = {}
        self._heap: list[tuple[int, str]] = []

    def add(self, key: str, time: int) -> None:
        if time >= FOREVER:
            self._times.pop(key, None)
        elif time < self._times.get(key, FOREVER):
            self._times[key] = time
            heappush(self._heap, (time, key))
        if len(self._heap) > 2 * len(self._times) + 1000:
            self._heap = [(time, key) for key, time in self._times.items()]
            heapify(self._heap)

    def due(self, now: int) -> list[str]:
        keys = []
        while self._heap and self._heap[0][0] <= now:
            time, key = heappop(self._heap)
            if self._times.get(key) == time:
                del self._times[key]
                keys.append(key)
        return keys


class TimerQueue:
    """Timers in memory. They are not stored, but set again from the state at a restore."""

    def __init__(self) -> None:
        self._by_time, self._by_wall = _Queue(), _Queue()

    def add(self, key: str, due: Watermark) -> None:
        self._by_time.add(key, due.time)
        self._by_wall.add(key, due.wall)

    def due(self, watermark: Watermark) -> list[str]:
        """Return the keys whose timers fire. A key may be among them too early."""
        return sorted({*self._by_time.due(watermark.time), *self._by_wall.due(watermark.wall)})
