"""Counting a batch of one level's alarms, at all of its locations at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, search
from oncewatch.operators.batches.events import digest
from oncewatch.operators.batches.rows import ALARM, Rows
from oncewatch.operators.counting.count_updates import CountUpdates
from oncewatch.operators.counting.late import LateAlarms
from oncewatch.operators.counting.occurrences import Occurrences, endings, last_alarms, last_steps
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.counting.series_counter import SeriesCounter, SeriesOutcome
from oncewatch.operators.counting.sorted_alarms import SortedAlarms, by_location
from oncewatch.operators.episodes.flat_occmaps import FlatOccMaps
from oncewatch.operators.episodes.series import Series
from oncewatch.operators.limits import FOREVER, MAX_PENDING
from oncewatch.operators.records import Rejects, overflow
from oncewatch.operators.state import names
from oncewatch.operators.state.location import LocationStates
from oncewatch.operators.state.location_store import LocationStore
from oncewatch.operators.state.occmap_lists import pack_layers, unpack_layers
from oncewatch.operators.state.store import Lists, MemoryStore
from oncewatch.operators.time.policy import EventTime, TimePolicy
from oncewatch.rules.model import Rule

ROUTED_AT_ONCE = 1 << 18
"""The most alarms that are counted in one go, times the rules that each goes to."""

BatchResult = Occurrences | Rows | Rejects
"""The rows are the alarms that were counted, for `not_followed_by` and `until` to go on with."""


class TimedAlarms(NamedTuple):
    """Some locations' alarms with their final times, and the states of those locations."""

    alarms: SortedAlarms
    states: LocationStates
    may_be_repeats: Marks | None = None
    """The alarms that must not count if they are late, since they may have counted before."""
    repeats: SortedAlarms | None = None
    """Further alarms, which have counted before."""
    late_clears: NDArray[Any] | None = None
    """Further alarms, which count for nothing and only end what waits or is active."""
    written_times: Callable[[Numbers, Numbers], Numbers] | None = None
    """Takes locations, and a row of times for each. Returns what the devices wrote, where that is
    more than the shift of the location's last alarm can tell."""


GiveTimes = Callable[[SortedAlarms, pa.Array, SelectorMatches], Iterable[TimedAlarms]]
"""The step before counting. It takes alarms with their locations' stored states."""


def as_written(alarms: SortedAlarms, stored: pa.Array, _: SelectorMatches) -> list[TimedAlarms]:
    """Believe every alarm's time."""
    return [TimedAlarms(alarms, LocationStates.load(stored))]


