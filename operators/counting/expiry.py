"""Letting go of the state of locations that have long been silent."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.events import digest
from oncewatch.operators.counting.after_match import AfterMatch
from oncewatch.operators.counting.episode_counter import EpisodeCounter
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import names
from oncewatch.operators.state.location import LocationStates
from oncewatch.operators.state.location_store import LocationStore
from oncewatch.operators.time.timing import Timing

_SWEEP_EVERY_MS = 6 * 3_600_000
_SWEPT_AT_ONCE = 2000


class Expiry:
    """Applies `--state-ttl` and `--count-ttl` to all locations now and then, a few at a time."""

    def __init__(self, timing: Timing) -> None:
        self._timing, self._count_ttl_ms = timing, timing.count_ttl_ms or FOREVER
        self._ttl_ms = min(timing.state_ttl_ms, self._count_ttl_ms)
        self._every_ms = min(_SWEEP_EVERY_MS, self._ttl_ms // 2 or _SWEEP_EVERY_MS)
        self._unswept: Iterator[str] = iter(())
        self._sweep_at: int | None = None

    def sweep(self, counter: EpisodeCounter, now: int, wall: int) -> None:
        """Go on with a sweep, or start one. `now` is on the same clock as the alarms' arrivals."""
        if now == -FOREVER:
            return
        self._sweep_at = self._sweep_at or wall + self._every_ms // 6
        keys = list(islice(self._unswept, _SWEPT_AT_ONCE))
        if not keys and wall >= self._sweep_at:
            self._unswept = counter.locations.store.keys(names.LOCATION)
            self._sweep_at = wall + self._every_ms
            keys = list(islice(self._unswept, _SWEPT_AT_ONCE))
        if keys:
            self._sweep(counter, pa.array(keys), now)

    def _sweep(self, counter: EpisodeCounter, keys: pa.Array, now: int) -> None:
        locations, checks = counter.locations, counter.after_match.values()
        # With `not_followed_by` a matcher only finds candidates, and the count is in a list.
        candidates = [digest(check.rule.state_id) for check in checks if check.absence]
        counted = list(locations.occmaps.state_ids.keys() - candidates)
        stored = locations.read(keys, now)
        if not len(idle := self._idle(LocationStates.load(stored), counted, now)):
            return
        keys, states = keys.take(idle), LocationStates.load(stored.take(idle))
        idle_ms, has_lists = now - _arrivals(states), np.zeros(len(keys), bool)
        for check in checks:
            has_lists[self._expire_lists(check, keys, idle_ms)] = True
        self._expire_occmaps(locations, keys, states, idle_ms)

        entries, location_of_entry = states.entries, states.entry_locations
        has_occmap = entries["expiry"] > -FOREVER
        is_remembered = np.isin(entries["rule"], counted) & (
            idle_ms[location_of_entry] <= self._count_ttl_ms
        )
        is_remembered |= np.isin(entries["rule"], candidates) & has_lists[location_of_entry]
        entries["tally"] *= is_remembered
        is_kept = has_occmap | (entries["tally"] > 0)
        states.keep_entries(entries[is_kept], location_of_entry[is_kept])
        have_occmaps = np.bincount(location_of_entry[has_occmap], minlength=len(keys)) > 0
        states.forget_idle_clocks(have_occmaps, self._timing)
        is_in_use = has_lists | (states.heads["entries"] > 0)
        locations.store.set_values(names.LOCATION, keys, pc.if_else(is_in_use, states.dump(), b""))

    def _expire_occmaps(
        self, locations: LocationStore, keys: pa.Array, states: LocationStates, idle_ms: Numbers
    ) -> None:
        """Drop the OccMaps that expired `--state-ttl` ago, as the location's time has run on."""
        entries, location_of_entry = states.entries, states.entry_locations
        expired_by = (states.heads["time"] + idle_ms - self._ttl_ms - 1)[location_of_entry]
        is_forgotten = (idle_ms > self._count_ttl_ms)[location_of_entry]
        is_over = np.where(
            entries["expiry"] >= FOREVER, is_forgotten, entries["expiry"] <= expired_by
        )
        for rule in np.unique(entries["rule"][is_over & (entries["expiry"] > -FOREVER)]).tolist():
            if state_id := locations.occmaps.state_ids.get(rule):
                emptied = location_of_entry[is_over & (entries["rule"] == rule)]
                locations.store.clear_lists(locations.occmaps.names[state_id], keys.take(emptied))
        is_former = ~np.isin(entries["rule"], list(locations.occmaps.state_ids))
        entries["expiry"][is_over | is_former] = -FOREVER

    def _idle(self, states: LocationStates, counted: Sequence[int], now: int) -> Numbers:
        """Return the locations that are past their TTL, and still hold more than they may."""
        heads, entries = states.heads, states.entries
        is_count = np.isin(entries["rule"], counted) & (entries["expiry"] == -FOREVER)
        only_counts = np.bincount(states.entry_locations[is_count], minlength=len(heads))
        is_done = (only_counts > 0) & (only_counts == heads["entries"]) & (heads["recent"] == 0)
        idle_ms = now - _arrivals(states)
        is_done &= idle_ms < self._count_ttl_ms
        return np.flatnonzero(~is_done & (idle_ms > self._ttl_ms))

    def _expire_lists(self, check: AfterMatch, keys: pa.Array, idle_ms: Numbers) -> Numbers:
        """Drop a rule's old records. Returns the locations at which it still has some."""
        absent, incident = check.rule.episode.not_followed_by, check.rule.incident
        idle_ms, in_use = idle_ms - (absent.for_ms if absent else 0), []
        for lists in check.lists:
            records = lists.read(keys)
            if check.absence and lists is check.absence.lists:
                is_kept = idle_ms[records.locations] <= self._count_ttl_ms
                is_kept |= records.fields["count"] == 0
            else:
                # What has left its window need not be stopped any more.
                over_ms = (incident and incident.over_ms) or FOREVER
                is_kept = idle_ms[records.locations] <= max(self._count_ttl_ms, over_ms)
            lists.write(keys, records.locations[~is_kept], records.only(is_kept))
            in_use.append(records.locations[is_kept])
        return np.concatenate(in_use)


def _arrivals(states: LocationStates) -> Numbers:
    """Format 7 of `count_episodes` has none, and there an alarm arrives at its own time."""
    return np.where(states.heads["arrival"] == 0, states.heads["time"], states.heads["arrival"])
