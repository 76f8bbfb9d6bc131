"""A location's clock: how its alarms get one line of time, however wrong their own times are.

While a location's clock runs evenly, its alarms keep their own order and spacing. Where it steps,
or another device's takes over, they go on from the last alarm by when they were sent. An alarm's
`time` is then its own less a `shift`, which only the output adds back.
"""

from bisect import bisect_left
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import compress, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.recent import are_remembered, is_newcomer, remember
from oncewatch.operators.time.timing import LATENESS_MS, STATE_TTL_MS, Timing

_TOGETHER_MS = 1000
_MAX_OTHERS = 8
_MAX_SHIFTS = 1000


class Clock(IntEnum):
    """What an alarm's own time is taken for. The last two are settled at its location."""

    HISTORY = 0
    """It is part of a past that is being handed over."""
    RIGHT = 1
    OLD = 2
    """It is long past, in a stream that has not shown a right clock, and may be an old one."""
    WRONG = 3
    ESTIMATED = 4
    """It was read after a pause, and when it was sent is only an estimate."""
    STRAY = 5
    """It is in history, and far from the alarms around it, whose time it has as `sent`."""


class Pairing(Protocol):
    """What the rules make of a location's alarms, which are given by their index in a batch."""

    late_clears: list[int]
    """The times of alarms that are late as raises, but as clears show a step of the clock."""

    def note(self, index: int, time: int) -> None:
        """Note an alarm once it has its time."""

    def has_stepped(self, index: int, time: int) -> bool | None:
        """Tell whether an alarm cannot be from that earlier time, or must be, or else None."""

    def renews(self, index: int) -> bool:
        """Whether the alarm ends a wait and starts the next, as a heartbeat does."""


class Adjusted(NamedTuple):
    """A location's alarms by their new `time`, and those that it has had before.

    `late_clears` are copies, at the location's latest time, of alarms that are late as raises but
    must still end what waits or stands.
    """

    rows: NDArray[Any]
    repeats: NDArray[Any]
    late_clears: NDArray[Any]


class _Alarm(NamedTuple):
    number: int
    own_time: int
    arrival: int
    sent: int
    clock: int
    last_arrival: int
    """That of the last alarm in its batch."""


