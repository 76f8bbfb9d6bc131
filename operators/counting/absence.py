"""`not_followed_by`: occurrences that wait for their deadline."""

from collections.abc import Callable, Iterator
from typing import Any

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
from oncewatch.operators.batches.events import digest
from oncewatch.operators.batches.rows import ALARM, Rows
from oncewatch.operators.counting.membership import Membership
from oncewatch.operators.counting.occurrences import Occurrences
from oncewatch.operators.counting.timelines import apart, cancels
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import migrations
from oncewatch.operators.state.location_store import LocationStore
from oncewatch.operators.state.record_lists import RecordLists, Records, number_together
from oncewatch.operators.state.store import in_pieces
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.operators.time.timers import NEVER, TimerQueue, Watermark
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import strings

_OF_LAST_STEP = ("arrival", "sent", "moment")
_WAITS, _RESERVE = 0, -1


class AbsenceCheck:
    """Holds a rule's occurrences until their deadline, and drops those that an alarm cancels.

    A location's list has the occurrences that wait, whose count is 0, and its last counted one.
    What cancels an occurrence that waits also cancels any later one that overlaps it. So only one
    waits, unless the count is distinct. The latest of the others is kept with the count -1, in case
    a clear that comes late lies between the two.
    """

    def __init__(
        self,
        rule: Rule,
        locations: LocationStore,
        name: str,
        time: TimePolicy,
        membership: Membership,
    ) -> None:
        def migrate(key: str, stored: bytes) -> tuple[Any, ...]:
            return migrations.deadline(stored, steps, locations.read(pa.array([key]), 0))

        assert rule.episode.not_followed_by is not None
        steps, self._digest = len(rule.episode.sequence), digest(rule.state_id)
        self._for_ms = rule.episode.not_followed_by.for_ms
        self._is_distinct = rule.episode.frequency == "distinct"
        numbers = "count", "exact", *_OF_LAST_STEP, "listed", "first", "last"
        self._dtype = np.dtype([*((n, "<i8") for n in numbers), ("own", "<i8", (steps,))])
        self._time, self._timers, self._membership = time, TimerQueue(), membership
        self.lists = RecordLists(locations.store, name, self._dtype, migrate, since=8)
        self.unreached = 0
        """How many occurrences still waited when a replay's input ended."""

    def process(
        self, found: Occurrences | None, alarms: Rows, are_barred: Marks, are_last: Marks
    ) -> Occurrences | None:
        """Let the occurrences that the matcher `found` wait, and return those that now count.

        `alarms` are the rule's in the same batch. Those that `are_barred` cancel, and those that
        `are_last` fit the last step.
        """
        data, texts = alarms.data, alarms.texts
        lasts = found.lasts if found else data[:0]
        found_at, locations, keys = number_together(
            texts.take(lasts["key"]), texts.take(data["key"])
        )
        stored = self.lists.none if self._time.is_first else self.lists.read(keys)
        counted, waiting = (stored.only((stored.fields["count"] > 0) == x) for x in (True, False))
        changed = waiting.locations
        if found:
            fields = np.zeros(len(lasts), self._dtype)
            fields["first"], fields["last"] = found.times[:, 0], found.times[:, -1]
            fields["own"], fields["exact"] = found.own_times, found.exact
            for name in _OF_LAST_STEP:
                fields[name] = lasts[name]
            waiting = waiting.joined(Records(found_at, fields, texts.take(lasts["context"])))
        times, barred = data["time"], (are_barred, are_barred & ~are_last)
        timelines = [Timeline(locations[marks], times[marks]) for marks in barred]
        # An occurrence that a late event would have cancelled keeps no later one from counting.
        is_void = cancels(counted.locations, counted.fields["last"], *timelines) <= self._ends(
            counted
        )
        counted.fields["first"][is_void] = counted.fields["last"][is_void] = -FOREVER
        changed = np.append(changed, counted.locations[is_void])
        if not (len(waiting.locations) or len(changed)):
            return None
        barred_at = cancels(waiting.locations, waiting.fields["last"], *timelines)
        is_kept = barred_at > self._ends(waiting)
        waiting, is_unbarred = waiting.only(is_kept), barred_at[is_kept] == FOREVER
        waiting = waiting.take(order := order_by_time(waiting.locations, waiting.fields["last"]))
        if not self._is_distinct:
            waiting = self._apart(waiting, is_unbarred[order], counted, len(keys))

        latest = np.zeros(len(keys), np.int64)
        order = order_by_time(locations, times)
        latest[locations[order]] = order
        alarm = data[latest[waiting.locations]]
        passed = self._time.deadlines_passed(waiting.fields, alarm, self._for_ms)
        # An alarm that comes after a deadline has also happened after it.
        follows = alarm["time"] >= self._ends(waiting)
        waited_ms = np.where(follows, alarm["moment"] - waiting.fields["moment"], self._for_ms)
        records = counted.joined(waiting)
        return self._settle(keys, changed, records, passed, alarm["arrival"], waited_ms)

    def fire_timers(self) -> Iterator[Occurrences]:
        """Yield the occurrences whose deadlines the watermark has passed."""
        watermark = self._time.watermark
        # At the end of a replay all are looked at, to count those that are still pending.
        for keys in in_pieces(self._timers.due(NEVER if self._time.is_last else watermark)):
            if len((stored := self.lists.read(keys)).locations):
                waiting = stored.only(stored.fields["count"] <= _WAITS)
                times, walls = self._deadlines(waiting, keys)
                passed = (times <= watermark.time) | (walls <= watermark.wall)
                now = np.full(len(passed), watermark.wall), np.full(len(passed), self._for_ms)
                if found := self._settle(keys, waiting.locations, stored, passed, *now):
                    yield found

    def open_since(self, key: pa.Array) -> int:
        fields = self.lists.read(key).fields
        return int(fields["last"][fields["count"] == _WAITS].min(initial=FOREVER))

    def review(self, wall: int, complete: Callable[[str, str], str] | None) -> None:
        """Set the timers again, and drop what waits for devices that have left the inventory.

        This follows a restore or a revision. `complete` takes a key and a context, and adds the
        columns of a new `per`.
        """
        for keys in self.lists.stored_keys():
            records = self.lists.read(keys)
            has_left, changed = self._membership.review(records, keys)
            # The machine's clock may have been set back since.
            ahead_ms = (records.fields["sent"] - wall).clip(0) * self._time.is_live
            changed = np.append(changed, records.locations[ahead_ms > 0])
            for name in _OF_LAST_STEP:
                records.fields[name] -= ahead_ms
            if complete:
                texts = strings(keys.take(records.locations)), strings(records.contexts)
                records = records._replace(contexts=pa.array(map(complete, *texts)))
                changed = records.locations
            records = records.only(~has_left | (records.fields["count"] > 0))
            self.lists.write(keys, changed, records)
            self._set_timers(records.only(records.fields["count"] == _WAITS), keys)

    def _deadlines(self, waiting: Records, keys: pa.Array) -> tuple[Numbers, Numbers]:
        """Return the stream's time or the wall time at which each occurrence's wait is over.

        In a current stream a wait runs from when its last step was sent, so a delay cannot cut it.
        """
        times = waiting.fields["sent" if self._time.is_current else "moment"] + self._for_ms
        walls = np.full(len(times), FOREVER)
        if len(due := np.flatnonzero(times <= self._time.watermark.time)):
            locations = keys.take(waiting.locations[due])
            held_until = self._time.held_back(waiting.fields[due], locations, self._for_ms)
            held = due[held_until > -FOREVER]
            times[held], walls[held] = FOREVER, held_until[held_until > -FOREVER]
        return times, walls

    def _set_timers(self, waiting: Records, keys: pa.Array) -> None:
        dues = (column.tolist() for column in self._deadlines(waiting, keys))
        for key, time, wall in zip(strings(keys.take(waiting.locations)), *dues, strict=True):
            self._timers.add(key, Watermark(time, wall))

    def _apart(self, waiting: Records, is_unbarred: Marks, counted: Records, size: int) -> Records:
        """Choose those that overlap no other, and keep each location's last in reserve."""
        reached, fields = np.full(size, -FOREVER), waiting.fields
        reached[counted.locations] = self._ends(counted)
        free = np.flatnonzero(fields["first"] > reached[waiting.locations])
        free = free[
            apart(waiting.locations[free], fields["first"][free], self._ends(waiting)[free])
        ]
        is_kept = is_unbarred & (np.diff(waiting.locations, append=-1) != 0)
        fields["count"] = _RESERVE
        fields["count"][free], is_kept[free] = _WAITS, True
        return waiting.only(is_kept)

    def _settle(
        self,
        keys: pa.Array,
        changed: Numbers,
        records: Records,
        passed: Marks,
        walls: Numbers,
        waited_ms: Numbers,
    ) -> Occurrences | None:
        """Count the occurrences whose deadline has passed, and store the others.

        The last three are for those of the `records` that are not counted yet: whether each has
        `passed`, by which wall time that was known, and how long after its last step that was.
        """
        counted, waiting = (records.only((records.fields["count"] > 0) == x) for x in (True, False))
        passed &= waiting.fields["count"] == _WAITS
        ended, left = waiting.only(passed), waiting.only(~passed)
        edges, before = edges_of(changes(ended.locations)), np.zeros(len(keys), np.int64)
        before[counted.locations] = counted.fields["count"]
        ended.fields["count"] = ranges(before[ended.locations[edges[:-1]]] + 1, np.diff(edges))

        pending = left.only(left.fields["count"] == _WAITS)
        if not self._time.is_last:
            counted = counted.only(~np.isin(counted.locations, ended.locations))
            left.fields["listed"] |= self._membership.are_listed(left, keys)
            kept = counted.joined(ended.take(edges[1:] - 1)).joined(left)
            self.lists.write(keys, np.append(changed, waiting.locations), kept)
            self._set_timers(pending, keys)
        else:
            self.lists.write(keys, changed, self.lists.none)
            self.unreached += len(pending.locations)
        if not len(ended.locations):
            return None
        return self._ended(ended, walls[passed], waited_ms[passed].clip(0, self._for_ms), keys)

    def _ended(
        self, ended: Records, walls: Numbers, waited_ms: Numbers, keys: pa.Array
    ) -> Occurrences:
        """Return occurrences whose last alarm is their deadline."""
        locations, fields, contexts = ended
        lasts, written = np.zeros(len(locations), ALARM), fields["own"].copy()
        lasts["time"], lasts["shift"] = self._ends(ended), written[:, -1] - fields["last"]
        lasts["moment"], lasts["sent"] = fields["moment"] + waited_ms, fields["sent"] + waited_ms
        # A deadline arrives as it passes: by the wall clock, or else with the old alarms around it.
        is_old = (lasts["sent"] < fields["arrival"]) & (not self._time.is_current)
        lasts["arrival"] = np.maximum(np.where(is_old, walls, lasts["sent"]), fields["arrival"])
        lasts["key"], lasts["context"] = locations, len(keys) + np.arange(len(locations))
        times: NDArray[Any] = written - lasts["shift"][:, None]
        times[:, 0] = fields["first"]
        rules, exact = np.full(len(locations), self._digest), fields["exact"] > 0
        texts = pa.concat_arrays([keys, contexts])
        return Occurrences(rules, lasts, times, written, fields["count"].copy(), exact, texts)

    def _ends(self, records: Records) -> Numbers:
        return np.asarray(records.fields["last"] + self._for_ms)
