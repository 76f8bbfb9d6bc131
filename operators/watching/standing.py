"""`until`: occurrences that stand until an event stops them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers, Timeline, changes, order_by_time
from oncewatch.operators.events import concatenate
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import Rows
from oncewatch.operators.store import Store
from oncewatch.operators.watching.lists import RecordLists, Records, number_together
from oncewatch.operators.watching.timelines import stops
from oncewatch.rules.keys import numbered

_END = np.dtype([("end", "<i8")])


class Turns(NamedTuple):
    """For the incidents: the alarms at which occurrences begin to stand or are stopped, in order.

    For the output: the key and the time of each stop, with those of occurrences that never stood.
    `origins` are the rows' indexes among the new occurrences, or -1 for a stop.
    """

    rows: Rows
    origins: Numbers
    keys: pa.Array
    times: Numbers


class StandingWatch:
    """A location's list has an entry for each context in which an occurrence stands."""

    def __init__(self, store: Store, name: str) -> None:
        self._lists = RecordLists(store, name, _END)

    def visit(self, lasts: Rows, until: Rows, reads: bool, writes: bool) -> Turns | None:
        """Take each new occurrence's last alarm, and the alarms that fit `until`."""
        own, places, keys = number_together(
            *(rows.texts.take(rows.data["key"]) for rows in (lasts, until))
        )
        stored = self._lists.read(keys) if reads else self._lists.none
        # Whatever is counted from here on comes later, even if its clock was set back.
        stored.fields["end"] = -FOREVER
        contexts = lasts.texts.take(lasts.data["context"])
        both = stored.joined(Records(own, lasts.data["time"].copy().view(_END), contexts))
        if not len(both.places):
            return None
        both = both.take(order := order_by_time(both.places, both.fields["end"]))
        ends, new = both.fields["end"], order - len(stored.places)
        events, times = stops(both.places, ends, Timeline(places, until.data["time"].copy()))
        contexts, texts = numbered(both.contexts)
        if writes:
            standing = _firsts(events < 0, both.places, contexts)
            changed = both.places[(new >= 0) == (events < 0)]
            self._lists.write(keys, changed, both.take(standing))

        begun = np.flatnonzero((new >= 0) & (times > ends))
        stopped = _firsts((events >= 0) & (times > ends), events, contexts)
        data = concatenate([until.data.take(events[stopped]), lasts.data.take(new[begun])])
        turns = np.append(stopped, begun)
        data["key"], data["context"] = both.places[turns], len(keys) + contexts[turns]
        order = order_by_time(data["key"], data["time"])
        rows = Rows(data.take(order), pa.concat_arrays([keys, texts]))
        listed = np.flatnonzero((events >= 0) & changes(events))
        origins = np.append(np.full(len(stopped), -1), new[begun])[order]
        return Turns(rows, origins, keys.take(both.places[listed]), times[listed])


def _firsts(marks: Marks, numbers: Numbers, contexts: Numbers) -> Numbers:
    """Return one of the marked indexes for each pair of a number and a context."""
    rows = np.flatnonzero(marks)
    pairs = numbers[rows].astype(np.int64) << 32 | contexts[rows]
    return rows[np.unique(pairs, return_index=True)[1]]
