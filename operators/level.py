"""Counting a batch of one level's alarms: in bulk where it can be, else location by location."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers, offsets_of, order_by_time, owners, pieces
from oncewatch.operators.bulk.visits import BulkVisits, Located
from oncewatch.operators.events import digest, duplicates
from oncewatch.operators.found import Found
from oncewatch.operators.kinds import Kinds
from oncewatch.operators.location import LevelCounter, MemoryOccMaps
from oncewatch.operators.records import Reject, iso, to_json
from oncewatch.operators.rows import Rows, Source
from oncewatch.operators.store import Store
from oncewatch.operators.timing.lanes import Location
from oncewatch.operators.timing.steering import Run, Steering
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Rule

FEW_ROWS = 12
"""Up to this size, a batch is quicker one location at a time."""

ROUTED_AT_ONCE = 1 << 18
"""A location with more alarms than this, times the rules that they go to, is counted alone."""


class Late(NamedTuple):
    """The instants at which a location's alarms were not counted."""

    key: str
    times: list[int]


class LevelVisits:
    """`state_ids` has, by its digest, that of every rule which the store may hold."""

    def __init__(
        self,
        rules: Sequence[Rule],
        max_pending: int,
        store: Store,
        state_ids: Mapping[int, str],
        steering: Steering,
        live: bool,
    ) -> None:
        self._rules = rules
        self._max_pending = max_pending
        self._store = store
        self._state_ids = state_ids
        self._steering = steering
        self._live = live
        self._counter = LevelCounter(rules, max_pending)
        self._names = {digest(n): str(step) for rule in rules for n, step in rule.named.items()}
        self._kinds = Kinds()
        self.has_selectors = any(rule.selectors for rule in rules)

    def count(
        self, rows: Rows, kinds: Kinds, reads: bool, writes: bool
    ) -> Iterator[Found | Late | list[Reject]]:
        """No state is read while there is none, and none is written after the input's end."""
        self._kinds = kinds
        self._counter.learn(kinds)
        limit = max(1, ROUTED_AT_ONCE // self._bulk.learn(kinds))
        for located in by_location(rows, limit):
            left: Marks = np.ones(len(located.keys), bool)
            if FEW_ROWS < len(located.rows) <= limit:
                found, overflows, left = self._bulk.visit(located, reads, writes)
                yield from found
                yield [self._overflow(rule, key) for rule, key in overflows]
            edges, places = offsets_of(located.sizes), np.flatnonzero(left)
            for place, key in zip(places.tolist(), strings(located.keys.take(places)), strict=True):
                own = Rows(located.rows.data[edges[place] : edges[place + 1]], rows.texts)
                yield from self._count_at(key, own, writes)

    @cached_property
    def _bulk(self) -> BulkVisits:
        """Made at first use, when a restore has added the former rules to `state_ids`."""
        tolerance_ms = self._steering.tolerance_ms if self._live else None
        return BulkVisits(
            self._rules, self._max_pending, self._store, self._state_ids, tolerance_ms
        )

    def _count_at(
        self, key: str, alarms: Rows, writes: bool
    ) -> Iterator[Found | Late | list[Reject]]:
        self._store.select(key)
        location = Location.load(self._store, self._state_ids, int(alarms.data["arrival"][0]))
        for run in self._steering.runs(location, alarms.data):
            if run.lane is None or run.stepped_back:
                yield list(self._late(run, json.loads(key), location, alarms.texts))
            if run.lane is None:
                yield Late(key, run.rows["time"].tolist())
                continue
            occmaps = location.occmaps(run.lane)
            occmaps = occmaps if writes else MemoryOccMaps(occmaps)
            for results in self._counter.count(run.rows, run.lane, occmaps):
                for counted in results:
                    location.spend(run.lane, counted)
                    if counted.found:
                        yield Found.of(counted, Rows(run.rows, alarms.texts), self._kinds)
                    if counted.overflowed:
                        yield [self._overflow(counted.rule, key)]
            self._counter.expire(run.lane, occmaps)
        if writes:
            location.save()

    def _overflow(self, rule: Rule, key: str) -> Reject:
        what = f"partial matches of rule {rule.name!r} waited, and were dropped"
        return overflow(key, self._max_pending, what)

    def _late(
        self, run: Run, place: dict[str, str], location: Location, texts: pa.Array
    ) -> Iterator[Reject]:
        detail = f"{to_json(place)} was already counted up to {iso(location.head.done)}"
        if run.stepped_back:
            detail += "; in case a clock stepped back, alarms from here on are counted apart"
        listed = run.rows[:1] if run.stepped_back else run.rows
        for time, alarm, position, source in listed[["time", "alarm", "position", "name"]].tolist():
            origin, _, fits = Source.load(texts[source].as_py())
            # Only a digest of the alarm's name has come here, so what it fits stands in for that.
            if name := next(filter(None, map(self._names.get, (alarm, *fits))), None):
                record = {"time": iso(time), "alarm": name} | place
                yield Reject("late", detail, origin.at(position), to_json(record))


def by_location(rows: Rows, limit: int) -> Iterator[Located]:
    """Sort alarms, leave out the duplicates, and yield them in pieces of whole locations.

    A piece has at most `limit` alarms, or else only one location.
    """
    places, keys = rows.numbered("key")
    order, all_sizes = order_by_time(places, rows.data["time"].copy()), np.bincount(places)
    edges, is_sorted = offsets_of(all_sizes), (order[1:] > order[:-1]).all()
    for first, stop in pieces(edges, limit):
        span = slice(edges[first], edges[stop])
        data = rows.data[span] if is_sorted else rows.data.take(order[span])
        sizes: Numbers = all_sizes[first:stop]
        if (repeated := duplicates(data, own := owners(sizes))).any():
            data, sizes = data.compress(~repeated), np.bincount(own[~repeated])
        yield Located(Rows(data, rows.texts), sizes, keys[first:stop])


def overflow(key: str, max_pending: int, what: str) -> Reject:
    detail = f"more than {max_pending:,} {what}; see 'max_pending'"
    return Reject("overflow", detail, "", to_json(json.loads(key)))
