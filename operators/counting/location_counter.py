"""Feeding one location's alarms to each rule's matcher. This is the plain way to count."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.rows import ALARM, Rows
from oncewatch.operators.counting.occurrences import Occurrences
from oncewatch.operators.counting.routing import Router
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.episodes.counts import Tally, matcher_for
from oncewatch.operators.episodes.occmap import OccMap
from oncewatch.operators.limits import MAX_PENDING
from oncewatch.operators.records import Reject, Rejects, overflow
from oncewatch.operators.state.location import LocationState
from oncewatch.rules.model import Rule

_CHUNK = 1 << 18


class LocationCounter:
    """Counts rules that have the same key columns, touching only those that the alarms concern."""

    def __init__(self, rules: Sequence[Rule], max_pending: int = MAX_PENDING) -> None:
        self._rules = list(rules)
        self._matchers = [matcher_for(rule.episode) for rule in rules]
        self._max_pending = max_pending
        self._router = Router(self._matchers)

    def count(
        self,
        alarms: Rows,
        matches: SelectorMatches,
        state: LocationState,
        load_occmap: Callable[[str], OccMap],
    ) -> Iterator[Occurrences | Rejects]:
        """Count sorted alarms that are all later than `state.counted_to`, and update `state`."""
        self._router.add_routes(matches)
        times, start = alarms.data["time"], 0
        while start < len(times):
            # A storm is taken in chunks of whole instants, which bounds the memory for routing it.
            stop = start + max(1, _CHUNK // self._router.fan_out)
            if stop < len(times):
                stop += int(times[stop:].searchsorted(times[stop - 1], "right"))
            chunk = Rows(alarms.data[start:stop], alarms.texts)
            yield from self._count_chunk(chunk, matches, state, load_occmap)
            start = stop
        state.drop_occmaps(state.counted_to)

    def count_history(self, times: Numbers, alarms: Numbers) -> Iterator[Occurrences]:
        """Count a location's whole history, given its sorted times and its alarms' digests."""
        rows = Rows(np.zeros(len(times), ALARM), pa.array(["{}"]))
        rows.data["time"], rows.data["alarm"] = times, alarms
        results = self.count(rows, SelectorMatches(), LocationState(), lambda _: OccMap())
        return (result for result in results if isinstance(result, Occurrences))

    def _count_chunk(
        self,
        alarms: Rows,
        matches: SelectorMatches,
        state: LocationState,
        load_occmap: Callable[[str], OccMap],
    ) -> Iterator[Occurrences | Rejects]:
        data = alarms.data
        bounds = np.array([state.counted_to]), data["time"][-1:]
        state.counted_to, locations = int(data["time"][-1]), np.zeros(len(data), np.int8)
        series = self._router.route(data["time"], matches.ids(data), locations, *bounds)
        times, symbols = series.times.tolist(), series.symbols.tolist()
        spans = pairwise(series.edges.tolist())
        for index, (start, stop) in zip(series.rules.tolist(), spans, strict=True):
            rule, matcher, before = self._rules[index], self._matchers[index], OccMap()
            state_id = rule.state_id
            if state.expiries.pop(state_id, None) is not None:
                before = state.occmaps.get(state_id) or load_occmap(state_id)
            own = times[start:stop], symbols[start:stop]
            occmap, found, inexact_from = matcher.feed(before, *own)
            overflowed = occmap.size > self._max_pending
            if overflowed or (occmap and matcher.expiry(occmap) <= state.counted_to):
                occmap = OccMap()
            if occmap:
                state.expiries[state_id] = matcher.expiry(occmap)
            if occmap != before:
                state.occmaps[state_id] = occmap
            if found or overflowed or inexact_from is not None:
                tally = state.tallies.setdefault(state_id, Tally())
                counts = tally.add(found, inexact_from)
                tally.exact &= not overflowed
            if found:
                new = Occurrences.at_location(rule, found, counts, alarms, matches)
                yield new._replace(own_times=state.clock.own_times(new.times))
            if overflowed:
                yield Rejects(
                    [occmap_overflow(rule, alarms.text(data["key"][0]), self._max_pending)]
                )


def occmap_overflow(rule: Rule, key: str, max_pending: int) -> Reject:
    what = f"partial matches of rule {rule.name!r} waited, and were dropped"
    return overflow(key, max_pending, what)
