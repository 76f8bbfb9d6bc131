"""`until`: occurrences that stand until an event stops them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import (
    Marks,
    Numbers,
    Timeline,
    changes,
    order_by_time,
    running_maximum,
)
from oncewatch.operators.batches.events import concatenate
from oncewatch.operators.batches.rows import ALARM, BY_ALARM, BY_INVENTORY, Rows
from oncewatch.operators.counting.membership import Membership
from oncewatch.operators.counting.timelines import stops
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import migrations
from oncewatch.operators.state.record_lists import RecordLists, Records, number_together
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.rules.network.keys import numbered

_RECORD = np.dtype([(name, "<i8") for name in ("first", "last", "listed")])
"""The times of the last steps of the first and the last occurrence that stand, and whether the
inventory listed their location."""


class StandingChanges(NamedTuple):
    """What a batch has changed about the occurrences that stand.

    `rows` are for the incidents: in order, the alarms at which occurrences begin to stand or are
    stopped. `origins` has each one's index among the new occurrences, or for a stop the negative of
    `BY_ALARM` or `BY_INVENTORY`. `keys` and `times` are for the `stops` stream, which also lists
    stops of occurrences that never stood. Those by the end of a history's rows `are_inclusive`.
    """

    rows: Rows
    origins: Numbers
    keys: pa.Array
    times: Numbers
    are_inclusive: Marks


class UntilCheck:
    """Keeps track of where a rule's occurrences stand, so that only stops that end one go on.

    A location's list has an entry for each context in which an occurrence stands. An occurrence
    ends `wait_ms` after its last step.
    """

    def __init__(
        self, store: Store, name: str, wait_ms: int, time: TimePolicy, membership: Membership
    ) -> None:
        self.lists = RecordLists(store, name, _RECORD, migrations.standing)
        self._wait_ms, self._time, self._membership = wait_ms, time, membership

    def process(self, lasts: Rows, until: Rows) -> StandingChanges | None:
        """Let new occurrences stand, given their last alarms, and apply the alarms of `until`."""
        found_at, locations, keys = number_together(
            *(rows.texts.take(rows.data["key"]) for rows in (lasts, until))
        )
        stored = self.lists.none if self._time.is_first else self.lists.read(keys)
        fields, contexts = np.zeros(len(found_at), _RECORD), lasts.texts.take(lasts.data["context"])
        fields["first"] = fields["last"] = lasts.data["time"] - self._wait_ms
        both = stored.joined(Records(found_at, fields, contexts))
        if not len(both.locations):
            return None
        # A clear that comes late ends what is stored, unless one of that was raised after it.
        ends = np.append(stored.fields["last"] - 1, lasts.data["time"])
        both = both.take(order := order_by_time(both.locations, ends))
        ends, new = ends[order], order - len(stored.locations)
        marks = slice(None), until.data["position"] < 0
        timelines = (Timeline(locations[mark], until.data["time"][mark].copy()) for mark in marks)
        events, times = stops(both.locations, ends, *timelines)
        contexts, texts = numbered(both.contexts)
        if not self._time.is_last:
            changed = both.locations[(new >= 0) == (events < 0)]
            self.lists.write(keys, changed, self._merged(both, events < 0, contexts, keys))

        begun = np.flatnonzero((new >= 0) & (times > ends))
        stopped = _firsts((events >= 0) & (times > ends), events, contexts)
        data = concatenate([until.data.take(events[stopped]), lasts.data.take(new[begun])])
        changed_rows = np.append(stopped, begun)
        data["key"], data["context"] = (
            both.locations[changed_rows],
            len(keys) + contexts[changed_rows],
        )
        order = order_by_time(data["key"], data["time"])
        rows = Rows(data.take(order), pa.concat_arrays([keys, texts]))
        _keep_apart(rows.data)
        listed = np.flatnonzero((events >= 0) & changes(events))
        origins = np.append(np.full(len(stopped), -BY_ALARM), new[begun])[order]
        own_times = times[listed] + until.data["shift"][events[listed]]
        return StandingChanges(
            rows, origins, keys.take(both.locations[listed]), own_times, marks[1][events[listed]]
        )

    def open_since(self, key: pa.Array) -> int:
        return int(self.lists.read(key).fields["first"].min(initial=FOREVER))

    def review(self, wall: int) -> Iterator[StandingChanges]:
        """Stop, at this wall time, what stands only for devices that have left the inventory."""
        for keys in self.lists.stored_keys():
            records = self.lists.read(keys)
            has_left, changed = self._membership.review(records, keys)
            self.lists.write(keys, changed, records.only(~has_left))
            gone = records.only(~np.isin(records.locations, records.locations[~has_left]))
            if size := len(gone.locations):
                data, locations = np.zeros(size, ALARM), np.unique(gone.locations)
                data["time"] = data["moment"] = data["sent"] = data["arrival"] = wall
                data["key"], data["context"] = gone.locations, len(keys) + np.arange(size)
                texts = pa.concat_arrays([keys, gone.contexts])
                stopped = (
                    keys.take(locations),
                    np.full(len(locations), wall),
                    np.zeros(len(locations), bool),
                )
                yield StandingChanges(Rows(data, texts), np.full(size, -BY_INVENTORY), *stopped)

    def _merged(self, records: Records, stand: Marks, contexts: Numbers, keys: pa.Array) -> Records:
        kept, stored_at = (
            records.take(_firsts(stand, records.locations, contexts)),
            records.locations[stand],
        )
        for name, extreme, start in (
            ("first", np.minimum, FOREVER),
            ("last", np.maximum, -FOREVER),
        ):
            times = np.full(len(keys), start)
            extreme.at(times, stored_at, records.fields[name][stand])
            kept.fields[name] = times[kept.locations]
        kept.fields["listed"] |= self._membership.are_listed(kept, keys)
        return kept


def _keep_apart(rows: NDArray[Any]) -> None:
    """Make the moments of rows that are sorted by key and time rise in that order too.

    Otherwise a clear could share its moment with the raise before it.
    """
    if (rows["moment"] != rows["time"]).any():
        instants, keys = changes(rows["time"]).cumsum(), changes(rows["key"]).cumsum()
        rows["moment"] = running_maximum(keys, rows["moment"] - instants) + instants


def _firsts(marks: Marks, numbers: Numbers, contexts: Numbers) -> Numbers:
    """Return one of the marked indexes for each pair of a number and a context."""
    rows = np.flatnonzero(marks)
    pairs = numbers[rows].astype(np.int64) << 32 | contexts[rows]
    return rows[np.unique(pairs, return_index=True)[1]]
