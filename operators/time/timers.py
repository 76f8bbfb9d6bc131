"""When a wait is over: the watermark, and a queue of the keys that wait for it.

A wait is measured from when the alarm that started it was sent, so no device's clock can cut it
short. Only in history, which outruns the wall clock, does the stream's own time end it as well.
"""

from collections import deque
from heapq import heapify, heappop, heappush
from typing import Any, NamedTuple

from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import Clock
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.timing import PORTIONS_APART_MS


class Watermark(NamedTuple):
    """How far all input has been handled, or how far it must be for a timer to fire."""

    time: int = -FOREVER
    """In the stream's event time."""
    wall: int = -FOREVER
    """By arrival."""

    def has_reached(self, due: "Watermark") -> bool:
        return due.time <= self.time or due.wall <= self.wall


NEVER = Watermark(FOREVER, FOREVER)


def runs_on_event_time(clock: Any, is_current: bool) -> Any:
    """Tell, for a `Clock` or an array of them, whether the stream's time ends such a wait."""
    return (clock == Clock.HISTORY) | ((clock == Clock.OLD) & (not is_current))


def wait_start(sent: Any, clock: Any) -> Any:
    """Return the wall time from which the waits of such alarms run."""
    return sent + PORTIONS_APART_MS * (clock == Clock.HISTORY)


class StreamTime:
    """The event time that a live stream is past: all that can be earlier has been handled.

    A reading counts only as far as the later ones bear it out.
    """

    def __init__(self) -> None:
        self._readings: deque[tuple[int, int]] = deque()
        self._moved_at = -FOREVER
        self.time = -FOREVER

    def move_on(self, progress: Progress, settled: int) -> None:
        """Note a reading. All that had arrived by the wall time `settled` has been handled."""
        readings, before = self._readings, self.time
        if not readings or progress.wall > readings[-1][0]:
            readings.append((progress.wall, progress.time))
        if readings[0][0] <= settled:
            while len(readings) > 1 and readings[1][0] <= settled:
                readings.popleft()
            self.time = min(settled, *(reading for _, reading in readings))
        self._moved_at = self._moved_at if self.time == before else settled

    def run_on(self, wall: int) -> int:
        """Return its time, which goes on with the wall clock once it has been quiet."""
        quiet_ms = max(0, wall - self._moved_at - PORTIONS_APART_MS)
        return min(wall, self.time + quiet_ms) if self.time > -FOREVER else -FOREVER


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