@dataclass
class LocationClock:
    """A location's line of time, as its latest alarm left it. `skew` is how far that was ahead."""

    time: int = -FOREVER
    shift: int = 0
    sent: int = -FOREVER
    clock: int = Clock.HISTORY
    skew: int = 0
    others: list[list[int]] = field(default_factory=list)
    """Each other skew that the location has shown, with when it first and last did so."""
    shifts: list[list[int]] = field(default_factory=list)
    """Earlier shifts that a partial match may need, each after the last time that had it."""
    recent: bytes = b""
    """Digests of its last alarms; see `recent.py`."""

    def adjust(
        self, rows: NDArray[Any], pairing: Pairing, timing: Timing, current: bool
    ) -> Adjusted:
        """Put the location's next alarms, which are `in_order_sent`, on its line of time."""
        are_known, last_arrival = are_remembered(self.recent, rows), int(rows["arrival"].max())
        if current and self.clock == Clock.OLD:
            self.clock, self.skew = Clock.WRONG, self.time + self.shift - self.sent
        before = [self.time, self.shift]
        # A sender that repeats itself may start further back than the location remembers.
        repeated_to = int(rows["time"][are_known].max(initial=-FOREVER))
        # But a history's row that comes again has a new end, however early that is.
        positions = rows["position"].tolist()
        ends = {~own for own in compress(positions, are_known) if own >= 0}
        sents = [-FOREVER, *rows["sent"].tolist(), FOREVER]
        together = [later - sent < _TOGETHER_MS // 10 for sent, later in pairwise(sents)]
        is_repeat, adjusted = np.zeros(len(rows), bool), []
        columns = (rows[name].tolist() for name in ("time", "arrival", "sent", "clock"))
        for index, (own, arrival, sent, clock) in enumerate(zip(*columns, strict=True)):
            is_past = own - self.shift <= self.time and positions[index] not in ends
            if own <= repeated_to and (are_known[index] or is_past):
                # A clock that is set back by whole periods repeats its heartbeats' very times.
                is_alone = not (together[index] or together[index + 1]) or clock == Clock.ESTIMATED
                is_off = own - sent < self.skew - timing.tolerance_ms and clock != Clock.HISTORY
                if is_alone and is_off and pairing.renews(index):
                    repeated_to = -FOREVER
                else:
                    is_repeat[index] = True
                    continue
            alarm = _Alarm(index, own, arrival, sent, clock, last_arrival)
            adjusted.append(self._adjust_one(alarm, pairing, timing, current))
            pairing.note(index, own - adjusted[-1][0])
        fresh = rows.compress(~is_repeat)
        fresh["shift"], fresh["sent"], fresh["clock"] = np.array(adjusted).reshape(-1, 3).T
        fresh["time"] -= fresh["shift"]
        fresh = fresh.take(fresh["time"].argsort(kind="stable"))
        if any(shift != before[1] for shift, _, _ in adjusted):
            self._keep_shifts(before, fresh.compress(fresh["time"] > before[0]))
        is_set_back = np.count_nonzero(are_known) > np.count_nonzero(is_repeat)
        self.recent = remember(b"" if is_set_back else self.recent, fresh)
        clears = fresh[:0]
        if pairing.late_clears:
            clears = fresh.compress(np.isin(fresh["time"], pairing.late_clears))
            clears["shift"] += clears["time"] - (self.time + 1)
            clears["time"], clears["clock"] = self.time + 1, Clock.WRONG
        return Adjusted(fresh, rows.compress(is_repeat), clears)

    def own_times(self, times: Numbers) -> Numbers:
        """Return what the devices wrote, for the times of alarms that have been adjusted."""
        lasts, shifts = np.array([*self.shifts, [FOREVER, self.shift]]).T
        return np.asarray(times + shifts[lasts.searchsorted(times)])

    def forget(self, time: int, timing: Timing) -> None:
        """Let go of the shifts before `time`, and of clocks that have long been silent."""
        del self.shifts[: max(bisect_left(self.shifts, [time]), len(self.shifts) - _MAX_SHIFTS)]
        self.others = [
            [skew, first, last]
            for skew, first, last in self.others[-_MAX_OTHERS:]
            if self.sent - last
            < (timing.lateness_ms if self._is_near(skew, timing) else STATE_TTL_MS)
        ]

    def is_steady(self, timing: Timing) -> bool:
        """Whether `are_steady` may speak for this location."""
        return not self.shifts and not any(self._is_near(o[0], timing) for o in self.others)

    def _adjust_one(
        self, alarm: _Alarm, pairing: Pairing, timing: Timing, current: bool
    ) -> tuple[int, int, int]:
        """Return the alarm's shift, when it was sent, and what its time is taken for."""
        _, own, arrival, sent, clock, _ = alarm
        tolerance_ms, follows = timing.tolerance_ms, own - self.shift > self.time
        if clock == Clock.ESTIMATED:
            has_one_clock = all(o[1] > -FOREVER for o in self.others)
            is_known = self.time > -FOREVER and (
                has_one_clock or own - self.skew >= sent - tolerance_ms
            )
            is_in_turn = own - self.shift > self.time - tolerance_ms
            if is_known and is_in_turn and own - self.skew <= arrival + tolerance_ms:
                sent = own - self.skew
            elif not follows and sent < self.sent - timing.lateness_ms:
                sent = self.sent
            clock = Clock.RIGHT if -tolerance_ms <= own - sent <= timing.jitter_ms else Clock.WRONG
        elif clock in (Clock.HISTORY, Clock.STRAY) and self.clock == Clock.WRONG:
            is_as_before = abs(own - arrival - self.skew) <= tolerance_ms
            sent, clock = (arrival, Clock.WRONG) if is_as_before else (sent, clock)
        skew, is_own = own - sent, True
        if clock == Clock.STRAY:
            skew = skew if current or skew > 0 else 0
            sent, clock = (sent, Clock.WRONG) if current else (arrival, Clock.HISTORY)
        elif clock in (Clock.HISTORY, Clock.OLD):
            skew, is_own = 0, follows or self.skew <= tolerance_ms
        elif self.time > -FOREVER and not (
            self.clock == Clock.HISTORY and follows and skew <= tolerance_ms
        ):
            is_own, is_held_up = self._compare(alarm._replace(sent=sent), pairing, timing)
            if is_held_up:
                skew, clock = self.skew, Clock.WRONG if self.clock == Clock.WRONG else Clock.RIGHT
            elif not is_own and skew < -timing.jitter_ms and skew < self.skew:
                clock = Clock.WRONG
        if not is_own:
            moment = sent if clock == Clock.WRONG else own
            last = self.time + self.shift - self.skew * (self.clock == Clock.WRONG)
            self._leave(skew, sent, timing)
            self.shift = own - self.time - max(1, moment - last)
        if own - self.shift > self.time:
            is_plain = clock == Clock.RIGHT and self.is_steady(timing)
            self.time, self.sent, self.clock = own - self.shift, sent, clock
            self.skew = 0 if is_plain else skew
        return self.shift, sent, clock

    def _compare(self, alarm: _Alarm, pairing: Pairing, timing: Timing) -> tuple[bool, bool]:
        """Return whether an alarm keeps its own distance from the last, and if it was held up."""
        index, own, _, sent, _, last_arrival = alarm
        skew, time, tolerance_ms = own - sent, own - self.shift, timing.tolerance_ms
        step = skew - self.skew
        other = min(self.others, key=lambda o: abs(skew - o[0]), default=None)
        other = (
            other if other and abs(skew - other[0]) <= min(tolerance_ms, abs(step) - 1) else None
        )
        has_returned = other is not None and other[1] == -FOREVER
        is_overdue = step < -timing.jitter_ms and sent - self.sent > timing.delay_ms
        is_behind = time < self.time and (is_overdue or step < -tolerance_ms)
        has_stepped = pairing.has_stepped(index, time) if is_behind else None
        if step > tolerance_ms:
            # What a device had buffered is sent together, and catches up with the present. Its
            # clock has then only just seemed to fall behind.
            was_buffered = sent - self.sent < _TOGETHER_MS and step <= STATE_TTL_MS
            has_fallen_behind = any(other[2] > sent - LATENESS_MS for other in self.others)
            was_buffered &= has_fallen_behind or is_newcomer(self.recent, last_arrival)
            is_possible = skew <= tolerance_ms or self.skew > tolerance_ms
            return was_buffered and is_possible and not has_returned, False
        if has_stepped or step < -timing.most_late_ms:
            return time > self.time and not has_returned, False
        if is_behind and has_stepped is None and self.skew > timing.jitter_ms:
            return False, False  # A clock that is ahead makes no other late.
        if step >= -tolerance_ms:
            return not (has_returned and abs(step) > timing.jitter_ms), False
        if other and other[1] <= sent - tolerance_ms and has_stepped is None:
            return time > self.time and not has_returned, False
        if other:
            other[2] = sent
        else:
            self.others.append([skew, sent, sent])
        return True, True

    def _leave(self, skew: int, sent: int, timing: Timing) -> None:
        """Remember the last alarm's clock, as one with this `skew` takes over."""
        near = min(timing.tolerance_ms, abs(skew - self.skew) // 2)
        self.others = [
            o for o in self.others if min(abs(o[0] - skew), abs(o[0] - self.skew)) > near
        ]
        self.others.append([self.skew, -FOREVER, sent])

    def _is_near(self, skew: int, timing: Timing) -> bool:
        return abs(skew - self.skew) <= 2 * timing.tolerance_ms

    def _keep_shifts(self, before: list[int], rows: NDArray[Any]) -> None:
        times, shifts = np.append(before[0], rows["time"]), np.append(before[1], rows["shift"])
        lasts = np.flatnonzero(changes(shifts))[1:] - 1
        self.shifts += np.column_stack([times[lasts], shifts[lasts]]).tolist()


def take_for_history(rows: NDArray[Any], marks: Marks) -> None:
    """Treat the marked alarms as history, whose waits run from its arrival."""
    rows["clock"][marks], rows["sent"][marks] = Clock.HISTORY, rows["arrival"][marks]


def in_order_sent(rows: NDArray[Any]) -> NDArray[Any]:
    """Sort a location's alarms as they were sent, which for history is by their own times."""
    if len(rows) == 1:
        return rows
    is_past = np.isin(rows["clock"], [Clock.HISTORY, Clock.OLD, Clock.STRAY])
    positions = np.maximum(rows["position"], ~rows["position"])
    order: Numbers = np.lexsort([positions, np.where(is_past, rows["time"], rows["sent"])])
    return rows.take(order)


def are_steady(
    rows: NDArray[Any], sizes: Numbers, heads: NDArray[Any], timing: Timing, current: bool
) -> Marks:
    """Mark the locations at which `adjust` would keep the shift and the order of own times.

    `rows` are by location and own time, and `heads` have each location's `LocationClock`.
    """
    starts, clocks = sizes.cumsum() - sizes, rows["clock"]
    is_new, skews = heads["time"] == -FOREVER, skews_of(rows)
    is_odd = (clocks == Clock.STRAY) | ((clocks == Clock.ESTIMATED) & (skews != 0))
    steady: Marks = (rows["time"][starts] - heads["shift"] > heads["time"]) & (heads["uneven"] == 0)
    steady &= ~np.logical_or.reduceat(is_odd, starts) & ~(current & (heads["clock"] == Clock.OLD))
    if skews.any() or heads["skew"].any():
        usual = np.where(is_new, skews[starts], heads["skew"])
        low, high = (f.reduceat(skews, starts) for f in (np.minimum, np.maximum))
        is_wrong = np.logical_and.reduceat(clocks == Clock.WRONG, starts)
        spread = np.maximum(high, usual) - np.minimum(low, usual)
        steady &= np.where(is_wrong, spread <= timing.jitter_ms, (spread == 0) & (usual == 0))
    return steady


def moments(rows: NDArray[Any], is_current: bool = False) -> Numbers:
    """Return when alarms took place: at their own times, or else when they were sent."""
    clocks = rows["clock"]
    is_unbelieved = (clocks >= (Clock.OLD if is_current else Clock.WRONG)) & (clocks != Clock.STRAY)
    return np.where(is_unbelieved, rows["sent"], rows["time"] + rows["shift"])


def skews_of(rows: NDArray[Any]) -> Numbers:
    """Return how far each alarm's clock is ahead, which is 0 for one that is believed."""
    skews = rows["time"] + rows["shift"] - rows["sent"]
    is_estimated = (rows["clock"] == Clock.ESTIMATED) & (skews != 0)
    return np.where((rows["clock"] == Clock.WRONG) | is_estimated, skews, 0)
