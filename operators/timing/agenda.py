"""Which keys need a look when time passes without input."""

from heapq import heapify, heappop, heappush

from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.timing.present import Present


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


class Agenda:
    """A key is due when either the stream's time or the wall clock has come far enough."""

    def __init__(self) -> None:
        self._by_time, self._by_wall = _Queue(), _Queue()

    def add(self, key: str, due: Present) -> None:
        self._by_time.add(key, due.time)
        self._by_wall.add(key, due.wall)

    def due(self, present: Present) -> list[str]:
        return sorted({*self._by_time.due(present.time), *self._by_wall.due(present.wall)})