class BatchCounter:
    """Loads, counts and stores the locations of rules that have the same key columns."""

    def __init__(
        self,
        rules: Sequence[Rule],
        locations: LocationStore,
        time: TimePolicy,
        give_times: GiveTimes = as_written,
        max_pending: int = MAX_PENDING,
    ) -> None:
        self._locations, self._store, self._time = locations, locations.store, time
        self._give_times, self._max_pending = give_times, max_pending
        self._counter, self._late = SeriesCounter(rules, max_pending), LateAlarms(rules)
        self._rules = self._counter.rules
        self._last_steps = [last_steps(rule.episode) for rule in self._rules]
        self._endings = {number for rule in rules for number in endings(rule)}
        self._list_names = [locations.occmaps.names[rule.state_id] for rule in self._rules]
        self._digests = np.array([digest(rule.state_id) for rule in self._rules], np.int64)
        self._by_digest = self._digests.argsort()
        self.has_selectors = any(rule.selectors for rule in rules)

    def count(self, alarms: Rows, matches: SelectorMatches) -> Iterator[BatchResult]:
        self._counter.add_routes(matches)
        limit = max(1, ROUTED_AT_ONCE // self._counter.router.fan_out)
        for piece in by_location(alarms, limit):
            stored = pa.repeat(b"", len(piece.keys))
            if not self._time.is_first:
                stored = self._locations.read(piece.keys, int(piece.rows.data["arrival"][0]))
            for timed in self._give_times(piece, stored, matches):
                yield from self._count_locations(timed, matches, limit)

    def _count_locations(
        self, timed: TimedAlarms, matches: SelectorMatches, limit: int
    ) -> Iterator[BatchResult]:
        alarms, states, is_last = timed.alarms, timed.states, self._time.is_last
        yield alarms.rows
        if timed.late_clears is not None:
            yield Rows(timed.late_clears, alarms.rows.texts)
        # 1. Set aside the alarms that their locations have been counted past.
        if not (is_last and self._time.is_first):
            self._note_arrivals(alarms, states, matches)
            is_late = alarms.rows.data["time"] <= states.heads["time"].repeat(alarms.sizes)
            if is_late.any() or timed.repeats:
                doubtful = None if timed.may_be_repeats is None else timed.may_be_repeats[is_late]
                late = alarms.only(is_late)
                yield from self._late.settle(late, doubtful, timed.repeats, matches, states)
                alarms = alarms.only(~is_late)
        # 2. Feed the others to the matchers.
        chunks = list(alarms.in_chunks(limit)) if alarms.rows else []
        for chunk in chunks:
            yield from self._match(chunk, timed, matches, is_last and chunk is chunks[-1])
        # 3. Store the locations' counts.
        if not is_last:
            self._locations.write(alarms.keys, states)

    def _note_arrivals(
        self, alarms: SortedAlarms, states: LocationStates, matches: SelectorMatches
    ) -> None:
        data, heads, has_alarms = alarms.rows.data, states.heads, alarms.sizes > 0
        heads["arrival"][has_alarms] = data["arrival"][alarms.sizes.cumsum()[has_alarms] - 1]
        if (
            self._endings
            and (are_clears := matches.fitting(matches.ids(data), self._endings)).any()
        ):
            locations = alarms.location_of_row[are_clears]
            np.maximum.at(heads["cleared"], locations, data["time"][are_clears])

    def _match(
        self, alarms: SortedAlarms, timed: TimedAlarms, matches: SelectorMatches, is_last: bool
    ) -> Iterator[Occurrences | Rejects]:
        """Count alarms that are in time. If they are the last, no OccMap need be made."""
        (rows, sizes, keys), states = alarms, timed.states
        times, stops, counted_to = rows.data["time"].copy(), sizes.cumsum(), states.heads["time"]
        latest = np.where(sizes > 0, times[stops - 1], counted_to)
        horizon = np.full(len(sizes), FOREVER) if is_last else latest
        ids, router = matches.ids(rows.data), self._counter.router
        series = router.route(times, ids, alarms.location_of_row, counted_to, horizon)
        updates = CountUpdates(states, series, self._numbers(states.entries["rule"]), self._digests)
        before = self._read(series, keys, updates.expiries >= series.times[series.edges[:-1]])
        outcome = self._counter.count(series, before, None if is_last else latest[series.locations])

        for indexes, steps in outcome.found:
            rules, locations = series.rules[indexes], series.locations[indexes]
            ends = steps.max(axis=1)
            firsts = search(times, (stops - sizes)[locations], stops[locations], ends)
            at_end = firsts, search(times, firsts, stops[locations], ends + 1)
            lasts = last_alarms(rows, matches, *at_end, self._last_steps, rules)
            counts, exact = updates.add(indexes)
            exact &= ends < outcome.inexact_from[indexes]
            written = steps + lasts["shift"][:, None]
            if timed.written_times:
                written = timed.written_times(locations, steps)
            yield Occurrences(
                self._digests[rules], lasts, steps, written, counts, exact, rows.texts
            )
        for index in np.flatnonzero(outcome.overflowed):
            rule, key = self._rules[series.rules[index]], keys[series.locations[index]].as_py()
            what = f"partial matches of rule {rule.name!r} waited, and were dropped"
            yield Rejects([overflow(key, self._max_pending, what)])
        if not is_last:
            states.heads["time"] = latest
            self._write(keys, updates, series, outcome)

    def _numbers(self, digests: Numbers) -> Numbers:
        """Return each rule's number. Those of former rules all follow the last."""
        indexes = self._digests.searchsorted(digests, sorter=self._by_digest)
        numbers = np.append(self._by_digest, len(self._rules))[indexes]
        return np.where(np.append(self._digests, 0)[numbers] == digests, numbers, len(self._rules))

    def _read(self, series: Series, keys: pa.Array, wanted: Marks) -> FlatOccMaps:
        """Return the OccMap of each series that is `wanted`, from its `ListState`."""
        if not wanted.any():
            return FlatOccMaps.empty(len(wanted))
        lists = Lists(self._list_names, series.rules[wanted], keys.take(series.locations[wanted]))
        depths = np.zeros(len(wanted), np.int64)
        depths[wanted], layers = self._store.lists(lists)
        return FlatOccMaps(depths, *unpack_layers(layers))

    def _write(
        self, keys: pa.Array, updates: CountUpdates, series: Series, outcome: SeriesOutcome
    ) -> None:
        """Store the new OccMaps, and empty those that have expired."""
        dropped_rules, dropped_locations = updates.apply(outcome, len(self._rules))
        kept = np.flatnonzero(outcome.occmaps.depths)
        rules = np.append(series.rules[kept], dropped_rules)
        locations = np.append(series.locations[kept], dropped_locations)
        depths = np.append(outcome.occmaps.depths[kept], np.zeros_like(dropped_locations))
        if len(rules):
            lists = Lists(self._list_names, rules, keys.take(locations))
            self._store.set_lists(lists, depths, pack_layers(outcome.occmaps))


def count_history(rules: Sequence[Rule], times: Numbers, alarms: Numbers) -> Iterator[Occurrences]:
    """Count one location's whole history, given its alarms' times and digests."""
    rows, time = Rows(np.zeros(len(times), ALARM), pa.array(["{}"])), EventTime(ALARM)
    rows.data["time"], rows.data["alarm"], time.is_last = times, alarms, True
    locations = LocationStore(MemoryStore(), names.list_names(rules), time.timing)
    results = BatchCounter(rules, locations, time).count(rows, SelectorMatches())
    return (result for result in results if isinstance(result, Occurrences))
