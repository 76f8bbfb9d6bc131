"""The time by which a live job's waits end.

That is the wall clock, once the input has shown that it is current. While old alarms are read it is
their own time, which goes on with the wall clock when they stop.
"""

from collections import deque

from oncewatch.operators.batches.progress import Front
from oncewatch.operators.limits import FOREVER


class StreamTime:
    """Follows the input's fronts. One takes effect when the alarms before it have been handled."""

    def __init__(self) -> None:
        self._fronts = deque([(-FOREVER, Front())])
        """Each front with the wall time at which it was heard of, from the one in effect on."""

    @property
    def front(self) -> Front:
        """The last one that was heard of."""
        return self._fronts[-1][1]

    def note(self, front: Front, wall: int) -> None:
        if front.time > -FOREVER and front != self.front:
            self._fronts.append((wall, front))

    def at(self, wall: int, is_current: bool) -> int:
        """Return the time when all that had arrived by `wall` has been handled.

        A front counts only as far as the later ones bear it out.
        """
        fronts = self._fronts
        while len(fronts) > 1 and fronts[1][0] <= wall:
            fronts.popleft()
        return min(_time_of(front, wall, is_current) for _, front in fronts)


def _time_of(front: Front, wall: int, is_current: bool) -> int:
    is_paused = wall < front.runs_from
    if is_current and not (is_paused and front.is_history):
        return wall
    if is_paused or front.time == -FOREVER:
        return min(wall, front.time)
    return min(wall, front.latest + wall - front.runs_from)
