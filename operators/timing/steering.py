"""Which of a location's lanes each of its alarms is counted in.

Alarms that come in order all go on from the lane that has come furthest, whatever their clocks,
and so are counted exactly as in a replay. A clock that jumps back, or one device of a district
that is hours off, gets a lane of its own and makes nothing else late.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Clock
from oncewatch.operators.timing.lanes import MAX_SPARES, Lane, Location, are_alike
from oncewatch.operators.timing.recent import are_remembered, remember


class Run(NamedTuple):
    """Alarms to count in a lane. Those without one are late."""

    lane: Lane | None
    rows: NDArray[Any]
    stepped_back: bool = False
    """Whether the lane is new, and behind alarms whose clock was not known to be ahead."""


class Steering:
    """`reach_ms` is the longest `within` of the locations' rules."""

    def __init__(self, tolerance_ms: int, reach_ms: int) -> None:
        self.tolerance_ms = tolerance_ms
        self._reach_ms = reach_ms

    def runs(self, location: Location, rows: NDArray[Any]) -> Iterator[Run]:
        """Share out sorted alarms. Each run must be counted before the next is asked for."""
        skews = rows["skew"]
        head = location.head if location.lanes else location.open_lane(int(skews[0]), 0)
        extremes = (int(skews.min()), int(skews.max())) if skews.any() else (0,)
        if rows["time"][0] > head.done and all(head.fits(s, self.tolerance_ms) for s in extremes):
            counted = rows
            yield _run(head, rows)
        else:
            known = set(location.lanes)
            shares = self._share_out(location, head, rows)
            onward, counted = shares.pop(head, None), np.delete(rows, shares.get(None, []))
            for lane, indexes in shares.items():
                if lane is None:
                    yield Run(None, rows.take(indexes))
                else:
                    back = lane not in known and head.skew <= 0
                    yield _run(lane, rows.take(indexes))._replace(stepped_back=back)
            if onward:
                yield from self._go_on(location, head, rows.take(onward))
            location.trim()
        location.recent = remember(location.recent, counted)

    def _share_out(
        self, location: Location, head: Lane, rows: NDArray[Any]
    ) -> dict[Lane | None, list[int]]:
        repeats = are_remembered(location.recent, rows)
        # A sender that repeats itself may start further back than the location remembers.
        repeated_to = int(rows["time"][repeats].max(initial=-FOREVER))
        reached = {lane: lane.done for lane in location.lanes}
        shares: dict[Lane | None, list[int]] = {}
        instant, lane = None, None
        columns = (rows[name].tolist() for name in ("time", "skew", "clock", "arrival"))
        for index, (time, skew, clock, arrival) in enumerate(zip(*columns, strict=True)):
            if time != instant:
                instant = time
                own = self._latest(self._like(reached, time, skew), time)
                if time > head.done:
                    lane = own if own and (own in shares or _is_busy(own, time)) else head
                elif time <= repeated_to:
                    lane = None
                elif own or self._is_late(time, skew, clock, location):
                    lane = own
                else:
                    near = [x for x in reached if time - reached[x] <= self._reach_ms]
                    lane = self._latest(list(reached) if clock == Clock.HISTORY else near, time)
                    if lane is None and (clock != Clock.HISTORY or head.skew > 0):
                        lane = location.open_lane(skew, arrival)
                if lane:
                    reached[lane] = time
            shares.setdefault(lane, []).append(index)
        return shares

    def _like(self, reached: dict[Lane, int], time: int, skew: int) -> list[Lane]:
        """Return the lanes that seem to follow the same clock, by their skew or by their time."""
        return [
            lane
            for lane, last in reached.items()
            if lane.fits(skew, self.tolerance_ms)
            or ((lane.skew > 0) == (skew > 0) and time - last <= self.tolerance_ms)
        ]

    def _is_late(self, time: int, skew: int, clock: int, location: Location) -> bool:
        """An alarm that is only a little behind shows a slow path, and not another clock.

        The exception is a wrong clock that starts over, as one that is reset at every boot.
        """
        tolerance_ms = self.tolerance_ms
        return any(
            lane.fits(skew, tolerance_ms)
            or (
                lane.skew <= 0
                and lane.done - time <= tolerance_ms
                and (clock != Clock.WRONG or lane.skew >= -tolerance_ms)
            )
            for lane in location.lanes
            if lane.done >= time
        )

    def _go_on(self, location: Location, head: Lane, rows: NDArray[Any]) -> Iterator[Run]:
        """Count in the head, and leave a spare after the last alarm of each clock."""
        times, skews = rows["time"], [head.skew, *rows["skew"].tolist()]
        clocks, stops = [skews[-1]], {len(rows)}
        for stop in range(len(rows) - 1, -1, -1):
            if not any(are_alike(skews[stop], other, self.tolerance_ms) for other in clocks):
                clocks.append(skews[stop])
                stops.add(int(times.searchsorted(times[stop - 1], "right")) if stop else 0)
                if len(clocks) > MAX_SPARES:
                    break
        start = 0
        for stop in sorted(stops):
            if stop:
                yield _run(head, rows[start:stop])
            if stop < len(rows):
                location.leave_spare(head, self.tolerance_ms)
            start = stop

    @staticmethod
    def _latest(lanes: list[Lane], time: int) -> Lane | None:
        """Return the lane that has come furthest without reaching `time`."""
        earlier = (lane for lane in lanes if lane.done < time)
        return max(earlier, key=lambda lane: (lane.done, not lane.spare), default=None)


def _is_busy(lane: Lane, time: int) -> bool:
    return not lane.spare and any(expiry >= time for expiry in lane.expiries.values())


def _run(lane: Lane, rows: NDArray[Any]) -> Run:
    lane.skew, lane.used_at, lane.spare = int(rows["skew"][-1]), int(rows["arrival"][-1]), False
    return Run(lane, rows)
