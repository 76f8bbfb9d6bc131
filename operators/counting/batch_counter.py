"""Counting a batch of one level's alarms: in bulk where it can be, else location by location."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Numbers, offsets_of, order_by_time, owners, pieces
from oncewatch.operators.batches.events import duplicates
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.counting.bulk_counter import BulkCounter, SortedAlarms
from oncewatch.operators.counting.late import LateAlarms
from oncewatch.operators.counting.location_counter import LocationCounter
from oncewatch.operators.counting.occurrences import Occurrences
from oncewatch.operators.counting.pairing import RaisesAndClears, Role
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects
from oncewatch.operators.state.location import LocationState
from oncewatch.operators.state.location_store import LocationStore
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import strings

FEW_ROWS = 5
"""Up to this size, a batch is quicker one location at a time."""

ROUTED_AT_ONCE = 1 << 18
"""A location with more alarms than this, times the rules that they go to, is counted alone."""

BatchResult = Occurrences | Rows | Rejects
"""The rows are the alarms that were counted: on their line of time, and without repeats."""


class BatchCounter:
    """Loads, counts and stores the locations of rules that have the same key columns.

    `open_since` takes a location's key and a state id; see `RaisesAndClears`.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        max_pending: int,
        locations: LocationStore,
        time: TimePolicy,
        open_since: Callable[[str, str], int],
    ) -> None:
        self._locations, self._time, self._open_since = locations, time, open_since
        self._single, self._late = LocationCounter(rules, max_pending), LateAlarms(rules)
        self._bulk = BulkCounter(rules, max_pending, locations, time)
        self._role = cache(partial(Role.of, rules=rules))
        windows = (rule.episode.within_ms for rule in rules)
        self._reach_ms = max(FOREVER // 2 if ms is None else ms for ms in windows)
        self.has_selectors = any(rule.selectors for rule in rules)

    def count(self, alarms: Rows, matches: SelectorMatches) -> Iterator[BatchResult]:
        limit = max(1, ROUTED_AT_ONCE // self._bulk.add_routes(matches))
        for piece in by_location(alarms, limit):
            stored = pa.repeat(b"", len(piece.keys))
            if not self._time.is_first:
                stored = self._locations.read(piece.keys, int(piece.rows.data["arrival"][0]))
            if FEW_ROWS < len(piece.rows) <= limit:
                left = yield from self._bulk.count(piece, stored, matches)
                if not left.any():
                    continue
                piece, stored = piece.only(left), stored.filter(pa.array(left))
            states, spans = self._locations.decode(stored), pairwise(offsets_of(piece.sizes))
            for key, state, span in zip(strings(piece.keys), states, spans, strict=True):
                own = Rows(piece.rows.data[slice(*span)], alarms.texts)
                yield from self._count_location(key, state, own, matches)
            if not self._time.is_last:
                self._locations.save(piece.keys, states)

    def _count_location(
        self, key: str, state: LocationState, alarms: Rows, matches: SelectorMatches
    ) -> Iterator[BatchResult]:
        def pairing(data: NDArray[Any]) -> RaisesAndClears:
            roles = [self._role(matches.fits(own)) for own in matches.ids(data).tolist()]
            return RaisesAndClears(roles, state, cache(partial(self._open_since, key)))

        data, repeats, late_clears = self._time.adjust(state.clock, alarms.data, pairing)
        yield from (Rows(own, alarms.texts) for own in (data, late_clears) if len(own))
        first = int(data["time"].searchsorted(state.counted_to, "right"))
        if first or len(repeats):
            yield from self._late.settle(Rows(data[:first], alarms.texts), repeats, matches, state)
        self._locations.store.select(key)
        in_time = Rows(data[first:], alarms.texts)
        yield from self._single.count(in_time, matches, state, self._locations.occmaps.load)
        oldest = state.counted_to - self._reach_ms if state.expiries else FOREVER
        state.clock.forget(oldest, self._time.timing)


def by_location(alarms: Rows, limit: int) -> Iterator[SortedAlarms]:
    """Sort alarms, leave out the duplicates, and yield them in pieces of whole locations.

    A piece has at most `limit` alarms, or else only one location.
    """
    locations, keys = alarms.numbered("key")
    order = order_by_time(locations, alarms.data["time"].copy())
    all_sizes, is_sorted = np.bincount(locations), (order[1:] > order[:-1]).all()
    for first, stop in pieces(edges := offsets_of(all_sizes), limit):
        span = slice(edges[first], edges[stop])
        data = alarms.data[span] if is_sorted else alarms.data.take(order[span])
        sizes: Numbers = all_sizes[first:stop]
        if (repeated := duplicates(data, own := owners(sizes))).any():
            data, sizes = data.compress(~repeated), np.bincount(own[~repeated])
        yield SortedAlarms(Rows(data, alarms.texts), sizes, keys[first:stop])
