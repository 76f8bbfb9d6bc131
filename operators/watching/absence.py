"""`not_followed_by`: occurrences that wait for their deadline."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import (
    Marks,
    Numbers,
    Timeline,
    changes,
    edges_of,
    order_by_time,
    ranges,
)
from oncewatch.operators.events import digest
from oncewatch.operators.found import Found
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import ALARM, Rows
from oncewatch.operators.store import Store
from oncewatch.operators.timing.deadlines import Deadlines, Waits
from oncewatch.operators.watching.lists import RecordLists, Records, number_together
from oncewatch.operators.watching.timelines import apart, cancels
from oncewatch.rules.model import Rule

_OF_LAST_STEP = ("arrival", "skew", "clock")


class Sequel(NamedTuple):
    """A rule's alarms in a batch, marking those that it bars, and those that fit its last step."""

    rows: Rows
    barred: Marks
    are_last: Marks


class Ended(NamedTuple):
    """Occurrences, and the texts that their last alarms refer to."""

    found: Found
    texts: pa.Array


class AbsenceWatch:
    """A location's list has its occurrences that wait, whose count is 0, and its last counted one.

    What cancels an occurrence that waits also cancels any later one that overlaps it. So those are
    dropped at once, and only one waits, unless the count is distinct.
    """

    def __init__(self, rule: Rule, store: Store, name: str, deadlines: Deadlines) -> None:
        assert rule.episode.not_followed_by is not None
        self._digest = digest(rule.state_id)
        self._for_ms = rule.episode.not_followed_by.for_ms
        self._is_distinct = rule.episode.frequency == "distinct"
        numbers = [(name, "<i8") for name in ("count", "exact", *_OF_LAST_STEP)]
        self._dtype = np.dtype([*numbers, ("times", "<i8", (len(rule.episode.sequence),))])
        self._lists = RecordLists(store, name, self._dtype)
        self.deadlines = deadlines
        self.unreached = 0
        """How many occurrences still waited when a replay's input ended."""

    def visit(self, found: Found | None, sequel: Sequel, reads: bool, writes: bool) -> Ended | None:
        """Take the matcher's occurrences, whose last alarms refer to the sequel's texts."""
        data, texts = sequel.rows.data, sequel.rows.texts
        lasts = found.lasts if found else data[:0]
        own, places, keys = number_together(texts.take(lasts["key"]), texts.take(data["key"]))
        stored = self._lists.read(keys) if reads else self._lists.none
        counted, waiting = stored.only(stored.fields["count"] > 0), self._waiting(stored)
        if found:
            fields = np.zeros(len(lasts), self._dtype)
            fields["times"], fields["exact"] = found.times, found.exact
            for name in _OF_LAST_STEP:
                fields[name] = lasts[name]
            waiting = waiting.joined(Records(own, fields, texts.take(lasts["context"])))
        if not len(waiting.places):
            return None
        times, ends = data["time"], self._ends(waiting)
        barred = (sequel.barred, sequel.barred & ~sequel.are_last)
        timelines = (Timeline(places[marks], times[marks]) for marks in barred)
        waiting = waiting.only(cancels(waiting.places, ends - self._for_ms, *timelines) > ends)
        waiting = waiting.take(order_by_time(waiting.places, self._ends(waiting)))
        if not self._is_distinct:
            waiting = self._apart(waiting, counted, len(keys))

        latest = np.zeros(len(keys), np.int64)
        order = order_by_time(places, times)
        latest[places[order]] = order
        passed = self.deadlines.are_passed(self._waits(waiting, keys), data[latest[waiting.places]])
        return self._settle(keys, stored, waiting, passed, writes)

    def look(self, keys: pa.Array, writes: bool) -> Ended | None:
        """Let time pass at locations that have no new alarm."""
        stored = self._lists.read(keys)
        waiting = self._waiting(stored)
        passed = self.deadlines.have_come(self._waits(waiting, keys))
        return self._settle(keys, stored, waiting, passed, writes)

    def _apart(self, waiting: Records, counted: Records, size: int) -> Records:
        """The last counted occurrence may be on another clock, and so lie ahead of these."""
        spans = np.full((2, size), -FOREVER)
        spans[:, counted.places] = counted.fields["times"][:, 0], self._ends(counted)
        start, end = spans[:, waiting.places]
        waiting = waiting.only(
            (waiting.fields["times"][:, 0] > end) | (self._ends(waiting) < start)
        )
        return waiting.take(
            apart(waiting.places, waiting.fields["times"][:, 0], self._ends(waiting))
        )

    def _settle(
        self, keys: pa.Array, stored: Records, waiting: Records, passed: Marks, writes: bool
    ) -> Ended | None:
        """Count the occurrences whose deadline has passed, and store the others."""
        counted = stored.only(stored.fields["count"] > 0)
        ended, left = waiting.only(passed), waiting.only(~passed)
        edges, before = edges_of(changes(ended.places)), np.zeros(len(keys), np.int64)
        before[counted.places] = counted.fields["count"]
        ended.fields["count"] = ranges(before[ended.places[edges[:-1]]] + 1, np.diff(edges))

        changed = self._waiting(stored).places
        if writes:
            counted = counted.only(~np.isin(counted.places, ended.places))
            kept = counted.joined(ended.take(edges[1:] - 1)).joined(left)
            self._lists.write(keys, np.append(changed, waiting.places), kept)
            self.deadlines.note(self._waits(left, keys))
        else:
            self._lists.write(keys, changed, self._lists.none)
            self.unreached += len(left.places)
        return self._ended(ended, keys) if len(ended.places) else None

    def _ended(self, ended: Records, keys: pa.Array) -> Ended:
        places, fields, contexts = ended
        lasts = np.zeros(len(places), ALARM)
        lasts["time"], lasts["skew"], lasts["clock"] = (
            self._ends(ended),
            fields["skew"],
            fields["clock"],
        )
        lasts["arrival"] = self.deadlines.arrivals(fields["arrival"])
        lasts["key"], lasts["context"] = places, len(keys) + np.arange(len(places))
        rules, exact = np.full(len(places), self._digest), fields["exact"] > 0
        found = Found(rules, lasts, fields["times"].copy(), fields["count"].copy(), exact)
        return Ended(found, pa.concat_arrays([keys, contexts]))

    def _ends(self, records: Records) -> Numbers:
        return np.asarray(records.fields["times"][:, -1] + self._for_ms)

    def _waits(self, records: Records, keys: pa.Array) -> Waits:
        of_last_step = (records.fields[name] for name in _OF_LAST_STEP)
        return Waits(keys.take(records.places), self._ends(records), *of_last_step)

    @staticmethod
    def _waiting(stored: Records) -> Records:
        return stored.only(stored.fields["count"] == 0)
