"""A location's clock: how its alarms get one line of time, however wrong their own times are.

While a location's clock runs evenly, its alarms keep their own order and spacing. Where it steps,
or another device's takes over, they go on from the last alarm by when they were sent. An alarm's
`time` is then its own less a `shift`, which only the output adds back.
"""

from bisect import bisect_left
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import compress, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.recent import are_remembered, is_newcomer, remember
from oncewatch.operators.time.stamps import Clock
from oncewatch.operators.time.timing import LATENESS_MS, STATE_TTL_MS, Timing

_TOGETHER_MS = 1000
_MAX_OTHERS = 8
_MAX_SHIFTS = 1000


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


class OtherClock(NamedTuple):
    """A skew that a location has shown besides its present one, and when its alarms were sent."""

    skew: int
    first_sent: int
    last_sent: int

    @property
    def has_led(self) -> bool:
        """Whether the line of time once followed it. Otherwise its alarms were taken for late."""
        return self.first_sent == -FOREVER


class _Verdict(Enum):
    """What an alarm shows, when it is held against its location's last one."""

    SAME_CLOCK = auto()
    """It keeps its own distance from the last alarm."""
    HELD_UP = auto()
    """So does this one, but it is late, and so says nothing of its clock."""
    CLOCK_WAS_SET = auto()
    """It follows the last alarm by when the two were sent."""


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
    others: list[OtherClock] = field(default_factory=list)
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
        ends = {~start for start in compress(positions, are_known) if start >= 0}
        sents = [-FOREVER, *rows["sent"].tolist(), FOREVER]
        together = [later - sent < _TOGETHER_MS // 10 for sent, later in pairwise(sents)]
        is_repeat, adjusted = np.zeros(len(rows), bool), []
        columns = (rows[name].tolist() for name in ("time", "arrival", "sent", "clock"))
        for index, (written, arrival, sent, clock) in enumerate(zip(*columns, strict=True)):
            is_past = written - self.shift <= self.time and positions[index] not in ends
            if written <= repeated_to and (are_known[index] or is_past):
                # A clock that is set back by whole periods repeats its heartbeats' very times.
                is_alone = not (together[index] or together[index + 1]) or clock == Clock.ESTIMATED
                is_off = written - sent < self.skew - timing.tolerance_ms and clock != Clock.HISTORY
                if is_alone and is_off and pairing.renews(index):
                    repeated_to = -FOREVER
                else:
                    is_repeat[index] = True
                    continue
            alarm = _Alarm(index, written, arrival, sent, clock, last_arrival)
            adjusted.append(self._adjust_one(alarm, pairing, timing, current))
            pairing.note(index, written - adjusted[-1][0])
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
            other
            for other in self.others[-_MAX_OTHERS:]
            if self.sent - other.last_sent
            < (timing.lateness_ms if self._is_near(other, timing) else STATE_TTL_MS)
        ]

    def is_steady(self, timing: Timing) -> bool:
        """Whether `are_steady` may speak for this location."""
        return not self.shifts and not any(self._is_near(other, timing) for other in self.others)

    def _adjust_one(
        self, alarm: _Alarm, pairing: Pairing, timing: Timing, current: bool
    ) -> tuple[int, int, int]:
        """Return the alarm's shift, when it was sent, and what its time is taken for."""
        alarm = self._as_last_known(alarm, timing)
        _, written, arrival, sent, clock, _ = alarm
        skew, follows = written - sent, written - self.shift > self.time
        is_next_of_history = self.clock == Clock.HISTORY and follows and skew <= timing.tolerance_ms
        was_set = False
        if clock == Clock.STRAY:
            skew = skew if current or skew > 0 else 0
            sent, clock = (sent, Clock.WRONG) if current else (arrival, Clock.HISTORY)
        elif clock in (Clock.HISTORY, Clock.OLD):
            skew, was_set = 0, not follows and self.skew > timing.tolerance_ms
        elif self.time > -FOREVER and not is_next_of_history:
            verdict = self._compare(alarm, pairing, timing)
            was_set = verdict == _Verdict.CLOCK_WAS_SET
            if verdict == _Verdict.HELD_UP:
                skew, clock = self.skew, Clock.WRONG if self.clock == Clock.WRONG else Clock.RIGHT
            elif was_set and skew < min(-timing.jitter_ms, self.skew):
                clock = Clock.WRONG
        if was_set:
            moment = sent if clock == Clock.WRONG else written
            last_moment = self.time + self.shift - (self.skew if self.clock == Clock.WRONG else 0)
            self._leave(skew, sent, timing)
            self.shift = written - self.time - max(1, moment - last_moment)
        if written - self.shift > self.time:
            is_plain = clock == Clock.RIGHT and self.is_steady(timing)
            self.time, self.sent, self.clock = written - self.shift, sent, clock
            self.skew = 0 if is_plain else skew
        return self.shift, sent, clock

    def _as_last_known(self, alarm: _Alarm, timing: Timing) -> _Alarm:
        """Where the source could not tell when an alarm was sent, go by the last known skew."""
        _, written, arrival, sent, clock, _ = alarm
        tolerance_ms, time = timing.tolerance_ms, written - self.shift
        by_skew = written - self.skew
        if clock == Clock.ESTIMATED:
            has_one_clock = not any(other.has_led for other in self.others)
            is_known = self.time > -FOREVER and (has_one_clock or by_skew >= sent - tolerance_ms)
            if is_known and time > self.time - tolerance_ms and by_skew <= arrival + tolerance_ms:
                sent = by_skew
            elif time <= self.time and sent < self.sent - timing.lateness_ms:
                sent = self.sent
            is_right = -tolerance_ms <= written - sent <= timing.jitter_ms
            return alarm._replace(sent=sent, clock=Clock.RIGHT if is_right else Clock.WRONG)
        is_as_wrong_as_before = self.clock == Clock.WRONG and abs(by_skew - arrival) <= tolerance_ms
        if clock in (Clock.HISTORY, Clock.STRAY) and is_as_wrong_as_before:
            return alarm._replace(sent=arrival, clock=Clock.WRONG)
        return alarm

    def _compare(self, alarm: _Alarm, pairing: Pairing, timing: Timing) -> _Verdict:
        """Hold an alarm's skew against the last one's. docs/architecture.md has the rules."""
        skew, time = alarm.own_time - alarm.sent, alarm.own_time - self.shift
        step, other = skew - self.skew, self._other_like(skew, timing)
        has_returned = other is not None and other.has_led
        if step > timing.tolerance_ms:
            return _set_unless(self._was_buffered(alarm, timing) and not has_returned)

        is_overdue = step < -timing.jitter_ms and alarm.sent - self.sent > timing.delay_ms
        is_behind = time < self.time and (is_overdue or step < -timing.tolerance_ms)
        has_stepped = pairing.has_stepped(alarm.number, time) if is_behind else None
        # A clock that has fallen behind, but still goes forward, keeps its spacing.
        if_fallen_behind = _set_unless(time > self.time and not has_returned)
        if has_stepped or step < -timing.most_late_ms:
            return if_fallen_behind
        if is_behind and has_stepped is None and self.skew > timing.jitter_ms:
            return _Verdict.CLOCK_WAS_SET  # A clock that is ahead makes no other late.
        if step >= -timing.tolerance_ms:
            return _set_unless(not has_returned or abs(step) <= timing.jitter_ms)
        if other and other.first_sent <= alarm.sent - timing.tolerance_ms and has_stepped is None:
            return (
                if_fallen_behind  # Alarms that stay late by the same amount have a clock to blame.
            )

        if other:
            self.others[self.others.index(other)] = other._replace(last_sent=alarm.sent)
        else:
            self.others.append(OtherClock(skew, alarm.sent, alarm.sent))
        return _Verdict.HELD_UP

    def _other_like(self, skew: int, timing: Timing) -> OtherClock | None:
        """Return the other clock that has about this skew, if it is nearer than the present one."""
        nearest = min(self.others, key=lambda other: abs(skew - other.skew), default=None)
        reach_ms = min(timing.tolerance_ms, abs(skew - self.skew) - 1)
        return nearest if nearest and abs(skew - nearest.skew) <= reach_ms else None

    def _was_buffered(self, alarm: _Alarm, timing: Timing) -> bool:
        """Whether an alarm that jumps ahead is the next of those that a device had held back.

        They are sent together, and catch up with the present. The device's clock has then only just
        seemed to fall behind.
        """
        skew = alarm.own_time - alarm.sent
        is_together = alarm.sent - self.sent < _TOGETHER_MS and skew - self.skew <= STATE_TTL_MS
        has_fallen_behind = any(other.last_sent > alarm.sent - LATENESS_MS for other in self.others)
        is_possible = skew <= timing.tolerance_ms or self.skew > timing.tolerance_ms
        return (
            is_together
            and is_possible
            and (has_fallen_behind or is_newcomer(self.recent, alarm.last_arrival))
        )

    def _leave(self, skew: int, sent: int, timing: Timing) -> None:
        """Remember the last alarm's clock, as one with this `skew` takes over."""
        near_ms = min(timing.tolerance_ms, abs(skew - self.skew) // 2)
        self.others = [
            other
            for other in self.others
            if min(abs(other.skew - skew), abs(other.skew - self.skew)) > near_ms
        ]
        self.others.append(OtherClock(self.skew, -FOREVER, sent))

    def _is_near(self, other: OtherClock, timing: Timing) -> bool:
        return abs(other.skew - self.skew) <= 2 * timing.tolerance_ms

    def _keep_shifts(self, before: list[int], rows: NDArray[Any]) -> None:
        times, shifts = np.append(before[0], rows["time"]), np.append(before[1], rows["shift"])
        lasts = np.flatnonzero(changes(shifts))[1:] - 1
        self.shifts += np.column_stack([times[lasts], shifts[lasts]]).tolist()


def _set_unless(is_same_clock: bool) -> _Verdict:
    return _Verdict.SAME_CLOCK if is_same_clock else _Verdict.CLOCK_WAS_SET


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
