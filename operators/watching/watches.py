"""Taking each rule's occurrences through its absence and its `until`."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.events import digest
from oncewatch.operators.found import Found
from oncewatch.operators.kinds import Kinds
from oncewatch.operators.rows import ALARM, Rows
from oncewatch.operators.store import Store
from oncewatch.operators.timing.deadlines import Deadlines, Now
from oncewatch.operators.watching.absence import AbsenceWatch, Ended, Sequel
from oncewatch.operators.watching.standing import StandingWatch, Turns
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
    """`names` are those of its lists in the store. An earlier `absence` goes on with its agenda."""

    def __init__(self, rule: Rule, store: Store, now: Now, absence: AbsenceWatch | None) -> None:
        self.rule, self.names = rule, list[str]()
        self._store = store
        self.absence, self._standing = absence, None
        absent, state_id = rule.episode.not_followed_by, json.dumps(rule.state_id)[1:-1]
        if absent:
            self.names.append(f"deadlines/{state_id}")
            deadlines = Deadlines(now, absent.for_ms)
            self.absence = absence or AbsenceWatch(rule, store, self.names[-1], deadlines)
        if rule.until:
            self.names.append(f"standing/{state_id}")
            self._standing = StandingWatch(store, self.names[-1])
        self._last, self._until = _digests(rule.episode.sequence[-1:]), _digests(rule.until)
        self._barred = _digests([absent.step] if absent else [])

    def visit(
        self, found: Found | None, rows: Rows, kinds: Kinds, own: Numbers, reads: bool, writes: bool
    ) -> Watched:
        """Take what the matcher found in a batch, the batch, and the kind of each of its rows."""
        until: Marks = kinds.fitting(own, self._until)
        ended = Ended(found, rows.texts) if found else None
        if self.absence:
            barred, last = kinds.fitting(own, self._barred), kinds.fitting(own, self._last)
            some, ended = np.flatnonzero(barred | last | until), None
            if len(some):
                sequel = Sequel(Rows(rows.data.take(some), rows.texts), barred[some], last[some])
                ended = self.absence.visit(found, sequel, reads, writes)
        return self._stand(ended, Rows(rows.data.compress(until), rows.texts), reads, writes)

    def restore(self) -> None:
        """Put every stored deadline on the agenda."""
        if self.absence:
            for keys in in_pieces(list(self._store.keys(self.names[0], of_lists=True))):
                self.absence.look(keys, writes=True)

    def let_time_pass(self, writes: bool) -> Iterator[Watched]:
        if self.absence:
            for keys in in_pieces(self.absence.deadlines.due(not writes)):
                yield self._stand(self.absence.look(keys, writes), _NO_ROWS, True, writes)

    def _stand(self, ended: Ended | None, until: Rows, reads: bool, writes: bool) -> Watched:
        if not (self._standing and (ended or until)):
            return Watched(self.rule, ended, None)
        lasts = Rows(ended.found.lasts, ended.texts) if ended else _NO_ROWS
        return Watched(self.rule, ended, self._standing.visit(lasts, until, reads, writes))


def in_pieces(keys: list[str]) -> Iterator[pa.Array]:
    for start in range(0, len(keys), _KEYS_AT_ONCE):
        yield pa.array(keys[start : start + _KEYS_AT_ONCE], pa.string())


def _digests(steps: Sequence[Step]) -> set[int]:
    return {digest(token(step)) for step in steps}
