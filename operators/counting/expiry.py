"""Letting go of the state of locations that have long been silent."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Numbers
from oncewatch.operators.counting.after_match import AfterMatch
from oncewatch.operators.counting.episode_counter import EpisodeCounter
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import names
from oncewatch.operators.state.location import LocationState, LocationStates
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.network.keys import strings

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

    def _sweep(self, counter: EpisodeCounter, keys: pa.Array, wall: int) -> None:
        locations, checks = counter.locations, counter.after_match.values()
        # With `not_followed_by` a matcher only finds candidates, and the count is in a list.
        candidates = {own.rule.state_id for own in checks if own.absence}
        counted = [n for n, own in locations.occmaps.state_ids.items() if own not in candidates]
        stored = locations.read(keys, wall)
        if not len(idle := self._idle(LocationStates.load(stored), counted, wall)):
            return
        keys, states = keys.take(idle), locations.decode(stored.take(idle))
        idle_ms = np.array([wall - (state.clock.arrival or wall) for state in states])
        in_use = np.zeros(len(keys), bool)
        for own in checks:
            in_use[self._expire_lists(own, keys, idle_ms)] = True
        for state, is_in_use in zip(states, in_use.tolist(), strict=True):
            self._expire(state, wall - state.clock.arrival, candidates, is_in_use)
        locations.save(keys, states)
        for key, state, is_in_use in zip(strings(keys), states, in_use.tolist(), strict=True):
            if not (state.tallies or state.expiries or is_in_use):
                locations.remove(key)

    def _idle(self, states: LocationStates, counted: Sequence[int], wall: int) -> Numbers:
        """Return the locations that are past their TTL, and still hold more than they may."""
        heads, entries = states.heads, states.entries
        is_count = np.isin(entries["rule"], counted) & (entries["expiry"] == -FOREVER)
        only_counts = np.bincount(states.entry_locations[is_count], minlength=len(heads))
        is_done = (only_counts > 0) & (only_counts == heads["entries"]) & (heads["recent"] == 0)
        is_done &= heads["arrival"] > wall - self._count_ttl_ms
        return np.flatnonzero(~is_done & (heads["arrival"] < wall - self._ttl_ms))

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

    def _expire(
        self, state: LocationState, idle_ms: int, candidates: set[str], is_in_use: bool
    ) -> None:
        is_forgotten = idle_ms > self._count_ttl_ms
        for state_id, expiry in state.expiries.items():
            state.expiries[state_id] = -FOREVER if is_forgotten and expiry >= FOREVER else expiry
        state.drop_occmaps(state.counted_to + idle_ms - self._ttl_ms - 1)
        state.clock.recent, state.clock.others = b"", []
        state.clock.forget(-FOREVER if state.expiries else FOREVER, self._timing)
        for state_id in list(state.tallies):
            if not is_in_use if state_id in candidates else is_forgotten:
                del state.tallies[state_id]
