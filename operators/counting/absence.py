"""`not_followed_by`: occurrences that wait for their deadline."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import (
    Marks,
    Numbers,
    Timeline,
    changes,
    edges_of,
    order_by_time,
    ranges,
)
from oncewatch.operators.counting.deadlines import Deadlines
from oncewatch.operators.counting.lists import RecordLists, Records, number_together
from oncewatch.operators.counting.membership import Membership
from oncewatch.operators.counting.timelines import apart, cancels
from oncewatch.operators.events import digest
from oncewatch.operators.found import Found
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import ALARM, Rows
from oncewatch.operators.store import Store
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Rule

_OF_LAST_STEP = ("arrival", "sent", "clock")
_WAITS, _RESERVE = 0, -1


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

    What cancels an occurrence that waits also cancels any later one that overlaps it. So only one
    waits, unless the count is distinct. The latest of the others is kept with the count -1, in
    case a clear that comes late lies between the two.
    """

    def __init__(
        self, rule: Rule, store: Store, name: str, deadlines: Deadlines, membership: Membership
    ) -> None:
        assert rule.episode.not_followed_by is not None
        self._digest = digest(rule.state_id)
        self._for_ms = rule.episode.not_followed_by.for_ms
        self._is_distinct = rule.episode.frequency == "distinct"
        numbers = [
            (n, "<i8") for n in ("count", "exact", *_OF_LAST_STEP, "listed", "first", "last")
        ]
        self._dtype = np.dtype([*numbers, ("own", "<i8", (len(rule.episode.sequence),))])
        self.lists = RecordLists(store, name, self._dtype)
        self.deadlines = deadlines
        self._membership = membership
        self.unreached = 0
        """How many occurrences still waited when a replay's input ended."""

    def visit(self, found: Found | None, sequel: Sequel, reads: bool, writes: bool) -> Ended | None:
        """Take the matcher's occurrences, whose last alarms refer to the sequel's texts."""
        data, texts = sequel.rows.data, sequel.rows.texts
        lasts = found.lasts if found else data[:0]
        own, places, keys = number_together(texts.take(lasts["key"]), texts.take(data["key"]))
        stored = self.lists.read(keys) if reads else self.lists.none
        counted, waiting = (stored.only((stored.fields["count"] > 0) == x) for x in (True, False))
        changed = waiting.places
        if found:
            fields = np.zeros(len(lasts), self._dtype)
            fields["first"], fields["last"] = found.times[:, 0], found.times[:, -1]
            fields["own"], fields["exact"] = found.own_times, found.exact
            for name in _OF_LAST_STEP:
                fields[name] = lasts[name]
            waiting = waiting.joined(Records(own, fields, texts.take(lasts["context"])))
        times, barred = data["time"], (sequel.barred, sequel.barred & ~sequel.are_last)
        timelines = [Timeline(places[marks], times[marks]) for marks in barred]
        # An occurrence that a late event would have cancelled keeps no later one from counting.
        is_void = cancels(counted.places, counted.fields["last"], *timelines) <= self._ends(counted)
        counted.fields["first"][is_void] = counted.fields["last"][is_void] = -FOREVER
        changed = np.append(changed, counted.places[is_void])
        if not (len(waiting.places) or len(changed)):
            return None
        barred_at = cancels(waiting.places, waiting.fields["last"], *timelines)
        is_kept = barred_at > self._ends(waiting)
        waiting, is_unbarred = waiting.only(is_kept), barred_at[is_kept] == FOREVER
        waiting = waiting.take(order := order_by_time(waiting.places, waiting.fields["last"]))
        if not self._is_distinct:
            waiting = self._apart(waiting, is_unbarred[order], counted, len(keys))

        latest = np.zeros(len(keys), np.int64)
        order = order_by_time(places, times)
        latest[places[order]] = order
        passed, sent = self.deadlines.are_passed(waiting, keys, data[latest[waiting.places]])
        return self._settle(keys, changed, counted.joined(waiting), passed, sent, writes)

    def look(self, keys: pa.Array, writes: bool) -> Ended | None:
        """Let time pass at locations that have no new alarm."""
        stored = self.lists.read(keys)
        waiting = stored.only(stored.fields["count"] <= 0)
        passed, sent = self.deadlines.have_come(waiting, keys)
        return self._settle(keys, waiting.places, stored, passed, sent, writes)

    def open_since(self, key: pa.Array) -> int:
        fields = self.lists.read(key).fields
        return int(fields["last"][fields["count"] == _WAITS].min(initial=FOREVER))

    def review(self, keys: pa.Array, wall: int, complete: Callable[[str, str], str] | None) -> None:
        """After a restore or a change: set timers, and drop what waits for devices that have left.

        `complete` takes a key and a context, and adds the columns of a new `per`.
        """
        records = self.lists.read(keys)
        has_left, changed = self._membership.review(records, keys)
        # The machine's clock may have been set back since.
        changed = np.append(changed, records.places[records.fields["sent"] > wall])
        records.fields["sent"] = np.minimum(records.fields["sent"], wall)
        if complete:
            contexts = map(complete, strings(keys.take(records.places)), strings(records.contexts))
            records, changed = records._replace(contexts=pa.array(contexts)), records.places
        records = records.only(~has_left | (records.fields["count"] > 0))
        self.lists.write(keys, changed, records)
        self.deadlines.note(records.only(records.fields["count"] == _WAITS), keys)

    def _apart(self, waiting: Records, is_unbarred: Marks, counted: Records, size: int) -> Records:
        """Choose those that overlap no other, and keep each location's last in reserve."""
        reached, fields = np.full(size, -FOREVER), waiting.fields
        reached[counted.places] = self._ends(counted)
        free = np.flatnonzero(fields["first"] > reached[waiting.places])
        free = free[apart(waiting.places[free], fields["first"][free], self._ends(waiting)[free])]
        is_kept = is_unbarred & (np.diff(waiting.places, append=-1) != 0)
        fields["count"] = _RESERVE
        fields["count"][free], is_kept[free] = _WAITS, True
        return waiting.only(is_kept)

    def _settle(
        self,
        keys: pa.Array,
        changed: Numbers,
        records: Records,
        passed: Marks,
        sent: Numbers,
        writes: bool,
    ) -> Ended | None:
        """Count the occurrences whose deadline has passed, and store the others.

        `passed` and `sent` are for those of the `records` that are not counted yet.
        """
        counted, waiting = (records.only((records.fields["count"] > 0) == x) for x in (True, False))
        passed &= waiting.fields["count"] == _WAITS
        ended, left = waiting.only(passed), waiting.only(~passed)
        edges, before = edges_of(changes(ended.places)), np.zeros(len(keys), np.int64)
        before[counted.places] = counted.fields["count"]
        ended.fields["count"] = ranges(before[ended.places[edges[:-1]]] + 1, np.diff(edges))

        pending = left.only(left.fields["count"] == _WAITS)
        if writes:
            counted = counted.only(~np.isin(counted.places, ended.places))
            left.fields["listed"] |= self._membership.are_listed(left, keys)
            kept = counted.joined(ended.take(edges[1:] - 1)).joined(left)
            self.lists.write(keys, np.append(changed, waiting.places), kept)
            self.deadlines.note(pending, keys)
        else:
            self.lists.write(keys, changed, self.lists.none)
            self.unreached += len(pending.places)
        return self._ended(ended, sent[passed], keys) if len(ended.places) else None

    def _ended(self, ended: Records, sent: Numbers, keys: pa.Array) -> Ended:
        places, fields, contexts = ended
        lasts, own = np.zeros(len(places), ALARM), fields["own"].copy()
        lasts["time"], lasts["shift"] = self._ends(ended), own[:, -1] - fields["last"]
        lasts["sent"], lasts["arrival"] = sent, np.maximum(sent, fields["arrival"])
        lasts["clock"] = self.deadlines.clocks(fields)
        lasts["key"], lasts["context"] = places, len(keys) + np.arange(len(places))
        times: NDArray[Any] = own - lasts["shift"][:, None]
        times[:, 0] = fields["first"]
        rules, exact = np.full(len(places), self._digest), fields["exact"] > 0
        found = Found(rules, lasts, times, own, fields["count"].copy(), exact)
        return Ended(found, pa.concat_arrays([keys, contexts]))

    def _ends(self, records: Records) -> Numbers:
        return np.asarray(records.fields["last"] + self._for_ms)
