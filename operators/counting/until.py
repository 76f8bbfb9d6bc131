"""`until`: occurrences that stand until an event stops them."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, Timeline, changes, order_by_time
from oncewatch.operators.counting.lists import RecordLists, Records, number_together
from oncewatch.operators.counting.membership import Membership
from oncewatch.operators.counting.timelines import stops
from oncewatch.operators.events import concatenate
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Rows
from oncewatch.operators.store import Store
from oncewatch.operators.time.moments import keep_apart
from oncewatch.rules.keys import numbered

_RECORD = np.dtype([(name, "<i8") for name in ("first", "last", "listed")])
"""The times of the last steps of the first and the last occurrence that stand, and whether the
inventory listed their location."""


class Turns(NamedTuple):
    """For the incidents: the alarms at which occurrences begin to stand or are stopped, in order.

    For the output: the key and the own time of each stop, also of occurrences that never stood.
    `origins` are the rows' indexes among the new occurrences, or -1 for a stop.
    """

    rows: Rows
    origins: Numbers
    keys: pa.Array
    times: Numbers


class StandingWatch:
    """A location's list has an entry for each context in which an occurrence stands.

    An occurrence ends `wait_ms` after its last step.
    """

    def __init__(self, store: Store, name: str, wait_ms: int, membership: Membership) -> None:
        self.lists = RecordLists(store, name, _RECORD)
        self._wait_ms = wait_ms
        self._membership = membership

    def visit(self, lasts: Rows, until: Rows, reads: bool, writes: bool) -> Turns | None:
        """Take each new occurrence's last alarm, and the alarms that fit `until`."""
        own, places, keys = number_together(
            *(rows.texts.take(rows.data["key"]) for rows in (lasts, until))
        )
        stored = self.lists.read(keys) if reads else self.lists.none
        fields, contexts = np.zeros(len(own), _RECORD), lasts.texts.take(lasts.data["context"])
        fields["first"] = fields["last"] = lasts.data["time"] - self._wait_ms
        both = stored.joined(Records(own, fields, contexts))
        if not len(both.places):
            return None
        # A clear that comes late ends what is stored, unless one of that was raised after it.
        ends = np.append(stored.fields["last"] - 1, lasts.data["time"])
        both = both.take(order := order_by_time(both.places, ends))
        ends, new = ends[order], order - len(stored.places)
        events, times = stops(both.places, ends, Timeline(places, until.data["time"].copy()))
        contexts, texts = numbered(both.contexts)
        if writes:
            changed = both.places[(new >= 0) == (events < 0)]
            self.lists.write(keys, changed, self._merged(both, events < 0, contexts, keys))

        begun = np.flatnonzero((new >= 0) & (times > ends))
        stopped = _firsts((events >= 0) & (times > ends), events, contexts)
        data = concatenate([until.data.take(events[stopped]), lasts.data.take(new[begun])])
        turns = np.append(stopped, begun)
        data["key"], data["context"] = both.places[turns], len(keys) + contexts[turns]
        order = order_by_time(data["key"], data["time"])
        rows = Rows(data.take(order), pa.concat_arrays([keys, texts]))
        keep_apart(rows.data)
        listed = np.flatnonzero((events >= 0) & changes(events))
        origins = np.append(np.full(len(stopped), -1), new[begun])[order]
        own_times = times[listed] + until.data["shift"][events[listed]]
        return Turns(rows, origins, keys.take(both.places[listed]), own_times)

    def open_since(self, key: pa.Array) -> int:
        return int(self.lists.read(key).fields["first"].min(initial=FOREVER))

    def retire(self, keys: pa.Array, at: NDArray[Any]) -> Turns | None:
        """Stop what stands only for devices that left the inventory, as if by the alarm `at`."""
        self.lists.upgrade(keys, lambda _, stored: (-FOREVER, -FOREVER, 0, stored[9:].decode()))
        records = self.lists.read(keys)
        has_left, changed = self._membership.review(records, keys)
        self.lists.write(keys, changed, records.only(~has_left))
        gone = records.only(has_left & ~np.isin(records.places, records.places[~has_left]))
        if not len(gone.places):
            return None
        data, places = at.repeat(len(gone.places)), np.unique(gone.places)
        data["key"], data["context"] = gone.places, len(keys) + np.arange(len(data))
        rows = Rows(data, pa.concat_arrays([keys, gone.contexts]))
        return Turns(rows, np.full(len(data), -1), keys.take(places), data["time"][: len(places)])

    def _merged(self, records: Records, stand: Marks, contexts: Numbers, keys: pa.Array) -> Records:
        kept, own = records.take(_firsts(stand, records.places, contexts)), records.places[stand]
        for name, extreme, start in (
            ("first", np.minimum, FOREVER),
            ("last", np.maximum, -FOREVER),
        ):
            times = np.full(len(keys), start)
            extreme.at(times, own, records.fields[name][stand])
            kept.fields[name] = times[kept.places]
        kept.fields["listed"] |= self._membership.are_listed(kept, keys)
        return kept


def _firsts(marks: Marks, numbers: Numbers, contexts: Numbers) -> Numbers:
    """Return one of the marked indexes for each pair of a number and a context."""
    rows = np.flatnonzero(marks)
    pairs = numbers[rows].astype(np.int64) << 32 | contexts[rows]
    return rows[np.unique(pairs, return_index=True)[1]]
