"""Histories: an alarm stands at a location for the union of its rows, however those overlap."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, Timeline, changes
from oncewatch.operators.batches.events import CLEARS_ROWS, NO_END
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state.record_lists import RecordLists, Records, number_together
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.policy import TimePolicy

_RECORD = np.dtype([(name, "<i8") for name in ("alarm", "start", "length")])
_MAX_UNENDED = 16


class Spans(NamedTuple):
    """Rows of histories, in their own times. A series is one alarm at one location."""

    series: Numbers
    starts: Numbers
    lengths: Numbers

    def ends(self) -> Numbers:
        """Return when each stops standing.

        One without an end gives way to a row with the same start that has one, since that is a
        later export of it. Otherwise it stands until a record that is only a clear.
        """
        series, starts, lengths = self
        ended, cleared = (
            Timeline(series[marks], starts[marks]).first_from(series, starts)[1]
            for marks in (lengths < NO_END, lengths == CLEARS_ROWS)
        )
        others = np.where(ended == starts, starts, cleared)
        return np.where(lengths < NO_END, starts + lengths, others)

    def stand_at(self, series: Numbers, times: Numbers) -> Marks:
        """Mark the times at which a row of that series stands."""
        ends = self.ends()
        order = np.lexsort([-ends, self.starts, self.series])
        values, ranks = np.unique(ends[order], return_inverse=True)
        offsets = self.series[order] * len(values)
        reached = np.append(values[np.maximum.accumulate(ranks + offsets) - offsets], -FOREVER)
        last, _ = Timeline(self.series[order], -self.starts[order]).first_from(series, -times)
        return np.asarray(reached[last] > times)


class SpanCheck:
    """Keeps the rows that still stand at each location, to tell which clears end their alarm."""

    def __init__(self, store: Store, name: str, time: TimePolicy) -> None:
        self.lists, self._time = RecordLists(store, name, _RECORD), time

    def process(self, spans: Rows, clears: Rows) -> Marks:
        """Note new `spans`, and mark the `clears` of rows at which another row still stands."""
        own, locations, keys = number_together(
            *(rows.texts.take(rows.data["key"]) for rows in (spans, clears))
        )
        fields = np.zeros(len(own), _RECORD)
        fields["alarm"], fields["start"] = spans.data["alarm"], spans.data["time"]
        fields["length"] = ~spans.data["position"]
        stored = self.lists.none if self._time.is_first else self.lists.read(keys)
        records = stored.joined(Records(own, fields, pa.repeat("", len(own))))
        series, cleared = _series(records, locations, clears.data)
        rows = Spans(series, records.fields["start"].copy(), records.fields["length"].copy())
        times = clears.data["time"] + clears.data["shift"]
        if not self._time.is_last:
            kept = records.take(_still_needed(rows, Timeline(cleared, times)))
            self.lists.write(keys, np.append(stored.locations, kept.locations), kept)
        return rows.stand_at(cleared, times)


def _series(records: Records, locations: Numbers, clears: NDArray[Any]) -> list[Numbers]:
    """Number each pair of a location and an alarm, for the records and for the clears."""
    alarms = np.append(records.fields["alarm"], clears["alarm"])
    pairs = np.append(records.locations, locations).astype(np.int64) << 32
    _, numbers = np.unique(pairs | np.unique(alarms, return_inverse=True)[1], return_inverse=True)
    return np.split(numbers, [len(records.locations)])


def _still_needed(rows: Spans, clears: Timeline) -> Numbers:
    """Return each row whose own clear is yet to come, and the last few without an end, once."""
    ends, is_ended = rows.ends(), rows.lengths < NO_END
    awaits_clear = (ends > rows.starts) & (clears.first_from(rows.series, ends)[0] < 0)
    kept = np.flatnonzero(np.where(is_ended, awaits_clear, ends == FOREVER))
    kept = kept[np.lexsort([-rows.starts[kept], -rows.lengths[kept], rows.series[kept]])]
    kept = kept[changes(*(column[kept] for column in rows))]
    ranks = np.arange(len(kept)) - rows.series[kept].searchsorted(rows.series[kept])
    return np.asarray(kept[is_ended[kept] | (ranks < _MAX_UNENDED)])
