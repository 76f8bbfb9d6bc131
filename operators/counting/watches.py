"""Taking each rule's occurrences through its absence and its `until`."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.counting.absence import AbsenceWatch, Ended, Sequel
from oncewatch.operators.counting.deadlines import Deadlines, Now
from oncewatch.operators.counting.membership import Membership
from oncewatch.operators.counting.until import StandingWatch, Turns
from oncewatch.operators.events import digest
from oncewatch.operators.found import Found
from oncewatch.operators.kinds import Kinds
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import ALARM, Clock, Rows
from oncewatch.operators.store import Store
from oncewatch.rules.inventory import Inventory
from oncewatch.rules.model import Rule
from oncewatch.rules.selectors import Step, token

_KEYS_AT_ONCE = 1 << 15
_NO_ROWS = Rows(np.empty(0, ALARM), pa.array([], pa.string()))


class Watched(NamedTuple):
    """A rule's new occurrences and, if it has an `until`, what its incidents must know."""

    rule: Rule
    ended: Ended | None
    turns: Turns | None


def is_watched(rule: Rule) -> bool:
    return bool(rule.until or rule.episode.not_followed_by)


class Watch:
    """`name` is what the rule's lists are called after their kind. A replay has no `inventory`."""

    def __init__(
        self, rule: Rule, store: Store, name: str, now: Now, inventory: Inventory | None
    ) -> None:
        self.rule, self.names = rule, list[str]()
        self._store = store
        self.absence, self.standing = None, None
        absent, membership = rule.episode.not_followed_by, Membership(rule.level, inventory)
        if absent:
            self.names.append(f"deadlines/{name}")
            deadlines = Deadlines(now, absent.for_ms)
            self.absence = AbsenceWatch(rule, store, self.names[-1], deadlines, membership)
        if rule.until:
            self.names.append(f"standing/{name}")
            wait_ms = absent.for_ms if absent else 0
            self.standing = StandingWatch(store, self.names[-1], wait_ms, membership)
        self._last, self._until = digests(rule.episode.sequence[-1:]), digests(rule.until)
        self._barred = digests([absent.step] if absent else [])
        self.former_until: tuple[Sequence[int], int] = (), -FOREVER
        """An earlier `until`, for the alarms that were read with it: those up to this arrival."""

    def visit(
        self, found: Found | None, rows: Rows, kinds: Kinds, own: Numbers, reads: bool, writes: bool
    ) -> Watched:
        """Take what the matcher found in a batch, the batch, and the kind of each of its rows."""
        until: Marks = kinds.fitting(own, self._until)
        if (former := self.former_until)[0]:
            until |= kinds.fitting(own, former[0]) & (rows.data["arrival"] <= former[1])
        ended = Ended(found, rows.texts) if found else None
        if self.absence:
            barred, last = kinds.fitting(own, self._barred), kinds.fitting(own, self._last)
            some, ended = np.flatnonzero(barred | last | until), None
            if len(some):
                sequel = Sequel(Rows(rows.data.take(some), rows.texts), barred[some], last[some])
                ended = self.absence.visit(found, sequel, reads, writes)
        return self._stand(ended, Rows(rows.data.compress(until), rows.texts), reads, writes)

    def open_since(self, key: str) -> int:
        """Return the time of the last step of the first occurrence that waits or stands there."""
        own = filter(None, [self.absence, self.standing])
        return min(watch.open_since(pa.array([key])) for watch in own)

    def review(self, wall: int, complete: Callable[[str, str], str] | None) -> Iterator[Watched]:
        """Hold all that waits or stands against the rulebook, after a restore or a change."""
        if self.absence:
            for keys in self.stored(self.names[0]):
                self.absence.review(keys, wall, complete)
        if self.standing:
            at = np.zeros(1, ALARM)
            at["time"], at["sent"], at["arrival"], at["clock"] = wall, wall, wall, Clock.RIGHT
            for keys in self.stored(self.names[-1]):
                yield Watched(self.rule, None, self.standing.retire(keys, at))

    def stored(self, name: str) -> Iterator[pa.Array]:
        return in_pieces(list(self._store.keys(name, of_lists=True)))

    def let_time_pass(self, writes: bool) -> Iterator[Watched]:
        if self.absence:
            for keys in in_pieces(self.absence.deadlines.due(not writes)):
                yield self._stand(self.absence.look(keys, writes), _NO_ROWS, True, writes)

    def _stand(self, ended: Ended | None, until: Rows, reads: bool, writes: bool) -> Watched:
        if not (self.standing and (ended or until)):
            return Watched(self.rule, ended, None)
        lasts = Rows(ended.found.lasts, ended.texts) if ended else _NO_ROWS
        return Watched(self.rule, ended, self.standing.visit(lasts, until, reads, writes))


def in_pieces(keys: list[str]) -> Iterator[pa.Array]:
    for start in range(0, len(keys), _KEYS_AT_ONCE):
        yield pa.array(keys[start : start + _KEYS_AT_ONCE], pa.string())


def digests(steps: Sequence[Step]) -> set[int]:
    return {digest(token(step)) for step in steps}
