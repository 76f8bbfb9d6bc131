"""Letting go of the state of locations that have long been silent."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from oncewatch.operators.bulk.ledgers import Ledgers
from oncewatch.operators.counting.location_state import OccMapLists
from oncewatch.operators.counting.watches import Watch
from oncewatch.operators.events import digest
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.state.migrations import load_location
from oncewatch.operators.store import Store
from oncewatch.operators.time.limits import Timing
from oncewatch.rules.keys import strings

_SWEEP_EVERY_MS = 6 * 3_600_000
_SWEPT_AT_ONCE = 2000


class Expiry:
    """Goes through all locations now and then, a few at a time."""

    def __init__(self, store: Store, timing: Timing) -> None:
        self._store, self._timing = store, timing
        self._ttl_ms = min(timing.state_ttl_ms, timing.count_ttl_ms or FOREVER)
        self._every_ms = min(_SWEEP_EVERY_MS, self._ttl_ms // 2)
        self._unswept: Iterator[str] = iter(())
        self._sweep_at: int | None = None
        self.adopt({}, [])

    def adopt(self, names: Mapping[str, str], watches: Sequence[Watch]) -> None:
        self._occmaps, self._watches = OccMapLists(self._store, names), watches
        self._candidates = {watch.rule.state_id for watch in watches if watch.absence}
        """The rules whose matchers only find candidates, and whose counts are in their lists."""

    def sweep(self, wall: int) -> None:
        if wall < 0:
            return
        self._sweep_at = self._sweep_at or wall + self._every_ms // 6
        keys = list(islice(self._unswept, _SWEPT_AT_ONCE))
        if not keys and wall >= self._sweep_at:
            self._unswept, self._sweep_at = self._store.keys("ledger"), wall + self._every_ms
            keys = list(islice(self._unswept, _SWEPT_AT_ONCE))
        if keys := keys and self._with_work(pa.array(keys), wall):
            in_use = self._in_use(pa.array(keys), wall)
            for key in keys:
                self._expire(key, key in in_use, wall)

    def _with_work(self, keys: pa.Array, wall: int) -> list[str]:
        ledgers = Ledgers.load(self._store.values("ledger", keys))
        heads, entries = ledgers.heads, ledgers.entries
        counts = [digest(n) for n in self._occmaps.state_ids.values() if n not in self._candidates]
        is_count = np.isin(entries["rule"], counts) & (entries["expiry"] == -FOREVER)
        only_counts = np.bincount(ledgers.entry_places[is_count], minlength=len(heads))
        is_done = (only_counts > 0) & (only_counts == heads["entries"]) & (heads["recent"] == 0)
        is_done &= heads["arrival"] > wall - (self._timing.count_ttl_ms or FOREVER)
        return strings(keys.filter(pa.array(~is_done & (heads["arrival"] < wall - self._ttl_ms))))

    def _in_use(self, keys: pa.Array, wall: int) -> set[str]:
        """Return the keys at which something waits or stands, or an absence's count is kept."""
        arrivals = Ledgers.load(self._store.values("ledger", keys)).heads["arrival"]
        idle_ms, ttl_ms = (
            np.where(arrivals, wall - arrivals, 0),
            self._timing.count_ttl_ms or FOREVER,
        )
        in_use = np.zeros(len(keys), bool)
        for watch in self._watches:
            absent, incident = watch.rule.episode.not_followed_by, watch.rule.incident
            wait_ms, over_ms = absent.for_ms if absent else 0, incident and incident.over_ms
            if watch.absence:
                records = watch.absence.lists.read(keys)
                is_kept = (records.fields["count"] == 0) | (
                    idle_ms[records.places] - wait_ms <= ttl_ms
                )
                watch.absence.lists.write(keys, records.places[~is_kept], records.only(is_kept))
                in_use[records.places[is_kept]] = True
            if watch.standing:
                # What has left its window need not be stopped any more.
                records = watch.standing.lists.read(keys)
                is_kept = idle_ms[records.places] - wait_ms <= max(ttl_ms, over_ms or FOREVER)
                watch.standing.lists.write(keys, records.places[~is_kept], records.only(is_kept))
                in_use[records.places[is_kept]] = True
        return set(strings(keys.filter(pa.array(in_use))))

    def _expire(self, key: str, is_in_use: bool, wall: int) -> None:
        self._store.select(key)
        state, timing = load_location(self._occmaps, wall), self._timing
        ledger, idle_ms = state.ledger, wall - state.arrival
        is_forgotten = idle_ms > (timing.count_ttl_ms or FOREVER)
        reached = ledger.done + idle_ms - self._ttl_ms
        for state_id, expiry in list(ledger.expiries.items()):
            if expiry < reached or (is_forgotten and expiry >= FOREVER):
                self._occmaps.save(state_id, [])
                del ledger.expiries[state_id]
        if idle_ms > self._ttl_ms:
            state.recent, state.clock.others = b"", []
            state.clock.forget(-FOREVER if ledger.expiries else FOREVER, timing)
            for state_id in list(ledger.tallies):
                is_candidate = state_id in self._candidates
                if not is_in_use if is_candidate else is_forgotten:
                    del ledger.tallies[state_id]
        is_kept = ledger.tallies or ledger.expiries or is_in_use or idle_ms <= self._ttl_ms
        self._store.set_value("ledger", state.dump(timing) if is_kept else None)
