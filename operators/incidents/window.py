"""Holding one rule's occurrences in one group against its threshold."""

from array import array
from bisect import bisect_right, insort
from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator
from copy import copy
from enum import Enum
from heapq import nsmallest
from operator import itemgetter
from typing import Any, NamedTuple, get_args

from oncewatch.operators.batches.rows import BY_INVENTORY
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Reason
from oncewatch.operators.state import codec
from oncewatch.rules.model import Threshold

MAX_LISTED_LOCATIONS = 100
_REASONS = get_args(Reason)

Entry = tuple[int, str, int]
"""An occurrence's end and location, and 0; or those of a stop, and its `stops` in a row."""


class AlertState(Enum):
    """As in Prometheus. A condition that is met is pending for `for`, and then fires until it has
    not been met for `keep_for`. An incident is open while it fires."""

    INACTIVE, PENDING, FIRING = range(3)


class Change(NamedTuple):
    """The instant at which an incident opened or resolved."""

    is_firing: bool
    time: int
    value: int
    locations: list[str]
    covered: int
    """How many of a share's locations were under maintenance."""
    peak: tuple[int, int]
    reason: Reason


class Window:
    """The occurrences that ended in `(now - over, now]` and were not stopped, and their `state`.

    Time is always an argument.
    """

    def __init__(self, threshold: Threshold, needed: int, is_firing: bool = False) -> None:
        self._threshold = threshold
        self.over_ms = threshold.over_ms or FOREVER
        self._needed = needed
        self.is_firing = is_firing
        self.now = -FOREVER
        self._ends = array("q")
        self._expired = 0  # how many of `_ends` have left the window
        self._untimed = 0  # occurrences whose ends are not kept, for want of an `over`
        self._latest: OrderedDict[str, int] = OrderedDict()  # each location's last end, in order
        self._is_sorted = True
        self._of_locations = threshold.share or threshold.count_locations
        self._pending_since: int | None = None  # the start of a `for` or a `keep_for`
        self.has_stops = bool(threshold.until)
        self._keeps_own = self.has_stops
        self._own: dict[str, list[int]] = {}  # a location's `_untimed`, then its `_ends`
        self.covered = 0
        self.peak = 0, -FOREVER
        """The open incident's highest value, and when that was first reached."""
        self.reason: Reason = "expired"
        """Why its condition last stopped holding. The caller stores these two."""
        self._cause: Reason = "expired"  # what has lowered the value since the last test
        self.evidence: list[str] = []
        """Stored with it, and otherwise left to `evidence.py`."""

    @property
    def value(self) -> int:
        if self._of_locations:
            return len(self._latest)
        return len(self._ends) - self._expired + self._untimed

    @property
    def is_empty(self) -> bool:
        return not self._latest

    @property
    def latest(self) -> dict[str, int]:
        """The last end of each location that counts, the oldest first."""
        return self._latest

    @property
    def state(self) -> AlertState:
        if self.is_firing:
            return AlertState.FIRING
        return AlertState.INACTIVE if self._pending_since is None else AlertState.PENDING

    @property
    def is_failing(self) -> bool:
        """Whether only `keep_for` keeps its incident open."""
        return self.is_firing and self._pending_since is not None

    @property
    def can_stop(self) -> bool:
        """Whether all that it holds came with an `until`."""
        return self._latest.keys() <= self._own.keys()

    def add(self, entries: Iterable[Entry]) -> Iterator[Change]:
        """Apply entries that are in order. One that is older than `now` is tested at `now`."""
        reached, instant = self.now, None
        for end, location, stops in entries:
            time = end if end > reached else reached
            if time != instant:
                self._sort()
                # Until it is tested, the value may be too high but is never too low.
                is_active = self.is_firing or self._pending_since is not None
                if instant is not None and (is_active or self.value >= self._needed):
                    yield from filter(None, [self.test(instant)])
                if self.is_firing or self._pending_since is not None:
                    yield from self.advance(time - 1)
                instant = time
            if stops:
                self._take_stop(location, stops)
            else:
                self._insert(end, location)
        self._sort()
        if instant is not None:
            yield from filter(None, [self.test(instant)])

    def advance(self, time: int) -> Iterator[Change]:
        """Let occurrences leave the window, up to and including `time`."""
        while (moment := self._next_test()) <= time:
            if change := self.test(moment):
                yield change
        if self.now < self.due() <= time:
            self.test(self.due())

    def test(self, time: int) -> Change | None:
        """Move to `time`, and report if that changes whether the condition holds."""
        is_again = time <= self.now
        self.now = time = max(time, self.now)
        gone = time - self.over_ms
        if self._oldest() <= gone:
            self._expired = bisect_right(self._ends, gone, self._expired)
            while self._latest and next(iter(self._latest.values())) <= gone:
                self._own.pop(self._latest.popitem(last=False)[0], None)
        value, cause, self._cause = self.value, self._cause, "expired"
        if value > self.peak[0] or not self.is_firing:
            self.peak = value, time
        if (value >= self._needed) == self.is_firing:
            self._pending_since = None
            return None
        if self._pending_since is None:
            self._pending_since, self.reason = time, cause
        if time < self._pending_until():
            return None
        self.is_firing, self._pending_since = not self.is_firing, None
        # An incident that opens again must not have the time, and so the id, of this one.
        self.now += is_again and not self.is_firing
        locations = nsmallest(MAX_LISTED_LOCATIONS, self._latest)
        return Change(self.is_firing, time, value, locations, self.covered, self.peak, self.reason)

    def note(self, cause: Reason) -> None:
        """Give a reason for the condition to fail, should it do so at the next test."""
        self._cause = max(self._cause, cause, key=_REASONS.index)

    def due(self) -> int:
        """Return when, without new entries, an incident may open or resolve, or all is gone."""
        if self._pending_since is not None:
            return self._pending_until()
        if self.is_empty:
            return self.now if self.has_stops else FOREVER
        if self._threshold.over_ms is None:
            return FOREVER
        if not self.is_firing:
            return next(reversed(self._latest.values())) + self.over_ms
        ends = list(self._latest.values()) if self._of_locations else self._ends
        return ends[-self._needed] + self.over_ms + self._threshold.keep_for_ms

    def takes(self, end: int, location: str) -> bool:
        """Whether such an occurrence can ever count."""
        return True

    def next_edge(self) -> int:
        """Return when maintenance next starts or ends, if that can matter."""
        return FOREVER

    def next_change(self) -> int:
        """Return when the value may next change without a new entry."""
        return min(FOREVER, self._oldest() + self.over_ms, self.next_edge())

    def is_unsettled(self, time: int) -> bool:
        """Whether a test at `time` is needed for any other reason than that time has passed."""
        was_met = self.is_firing == (self._pending_since is None)
        return (self.value >= self._needed) != was_met or self.next_edge() <= time

    def lapse(self) -> Change:
        """Resolve the open incident as it is due, but keep the occurrences.

        If time was thought to have passed when the input was only held up, they still count.
        """
        later = copy(self)
        later._latest, later._own = self._latest.copy(), {}
        change = next(later.advance(self.due()))
        self.is_firing, self._pending_since, self.now = False, None, self.now + 1
        return change

    def shift(self, by_ms: int) -> None:
        """Move the window, and all that is in it, in time."""
        self.now += by_ms
        self._pending_since = None if self._pending_since is None else self._pending_since + by_ms
        self._ends = array("q", (end + by_ms for end in self._ends[self._expired :]))
        self._expired = 0
        self._latest = OrderedDict((key, end + by_ms) for key, end in self._latest.items())
        for own in self._own.values():
            own[1:] = (end + by_ms for end in own[1:])
        parts = (entry.partition("\t") for entry in self.evidence)
        self.evidence = [f"{int(end) + by_ms}\t{rest}" for end, _, rest in parts]

    def keep_only(self, locations: Container[str]) -> None:
        for location in [location for location in self._own if location not in locations]:
            self._stop(location)
        self._latest = OrderedDict(item for item in self._latest.items() if item[0] in locations)

    def dump(self) -> bytes:
        """Return the stored form. Only with `until` are its own ends in the fifth field."""
        gone = self.now - self.over_ms
        own = {k: [n, *(e for e in ends if e > gone)] for k, (n, *ends) in self._own.items()}
        fields: list[object] = [self.now, self._untimed, self._latest]
        if self.evidence or (own and not self.has_stops):
            both = (own, {}) if self.has_stops else ({}, own)
            fields += [self._pending_since, *both, self.evidence]
        elif own or self._pending_since is not None:
            fields += [self._pending_since, own]
        head = codec.dump_json(fields, {3: 1, 5: 4, 7: 6}[len(fields)])
        return head + b"\n" + self._ends[self._expired :].tobytes()

    def load(self, stored: bytes) -> None:
        head, _, ends = stored.partition(b"\n")
        self.now, self._untimed, latest, *more = codec.load_json(head)
        defaults: list[Any] = [None, {}, {}, []]
        self._pending_since, standing, own, self.evidence = more + defaults[len(more) :]
        self._latest = OrderedDict(latest)
        if self._keeps_own:
            self._own = standing if self.has_stops else standing or own
        self._ends.frombytes(ends)
        if self._threshold.over_ms is not None and self._untimed:
            self._date_untimed()

    def _date_untimed(self) -> None:
        """The rule has gained an `over`, and of each location only the last end is known."""
        ends, each = list(self._ends), self._untimed if len(self._latest) == 1 else 1
        for location, last in self._latest.items():
            own = self._own.get(location, [each])
            ends += [last] * own[0]
            own[:] = [0, *own[1:], *[last] * own[0]]
        self._ends, self._untimed = array("q", sorted(ends)), 0

    def _pending_until(self) -> int:
        if self._pending_since is None:
            return FOREVER
        return self._pending_since + (
            self._threshold.keep_for_ms if self.is_firing else self._threshold.for_ms
        )

    def _next_test(self) -> int:
        is_met = self.is_firing == (self._pending_since is None)
        expiry = self._oldest() + self.over_ms if is_met else FOREVER
        return min(self._pending_until(), expiry, self.next_edge())

    def _oldest(self) -> int:
        if self._of_locations:
            return next(iter(self._latest.values()), FOREVER)
        return self._ends[self._expired] if self._expired < len(self._ends) else FOREVER

    def _take_stop(self, location: str, stops: int) -> None:
        if self.is_firing and location in self._latest:
            self.note("changed" if stops == BY_INVENTORY else "recovered")
        self._stop(location)

    def _stop(self, location: str) -> None:
        untimed, *ends = self._own.pop(location, [0])
        self._latest.pop(location, None)
        self._untimed -= untimed
        for end in reversed(ends):
            index = bisect_right(self._ends, end, self._expired) - 1
            if index >= self._expired and self._ends[index] == end:
                del self._ends[index]

    def _insert(self, end: int, location: str) -> None:
        latest = self._latest
        if self._keeps_own:
            own = self._own.setdefault(location, [0])
            own[0] += self._threshold.over_ms is None
            own += [] if self._threshold.over_ms is None else [end]
        if self._threshold.over_ms is None:
            self._untimed += 1
        elif end >= self.now:
            self._ends.append(end)
        else:
            insort(self._ends, end, self._expired)
        if end >= self.now:
            latest[location] = end
            latest.move_to_end(location)
        elif end > latest.get(location, -FOREVER):
            latest[location] = end
            self._is_sorted = False

    def _sort(self) -> None:
        """Put the locations back in order, once for all the older occurrences of a call."""
        if not self._is_sorted:
            self._latest = OrderedDict(sorted(self._latest.items(), key=itemgetter(1)))
            self._is_sorted = True
