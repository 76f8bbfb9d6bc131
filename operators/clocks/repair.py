"""Giving each alarm of a live job its time, its moment, and the start of its waits.

The counter calls this first for each batch. Nothing after it knows that a clock can be wrong.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Numbers, offsets_of
from oncewatch.operators.batches.events import concatenate
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.clocks.pairing import RaisesAndClears, Role
from oncewatch.operators.counting.batch_counter import TimedAlarms
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.counting.sorted_alarms import SortedAlarms
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state.location import LocationStates
from oncewatch.operators.time.clocks import (
    LocationClock,
    are_steady,
    in_order_sent,
    moments,
    skews_of,
)
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.operators.time.recent import remember_all
from oncewatch.operators.time.stamps import Clock
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import strings


class ClockRepair:
    """The `GiveTimes` of some rules that have the same key columns.

    `open_since` takes a location's key and a state id; see `RaisesAndClears`.
    """

    def __init__(
        self, time: TimePolicy, rules: Sequence[Rule], open_since: Callable[[str, str], int]
    ) -> None:
        self._time, self._open_since = time, open_since
        self._role = cache(partial(Role.of, rules=rules))
        windows = (rule.episode.within_ms for rule in rules)
        self._reach_ms = max(FOREVER // 2 if ms is None else ms for ms in windows)

    def __call__(
        self, alarms: SortedAlarms, stored: pa.Array, matches: SelectorMatches
    ) -> Iterator[TimedAlarms]:
        states, time = LocationStates.load(stored), self._time
        steady = are_steady(
            alarms.rows.data, alarms.sizes, states.heads, time.timing, time.is_current
        )
        for marks, repair in ((steady, _keep_shifts), (~steady, partial(self._adjust, matches))):
            if marks.all():
                yield repair(alarms, states)
            elif marks.any():
                marked_states = LocationStates.load(stored.filter(pa.array(marks)))
                yield repair(alarms.at_locations(marks), marked_states)

    def _adjust(
        self, matches: SelectorMatches, alarms: SortedAlarms, states: LocationStates
    ) -> TimedAlarms:
        """Hold each alarm against its location's clock, one location after another."""
        timing, clocks, adjusted = self._time.timing, list(states.clocks()), []
        has_occmap = np.zeros(len(clocks), bool)
        has_occmap[states.entry_locations[states.entries["expiry"] > -FOREVER]] = True
        spans, cleared = pairwise(offsets_of(alarms.sizes).tolist()), states.heads["cleared"]
        for number, (key, span) in enumerate(zip(strings(alarms.keys), spans, strict=True)):
            data, clock = in_order_sent(alarms.rows.data[slice(*span)]), clocks[number]
            clock.forget(clock.time - self._reach_ms if has_occmap[number] else FOREVER, timing)
            roles = [self._role(matches.fits(match)) for match in matches.ids(data).tolist()]
            open_since = cache(partial(self._open_since, key))
            pairing = RaisesAndClears(roles, int(cleared[number]), open_since)
            adjusted.append(clock.adjust(data, pairing, timing, self._time.is_current))
        states.set_clocks(clocks, timing)

        fresh, repeats, late_clears = (
            _joined(parts, alarms) for parts in zip(*adjusted, strict=True)
        )
        are_old = np.isin(fresh.rows.data["clock"], [Clock.HISTORY, Clock.OLD])
        for part in (fresh, late_clears):
            _set_moments(part.rows.data)
        return TimedAlarms(
            fresh,
            states,
            may_be_repeats=are_old,
            repeats=repeats if repeats.rows else None,
            late_clears=late_clears.rows.data if late_clears.rows else None,
            written_times=partial(_written_times, clocks),
        )


def _keep_shifts(alarms: SortedAlarms, states: LocationStates) -> TimedAlarms:
    """Let locations whose clocks run evenly go on as they are. This is nearly all of them."""
    data, sizes, heads = alarms.rows.data.copy(), alarms.sizes, states.heads
    if heads["shift"].any():
        data["shift"] = heads["shift"].repeat(sizes)
        data["time"] -= data["shift"]
    data["clock"][data["clock"] == Clock.ESTIMATED] = Clock.RIGHT
    lasts = data.take(sizes.cumsum() - 1)
    heads["sent"], heads["clock"], heads["skew"] = lasts["sent"], lasts["clock"], skews_of(lasts)
    states.recent, heads["recent"] = remember_all(states.recent, heads["recent"], data, sizes)
    _set_moments(data)
    return TimedAlarms(alarms._replace(rows=Rows(data, alarms.rows.texts)), states)


def _set_moments(data: NDArray[Any]) -> None:
    """An alarm that is believed happened at its own time. The waits of history start there too."""
    data["moment"] = moments(data)
    np.copyto(data["sent"], data["moment"], where=data["clock"] == Clock.HISTORY)


def _joined(parts: Sequence[NDArray[Any]], alarms: SortedAlarms) -> SortedAlarms:
    """Return one part for each of the locations of `alarms`, together."""
    rows = Rows(concatenate(list(parts)), alarms.rows.texts)
    return SortedAlarms(rows, np.array([len(part) for part in parts]), alarms.keys)


def _written_times(clocks: Sequence[LocationClock], locations: Numbers, steps: Numbers) -> Numbers:
    pairs = zip(locations.tolist(), steps, strict=True)
    return np.array([clocks[location].own_times(times) for location, times in pairs])
