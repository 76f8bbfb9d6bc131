"""What follows a rule's matcher: its `not_followed_by`, and then its `until`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.batches.events import digests
from oncewatch.operators.batches.rows import ALARM, Rows
from oncewatch.operators.counting.absence import AbsenceCheck
from oncewatch.operators.counting.membership import Membership
from oncewatch.operators.counting.occurrences import Occurrences
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.counting.spans import SpanCheck
from oncewatch.operators.counting.until import StandingChanges, UntilCheck
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import names
from oncewatch.operators.state.location_store import LocationStore
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.rules.model import Rule
from oncewatch.rules.network.inventory import Inventory

_NO_ROWS = Rows(np.empty(0, ALARM), pa.array([], pa.string()))


def has_after_match(rule: Rule) -> bool:
    return bool(rule.until or rule.episode.not_followed_by)


class AfterMatch:
    """One rule's `AbsenceCheck` and `UntilCheck`, of which it may lack either.

    Its methods yield batches of the occurrences that count. With an `until`, each is followed by
    its `StandingChanges`. With an `inventory`, `review` can tell which devices have left it.
    """

    def __init__(
        self,
        rule: Rule,
        locations: LocationStore,
        list_name: str,
        time: TimePolicy,
        inventory: Inventory | None,
    ) -> None:
        self.rule, self.absence, self.until = rule, None, None
        absent, membership = rule.episode.not_followed_by, Membership(rule.key_columns, inventory)
        if absent:
            name = names.DEADLINES + list_name
            self.absence = AbsenceCheck(rule, locations, name, time, membership)
        if rule.until:
            name, wait_ms = names.STANDING + list_name, absent.for_ms if absent else 0
            self.until = UntilCheck(locations.store, name, wait_ms, time, membership)
        self._spans = SpanCheck(locations.store, names.SPANS + list_name, time)
        self.lists = [check.lists for check in (self.absence, self.until, self._spans) if check]
        self._last, self._until = digests(rule.episode.sequence[-1:]), digests(rule.until)
        self._barred = digests([absent.step] if absent else [])
        self.former_until: tuple[Sequence[int], int] = (), -FOREVER
        """An earlier `until`, for the alarms that were read with it: those up to this arrival."""

    def process(
        self,
        found: Occurrences | None,
        alarms: Rows,
        matches: SelectorMatches,
        ids: Numbers,
        spans: Rows | None,
    ) -> Iterator[Occurrences | StandingChanges]:
        """Check what the matcher `found` against its batch of `alarms`, with their match `ids`."""
        data, until = alarms.data, matches.fitting(ids, self._until)
        if (former := self.former_until)[0]:
            until |= matches.fitting(ids, former[0]) & (data["arrival"] <= former[1])
        barred = matches.fitting(ids, self._barred)
        passed_over, data = self._check_spans(alarms, until | barred, spans)
        until[passed_over] = barred[passed_over] = False
        if self.absence:
            last = matches.fitting(ids, self._last)
            if not len(relevant := np.flatnonzero(barred | last | until)):
                return
            rows = Rows(data.take(relevant), alarms.texts)
            found = self.absence.process(found, rows, barred[relevant], last[relevant])
        yield from self._stand(found, Rows(data.compress(until), alarms.texts))

    def fire_timers(self) -> Iterator[Occurrences | StandingChanges]:
        for found in self.absence.fire_timers() if self.absence else ():
            yield from self._stand(found, _NO_ROWS)

    def open_since(self, key: str) -> int:
        """Return the time of the last step of the first occurrence that waits or stands there."""
        return min(
            check.open_since(pa.array([key])) for check in (self.absence, self.until) if check
        )

    def review(
        self, wall: int, complete: Callable[[str, str], str] | None
    ) -> Iterator[StandingChanges]:
        """Hold all that waits or stands against the rulebook, after a restore or a change."""
        if self.absence:
            self.absence.review(wall, complete)
        if self.until:
            yield from self.until.review(wall)

    def _check_spans(
        self, alarms: Rows, may_end: Marks, spans: Rows | None
    ) -> tuple[Numbers, NDArray[Any]]:
        """Return the clears of a history's rows that end nothing, since another row stands.

        Also returns the alarms' data, in which each clear has the time at which it takes effect.
        """
        rows, rule_spans = np.flatnonzero(may_end), _NO_ROWS
        rows = rows[alarms.data["position"][rows] < 0]
        if spans:
            matches = SelectorMatches(spans)
            fits = matches.fitting(matches.ids(spans.data), self._until | self._barred)
            rule_spans = Rows(spans.data.compress(fits), spans.texts)
        if not (len(rows) or rule_spans):
            return rows, alarms.data
        stand, delays = self._spans.process(rule_spans, Rows(alarms.data.take(rows), alarms.texts))
        data = alarms.data.copy() if delays.any() else alarms.data
        for name in ("time", "moment") if delays.any() else ():
            data[name][rows] += delays
        return rows[stand], data

    def _stand(
        self, found: Occurrences | None, until: Rows
    ) -> Iterator[Occurrences | StandingChanges]:
        yield from filter(None, [found])
        if self.until and (found or until):
            lasts = Rows(found.lasts, found.texts) if found else _NO_ROWS
            yield from filter(None, [self.until.process(lasts, until)])
