"""How far the stream's own time has surely come."""

from collections import deque
from typing import NamedTuple

from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.shipments import Progress


class Present(NamedTuple):
    """How far all input has been judged."""

    time: int = -FOREVER
    """In the stream's event time."""
    wall: int = -FOREVER
    """By arrival."""


class StreamTime:
    """The stream is past a time once all that can be earlier has arrived and been handled.

    A reading counts only as far as the later ones bear it out.
    """

    def __init__(self) -> None:
        self._readings: deque[tuple[int, int]] = deque()
        self.time = -FOREVER

    def move_on(self, progress: Progress, settled: int) -> None:
        """All that had arrived by the wall time `settled` has been handled."""
        readings = self._readings
        if not readings or progress.wall > readings[-1][0]:
            readings.append((progress.wall, progress.time))
        if readings[0][0] <= settled:
            while len(readings) > 1 and readings[1][0] <= settled:
                readings.popleft()
            self.time = min(settled, *(reading for _, reading in readings))
