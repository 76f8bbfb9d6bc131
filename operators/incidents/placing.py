"""Which time an occurrence has in its incident's window.

It has its own time wherever that can be believed. Where its clock disagrees with that of the
occurrence before, the two lie as far apart as their arrivals did, so both stay in one window.
"""

from collections.abc import Generator, Iterator
from operator import itemgetter
from typing import NamedTuple

from oncewatch.operators.incidents.window import Change, Entry, Window
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Clock
from oncewatch.operators.timing.limits import PORTIONS_APART_MS, Timing
from oncewatch.operators.timing.present import Present

_TRUSTED = {(0, Clock.HISTORY), (0, Clock.RIGHT)}


Arrival = tuple[str, int, int, int, int, int, int, str]
"""A location; the `time`, `end`, `skew`, `clock`, `arrival` and `stops`; the steps."""


class Anchor(NamedTuple):
    """A window's last occurrence, which ties the window's time to the other clocks."""

    end: int
    placed: int
    sent: int
    """When it took place by the wall clock, if that is known. Otherwise its own time."""
    doubtful: bool
    seen: int
    """The wall time from which the window's time runs on."""
    in_step: bool
    """Whether the window's time can be compared with the stream's."""
    location: str = ""
    setbacks: int = 0

    def deadline(self, time: int, timing: Timing) -> Present:
        """Return how far either kind of time must come for the window to have reached `time`."""
        wall = min(FOREVER, self.seen + time - self.placed + timing.jitter_ms)
        return Present(time if self.in_step else FOREVER, wall)


class Placer:
    """Adds one rule's new occurrences in one group to their window."""

    def __init__(self, window: Window, anchor: Anchor | None, timing: Timing) -> None:
        self._window = window
        self._tolerance_ms, self._jitter_ms = timing.tolerance_ms, timing.jitter_ms
        self._slack_ms = min(timing.tolerance_ms, window.over_ms // 2)
        self.anchor = anchor
        window.setbacks = anchor.setbacks if anchor else 0

    def add(self, rows: list[Arrival]) -> Iterator[Change]:
        """Take occurrences in the order of their `time`."""
        window, anchor = self._window, self.anchor
        if (
            (anchor is None or anchor.placed == anchor.sent)
            and {row[3:5] for row in rows} <= _TRUSTED
            and rows[0][1] >= window.now - self._slack_ms
        ):
            yield from window.add([(row[1], row[0], row[6]) for row in rows])
            self.anchor = self._anchored(*rows[-1][:6])
            return
        entries: list[Entry] = []
        now = window.now
        for row in rows:
            own = self._anchored(*row[:6])
            placed = self._place(own, now)
            is_held_up = placed == own.end < now + window.over_ms
            if abs(placed - own.placed) > self._tolerance_ms and not is_held_up:
                yield from window.add(sorted(entries, key=itemgetter(0)))
                placed = yield from self._realign(placed, own.placed, row[4])
                entries, now = [], window.now
            now = max(now, placed)
            # A stop must stay between the occurrences that it came between.
            entries.append((now if window.has_stops else placed, own.location, row[6]))
            in_step = abs(placed - own.placed) <= self._slack_ms
            self.anchor = own._replace(placed=placed, in_step=in_step, setbacks=window.setbacks)
        yield from window.add(sorted(entries, key=itemgetter(0)))

    def reached(self, present: Present) -> int:
        """Return the window's time, for a test without a new occurrence.

        One that holds no incident is only kept in case time stood still, so must not open one
        with occurrences that have long left it.
        """
        return self._window.now if self._window.holds else self.running(present)

    def running(self, present: Present) -> int:
        """Return the window's time, as it has run on since its last occurrence."""
        window, anchor = self._window, self.anchor
        if anchor is None:
            return window.now
        run_on = anchor.placed + present.wall - anchor.seen
        return max(window.now, run_on, present.time if anchor.in_step else -FOREVER)

    def _anchored(
        self, location: str, time: int, end: int, skew: int, clock: int, arrival: int
    ) -> Anchor:
        sent = end if clock == Clock.HISTORY else end - skew
        seen = arrival + PORTIONS_APART_MS * (clock == Clock.HISTORY)
        doubtful, setbacks = clock == Clock.DOUBTFUL, self._window.setbacks
        return Anchor(end, time, sent, doubtful, seen, True, location, setbacks)

    def _place(self, own: Anchor, now: int) -> int:
        """Of the ways to read the gap since the last occurrence, take the shortest."""
        last = self.anchor
        if last is None:
            return own.placed
        # One clock's times that outrun their sending were kept in a buffer.
        is_buffered = own.end - last.end > own.sent - last.sent + self._tolerance_ms
        if is_buffered and own.location == last.location and last.end < own.end <= own.sent:
            return max(now, last.placed + own.end - last.end)
        gap = own.end - last.end if own.doubtful and last.doubtful else own.sent - last.sent
        readings = [own.placed, last.placed + gap]
        # A time that looks wrong may be that of an alarm that was held up on its way.
        is_as_wrong = abs((own.end - own.sent) - (last.end - last.sent)) <= self._jitter_ms
        is_as_wrong &= own.location == last.location and last.placed != last.end
        if own.end < last.placed + self._window.over_ms < min(readings) and not is_as_wrong:
            readings.append(own.end)
        # Alarms that come together, and whose own times agree, belong together on any clock.
        if abs(own.seen - last.seen) <= self._tolerance_ms >= abs(own.end - last.end):
            readings.append(last.placed + abs(own.end - last.end))
        possible = [time for time in readings if time >= now - self._slack_ms]
        if not possible:
            return now + max(0, own.seen - last.seen)
        is_close = own.placed in possible and own.placed <= min(possible) + self._slack_ms
        return own.placed if is_close else min(possible)

    def _realign(self, placed: int, own: int, clock: int) -> Generator[Change, None, int]:
        """Move the window to a better clock, unless an incident's times would then disagree."""
        window = self._window
        yield from window.advance(placed - 1)
        if window.holds or not (window.is_empty or clock in (Clock.RIGHT, Clock.WRONG)):
            return placed
        window.shift(own - placed)
        return own
