"""Holding one rule's occurrences in one group against its threshold."""

from array import array
from bisect import bisect_right, insort
from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator
from copy import copy
from heapq import nsmallest
from operator import itemgetter
from typing import NamedTuple

from oncewatch.operators import codec
from oncewatch.operators.occmap import FOREVER
from oncewatch.rules.model import Threshold

MAX_LISTED_LOCATIONS = 100


class Change(NamedTuple):
    """The instant at which a condition began or ceased to hold."""

    holds: bool
    time: int
    value: int
    locations: list[str]
    setbacks: int = 0


class Window:
    """The occurrences that ended in `(now - over, now]`. Time is always an argument."""

    def __init__(self, threshold: Threshold, needed: int, holds: bool = False) -> None:
        self._threshold = threshold
        self.over_ms = threshold.over_ms or FOREVER
        self._needed = needed
        self.holds = holds
        self.now = -FOREVER
        self.setbacks = 0
        """How often it was shifted back, after which the same instant can come again."""
        self._ends = array("q")
        self._expired = 0  # how many of `_ends` have left the window
        self._untimed = 0  # occurrences whose ends are not kept, for want of an `over`
        self._latest: OrderedDict[str, int] = OrderedDict()  # each location's last end, in order
        self._is_sorted = True

    @property
    def value(self) -> int:
        if self._threshold.share:
            return len(self._latest)
        return len(self._ends) - self._expired + self._untimed

    @property
    def is_empty(self) -> bool:
        return not self._latest

    def add(self, occurrences: Iterable[tuple[int, str]]) -> Iterator[Change]:
        """Take (end, location) pairs in order. One that is older than `now` is tested at `now`."""
        reached, instant = self.now, None
        for end, location in occurrences:
            time = end if end > reached else reached
            if time != instant:
                self._sort()
                # Until it is tested, the value may be too high but is never too low.
                if instant is not None and (self.holds or self.value >= self._needed):
                    yield from filter(None, [self.test(instant)])
                if self.holds:
                    yield from self.advance(time - 1)
                instant = time
            self._insert(end, location)
        self._sort()
        if instant is not None:
            yield from filter(None, [self.test(instant)])

    def advance(self, time: int) -> Iterator[Change]:
        """Let occurrences leave the window, up to and including `time`."""
        while self.holds and (leaves := self._oldest() + self.over_ms) <= time:
            if change := self.test(leaves):
                yield change
        if self.due() <= time:
            self.test(self.due())

    def test(self, time: int) -> Change | None:
        """Move to `time`, and report if that changes whether the condition holds."""
        self.now = time = max(time, self.now)
        gone = time - self.over_ms
        if self._oldest() <= gone:
            self._expired = bisect_right(self._ends, gone, self._expired)
            while self._latest and next(iter(self._latest.values())) <= gone:
                self._latest.popitem(last=False)
        if (self.value >= self._needed) == self.holds:
            return None
        self.holds = not self.holds
        locations = nsmallest(MAX_LISTED_LOCATIONS, self._latest)
        return Change(self.holds, time, self.value, locations, self.setbacks)

    def due(self) -> int:
        """Return when, without new occurrences, the incident resolves or the window empties."""
        if self._threshold.over_ms is None or self.is_empty:
            return FOREVER
        if not self.holds:
            return next(reversed(self._latest.values())) + self.over_ms
        ends = list(self._latest.values()) if self._threshold.share else self._ends
        return ends[-self._needed] + self.over_ms

    def lapse(self) -> Change:
        """Resolve the open incident as it is due, but keep the occurrences.

        If time was thought to have passed when the input was only held up, they still count.
        """
        later = copy(self)
        later._latest = self._latest.copy()
        change = later.test(self.due())
        assert change is not None
        # An incident that opens again must not have the time, and so the id, of this one.
        self.holds, self.now = False, self.now + 1
        return change

    def shift(self, by_ms: int) -> None:
        """Move the window, and all that is in it, to another clock."""
        self.now += by_ms
        self.setbacks += by_ms < 0
        self._ends = array("q", (end + by_ms for end in self._ends[self._expired :]))
        self._expired = 0
        self._latest = OrderedDict((key, end + by_ms) for key, end in self._latest.items())

    def keep_only(self, locations: Container[str]) -> None:
        self._latest = OrderedDict(item for item in self._latest.items() if item[0] in locations)

    def dump(self) -> bytes:
        head = codec.dump_json([self.now, self._untimed, self._latest])
        return head + b"\n" + self._ends[self._expired :].tobytes()

    def load(self, stored: bytes) -> None:
        head, _, ends = stored.partition(b"\n")
        self.now, untimed, latest = codec.load_json(head)
        self._untimed = untimed if self._threshold.over_ms is None else 0
        self._latest = OrderedDict(latest)
        self._ends.frombytes(ends)

    def _oldest(self) -> int:
        if self._threshold.share:
            return next(iter(self._latest.values()), FOREVER)
        return self._ends[self._expired] if self._expired < len(self._ends) else FOREVER

    def _insert(self, end: int, location: str) -> None:
        latest = self._latest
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
