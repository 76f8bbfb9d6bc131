"""Counting all locations of a batch at once, so that cost follows alarms and not locations.

Property tests hold its output and its state equal to those of `LocationCounter`.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers, owners, search
from oncewatch.operators.batches.events import digest
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.counting.count_updates import CountUpdates
from oncewatch.operators.counting.location_counter import occmap_overflow
from oncewatch.operators.counting.occurrences import Occurrences, last_alarms, last_steps
from oncewatch.operators.counting.pairing import endings
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.counting.series_counter import SeriesCounter, SeriesOutcome
from oncewatch.operators.episodes.flat_occmaps import FlatOccMaps
from oncewatch.operators.episodes.series import Series
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects
from oncewatch.operators.state import names
from oncewatch.operators.state.location import LocationStates
from oncewatch.operators.state.location_store import LocationStore
from oncewatch.operators.state.occmap_lists import pack_layers, unpack_layers
from oncewatch.operators.state.store import Lists
from oncewatch.operators.time.moments import adjust_steady, skews_of
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.rules.model import Rule


class SortedAlarms(NamedTuple):
    """Alarms in the order of their location and time, with each location's size and key."""

    rows: Rows
    sizes: Numbers
    keys: pa.Array

    def only(self, locations: Marks) -> "SortedAlarms":
        rows = Rows(self.rows.data.compress(locations.repeat(self.sizes)), self.rows.texts)
        return SortedAlarms(rows, self.sizes[locations], self.keys.filter(pa.array(locations)))


class BulkCounter:
    """Counts one level's rules at the locations whose clocks run evenly, and have no late alarm."""

    def __init__(
        self, rules: Sequence[Rule], max_pending: int, locations: LocationStore, time: TimePolicy
    ) -> None:
        self._counter, self._max_pending = SeriesCounter(rules, max_pending), max_pending
        self._store, self._time = locations.store, time
        self._rules = self._counter.rules
        self._last_steps = [last_steps(rule.episode) for rule in self._rules]
        self._endings = {number for rule in rules for number in endings(rule)}
        self._names = [locations.occmaps.names[rule.state_id] for rule in self._rules]
        self._digests = np.array([digest(rule.state_id) for rule in self._rules], np.int64)
        self._by_digest = self._digests.argsort()

    def add_routes(self, matches: SelectorMatches) -> int:
        """Prepare for a batch's alarms. Returns the most rules that one of them goes to."""
        self._counter.add_routes(matches)
        return self._counter.router.fan_out

    def count(
        self, alarms: SortedAlarms, stored: pa.Array, matches: SelectorMatches
    ) -> Generator[Occurrences | Rows | Rejects, None, Marks]:
        """Count against the locations' `stored` values. Returns the locations that it has left."""
        states = LocationStates.load(stored)
        steady = self._time.are_steady(alarms.rows.data, alarms.sizes, states.heads)
        if not steady.any():
            return ~steady
        if not steady.all():
            alarms = alarms.only(steady)
            states = LocationStates.load(stored.filter(pa.array(steady)))
        data = adjust_steady(alarms.rows.data, alarms.sizes, states.heads["shift"])
        yield (rows := Rows(data, alarms.rows.texts))
        yield from self._count(alarms._replace(rows=rows), states, matches)
        return ~steady

    def _count(
        self, alarms: SortedAlarms, states: LocationStates, matches: SelectorMatches
    ) -> Iterator[Occurrences | Rejects]:
        (rows, sizes, keys), is_last = alarms, self._time.is_last
        times, stops, ids = rows.data["time"].copy(), sizes.cumsum(), matches.ids(rows.data)
        latest = np.full(len(sizes), FOREVER) if is_last else times[stops - 1]
        series = self._counter.router.route(times, ids, owners(sizes), states.heads["time"], latest)
        updates = CountUpdates(states, series, self._numbers(states.entries["rule"]), self._digests)
        before = self._read(series, keys, updates.expiries >= series.times[series.edges[:-1]])
        outcome = self._counter.count(series, before, None if is_last else latest[series.locations])

        for own, steps in outcome.found:
            rules, locations, ends = series.rules[own], series.locations[own], steps.max(axis=1)
            firsts = search(times, (stops - sizes)[locations], stops[locations], ends)
            spans = firsts, search(times, firsts, stops[locations], ends + 1)
            lasts = last_alarms(rows, matches, *spans, self._last_steps, rules)
            counts, exact = updates.add(own)
            exact &= ends < outcome.inexact_from[own]
            both = steps, steps + lasts["shift"][:, None]
            yield Occurrences(self._digests[rules], lasts, *both, counts, exact, rows.texts)
        for own in np.flatnonzero(outcome.overflowed):
            rule, key = self._rules[series.rules[own]], keys[series.locations[own]].as_py()
            yield Rejects([occmap_overflow(rule, key, self._max_pending)])
        if not is_last:
            self._note_clocks(alarms, states, matches.fitting(ids, self._endings))
            self._write(keys, states, updates, series, outcome)

    def _numbers(self, digests: Numbers) -> Numbers:
        """Return each rule's number. Those of former rules all follow the last."""
        indexes = self._digests.searchsorted(digests, sorter=self._by_digest)
        numbers = np.append(self._by_digest, len(self._rules))[indexes]
        return np.where(np.append(self._digests, 0)[numbers] == digests, numbers, len(self._rules))

    def _read(self, series: Series, keys: pa.Array, wanted: Marks) -> FlatOccMaps:
        if not wanted.any():
            return FlatOccMaps.empty(len(wanted))
        lists = Lists(self._names, series.rules[wanted], keys.take(series.locations[wanted]))
        depths = np.zeros(len(wanted), np.int64)
        depths[wanted], layers = self._store.lists(lists)
        return FlatOccMaps(depths, *unpack_layers(layers))

    def _note_clocks(self, alarms: SortedAlarms, states: LocationStates, clears: Marks) -> None:
        """Leave in the states what `LocationClock.adjust` would have."""
        data, sizes, heads = alarms.rows.data, alarms.sizes, states.heads
        lasts = data.take(sizes.cumsum() - 1)
        for name in ("time", "sent", "clock", "arrival"):
            heads[name] = lasts[name]
        heads["skew"] = skews_of(lasts)
        if clears.any():
            np.maximum.at(heads["cleared"], owners(sizes)[clears], data["time"][clears])
        recent = self._time.remember(states.recent, heads["recent"], data, sizes)
        states.recent, heads["recent"] = recent

    def _write(
        self,
        keys: pa.Array,
        states: LocationStates,
        updates: CountUpdates,
        series: Series,
        outcome: SeriesOutcome,
    ) -> None:
        dropped_rules, dropped_locations = updates.apply(outcome, len(self._rules))
        self._store.set_values(names.LOCATION, keys, states.dump())
        kept = np.flatnonzero(outcome.occmaps.depths)
        rules = np.append(series.rules[kept], dropped_rules)
        locations = np.append(series.locations[kept], dropped_locations)
        depths = np.append(outcome.occmaps.depths[kept], np.zeros_like(dropped_locations))
        if len(rules):
            lists = Lists(self._names, rules, keys.take(locations))
            self._store.set_lists(lists, depths, pack_layers(outcome.occmaps))
