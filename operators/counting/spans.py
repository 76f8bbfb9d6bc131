"""Histories: an alarm stands at a location for the union of its rows, however those overlap."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, Timeline, changes, running_maximum
from oncewatch.operators.batches.events import CLEARS_ROWS, NO_END
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state.record_lists import RecordLists, Records, number_together
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.policy import TimePolicy

_RECORD = np.dtype([(name, "<i8") for name in ("alarm", "start", "length")])
_HIDDEN_CLEAR = -1
"""The length of a record for the last clear that a row without an end has hidden."""
_MAX_UNENDED = 16


@dataclass
class Spans:
    """Rows of histories, in their own times. A series is one alarm at one location."""

    series: Numbers
    starts: Numbers
    lengths: Numbers

    @cached_property
    def ends(self) -> Numbers:
        """When each stops standing.

        One without an end gives way to a row with the same start that has one, since that is a
        later export of it. Otherwise it stands until a record that is only a clear.
        """
        series, starts, lengths = self.series, self.starts, self.lengths
        ended, cleared = (
            Timeline(series[marks], starts[marks]).first_from(series, starts)[1]
            for marks in (lengths < NO_END, lengths == CLEARS_ROWS)
        )
        others = np.where(ended == starts, starts, cleared)
        return np.where(lengths < NO_END, starts + lengths, others)

    def stand_at(self, series: Numbers, times: Numbers) -> Marks:
        """Mark the times at which a row of that series stands."""
        ends = self.ends
        order = np.lexsort([-ends, self.starts, self.series])
        reached = np.append(running_maximum(self.series[order], ends[order]), -FOREVER)
        last, _ = Timeline(self.series[order], -self.starts[order]).first_from(series, -times)
        return np.asarray(reached[last] > times)


class SpanCheck:
    """Keeps the rows that still stand at each location, to tell which clears end their alarm."""

    def __init__(self, store: Store, name: str, time: TimePolicy) -> None:
        self.lists, self._time = RecordLists(store, name, _RECORD), time

    def process(self, spans: Rows, clears: Rows) -> tuple[Marks, Numbers]:
        """Note new `spans`, and mark the `clears` of rows at which another row still stands.

        Also returns by how much each clear is put off. A row whose end comes late has hidden the
        clears of other rows meanwhile, so it ends no earlier than the last of those.
        """
        own, locations, keys = number_together(
            *(rows.texts.take(rows.data["key"]) for rows in (spans, clears))
        )
        new = _records(own, spans.data["alarm"], spans.data["time"], ~spans.data["position"])
        stored = self.lists.none if self._time.is_first else self.lists.read(keys)
        records = stored.joined(new)
        series, cleared = _series(records, locations, clears.data)
        is_hidden = records.fields["length"] == _HIDDEN_CLEAR
        hidden = np.full(len(series) + len(cleared), -FOREVER)
        hidden[series[is_hidden]] = records.fields["start"][is_hidden]
        records, series = records.only(~is_hidden), series[~is_hidden]
        rows = Spans(series, records.fields["start"].copy(), records.fields["length"].copy())
        own_times = clears.data["time"] + clears.data["shift"]
        times = np.maximum(own_times, hidden[cleared])
        stand = rows.stand_at(cleared, times)
        if not self._time.is_last:
            np.maximum.at(hidden, cleared[stand], times[stand])
            after = _to_store(records, rows, Timeline(cleared, times), hidden)
            self.lists.write(keys, np.append(stored.locations, after.locations), after)
        return stand, times - own_times


def without_repeats(spans: Rows, given: Rows, counted: Rows) -> Rows:
    """Leave out the rows without an end whose raises were `given` but not `counted`.

    Such a row has been read before, and may have ended since.
    """
    if not (is_open := ~spans.data["position"] == NO_END).any():
        return spans
    keys, starts = spans.data["key"].copy(), spans.data["time"].copy()
    is_given, is_counted = (
        Timeline(own["key"].copy(), own["time"] + own["shift"]).first_from(keys, starts)[1]
        == starts
        for own in (given.data, counted.data)
    )
    return Rows(spans.data.compress(~is_open | is_counted | ~is_given), spans.texts)


def _records(
    locations: Numbers, alarms: Numbers, starts: Numbers, lengths: Numbers | int
) -> Records:
    fields = np.zeros(len(locations), _RECORD)
    fields["alarm"], fields["start"], fields["length"] = alarms, starts, lengths
    return Records(locations, fields, pa.repeat("", len(locations)))


def _series(records: Records, locations: Numbers, clears: NDArray[Any]) -> list[Numbers]:
    """Number each pair of a location and an alarm, for the records and for the clears."""
    alarms = np.append(records.fields["alarm"], clears["alarm"])
    pairs = np.append(records.locations, locations).astype(np.int64) << 32
    _, numbers = np.unique(pairs | np.unique(alarms, return_inverse=True)[1], return_inverse=True)
    return np.split(numbers, [len(records.locations)])


def _to_store(records: Records, rows: Spans, clears: Timeline, hidden: Numbers) -> Records:
    """Return the rows that are still needed, and the last `hidden` clear of each open series."""
    kept = _still_needed(rows, clears)
    unended = kept[rows.lengths[kept] == NO_END]
    series = rows.series[unended]
    hiding = unended[changes(series) & (hidden[series] > -FOREVER)]
    alarms, lasts = records.fields["alarm"][hiding], hidden[rows.series[hiding]]
    hidden_clears = _records(records.locations[hiding], alarms, lasts, _HIDDEN_CLEAR)
    return records.take(kept).joined(hidden_clears)


def _still_needed(rows: Spans, clears: Timeline) -> Numbers:
    """Return each row whose own clear is yet to come, and the last few without an end, once."""
    ends, is_ended = rows.ends, rows.lengths < NO_END
    awaits_clear = (ends > rows.starts) & (clears.first_from(rows.series, ends)[0] < 0)
    kept = np.flatnonzero(np.where(is_ended, awaits_clear, ends == FOREVER))
    kept = kept[np.lexsort([-rows.starts[kept], -rows.lengths[kept], rows.series[kept]])]
    kept = kept[changes(rows.series[kept], rows.starts[kept], rows.lengths[kept])]
    ranks = np.arange(len(kept)) - rows.series[kept].searchsorted(rows.series[kept])
    return np.asarray(kept[is_ended[kept] | (ranks < _MAX_UNENDED)])
