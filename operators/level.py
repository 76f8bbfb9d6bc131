"""Counting a batch of one level's alarms: in bulk where it can be, else location by location."""

import json
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, offsets_of, order_by_time, owners, pieces
from oncewatch.operators.bulk.visits import BulkVisits, Located
from oncewatch.operators.counter import Tally
from oncewatch.operators.counting.location_state import LocationState, OccMapLists
from oncewatch.operators.counting.pairing import Pairs, Role, endings
from oncewatch.operators.events import concatenate, digest, duplicates
from oncewatch.operators.found import Found, last_steps
from oncewatch.operators.kinds import Kinds
from oncewatch.operators.location import Counted, LevelCounter, MemoryOccMaps
from oncewatch.operators.occmap import FOREVER, Times
from oncewatch.operators.records import Reject, iso, to_json
from oncewatch.operators.rows import Clock, Rows, Source
from oncewatch.operators.state.migrations import load_location
from oncewatch.operators.store import Store
from oncewatch.operators.time.limits import Timing
from oncewatch.operators.time.moments import in_order_sent
from oncewatch.operators.time.recent import are_remembered, is_newcomer, remember
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Rule, alarms_of

FEW_ROWS = 12
"""Up to this size, a batch is quicker one location at a time."""

ROUTED_AT_ONCE = 1 << 18
"""A location with more alarms than this, times the rules that they go to, is counted alone."""


class Alarms(NamedTuple):
    """Rows of a live job as they were placed in time, without repeats."""

    data: NDArray[Any]


LevelResult = Found | Alarms | list[Reject]


class LevelVisits:
    """`names` has each rule's lists by its state id. A replay has no `timing`.

    `open_since` takes a key and a state id; see `Pairs`.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        max_pending: int,
        store: Store,
        names: Mapping[str, str],
        timing: Timing | None,
        open_since: Callable[[str, str], int],
    ) -> None:
        self._rules = rules
        self._max_pending = max_pending
        self._store = store
        self._names = {rule.state_id: names[rule.state_id] for rule in rules}
        self._occmaps = OccMapLists(store, self._names)
        self._timing = timing
        self._open_since = open_since
        self._counter = LevelCounter(rules, max_pending)
        self._steps = {digest(n): str(step) for rule in rules for n, step in rule.named.items()}
        self._kinds = Kinds()
        self._role = cache(partial(Role.of, rules=rules))
        self._reach_ms = max(map(_within_ms, rules), default=0)
        self.has_selectors = any(rule.selectors for rule in rules)

    def count(
        self, rows: Rows, kinds: Kinds, reads: bool, writes: bool, current: bool
    ) -> Iterator[LevelResult]:
        """No state is read while there is none, and none is written after the input's end."""
        self._kinds = kinds
        self._counter.learn(kinds)
        limit = max(1, ROUTED_AT_ONCE // self._bulk.learn(kinds))
        for located in by_location(rows, limit):
            left: Marks = np.ones(len(located.keys), bool)
            if FEW_ROWS < len(located.rows) <= limit:
                found, overflows, placed, left = self._bulk.visit(located, reads, writes, current)
                yield from found
                yield Alarms(placed)
                yield [self._overflow(rule, key) for rule, key in overflows]
            edges, places = offsets_of(located.sizes), np.flatnonzero(left)
            for place, key in zip(places.tolist(), strings(located.keys.take(places)), strict=True):
                own = Rows(located.rows.data[edges[place] : edges[place + 1]], rows.texts)
                yield from self._count_at(key, own, writes, current)

    @cached_property
    def _bulk(self) -> BulkVisits:
        return BulkVisits(self._rules, self._max_pending, self._store, self._names, self._timing)

    def _count_at(
        self, key: str, alarms: Rows, writes: bool, current: bool
    ) -> Iterator[LevelResult]:
        self._store.select(key)
        data, texts = alarms.data, alarms.texts
        state = load_location(self._occmaps, int(data["arrival"][0]))
        ledger, clock = state.ledger, state.clock
        if self._timing:
            data = yield from self._place(key, state, alarms, self._timing, current)
        occmaps = self._occmaps if writes else MemoryOccMaps(self._occmaps)
        for results in self._counter.count(data, ledger, occmaps):
            for counted in results:
                if counted.found:
                    yield Found.of(counted, Rows(data, texts), self._kinds, clock)
                if counted.overflowed:
                    yield [self._overflow(counted.rule, key)]
        self._counter.expire(ledger, occmaps)
        if writes:
            timing, clock.time = self._timing or Timing(0), ledger.done
            clock.forget(ledger.done - self._reach_ms if ledger.expiries else FOREVER, timing)
            self._store.set_value("ledger", state.dump(timing))

    def _place(
        self, key: str, state: LocationState, alarms: Rows, timing: Timing, current: bool
    ) -> Generator[LevelResult, None, NDArray[Any]]:
        """Give a live job's alarms their times. Returns those that are not late."""
        data, done = in_order_sent(alarms.data), state.ledger.done
        roles = [self._role(self._kinds.parts(kind)) for kind in self._kinds.of(data).tolist()]
        pairs = Pairs(roles, state.cleared, cache(partial(self._open_since, key)))
        are_known = are_remembered(state.recent, data)
        state.clock.is_new = is_newcomer(state.recent, int(data["arrival"].max()))
        data, repeats = state.clock.place(data, are_known, pairs, timing, current)
        state.cleared = pairs.cleared
        if np.count_nonzero(are_known) > len(repeats):
            state.recent = b""
        state.recent = remember(state.recent, data)
        state.arrival = int(data["arrival"][-1]) if len(data) else state.arrival
        yield Alarms(data)
        if len(clears := data.compress(np.isin(data["time"], pairs.late_clears))):
            clears["shift"] += clears["time"] - (state.clock.time + 1)
            clears["time"], clears["clock"] = state.clock.time + 1, Clock.WRONG
            yield Alarms(clears)
        first = int(data["time"].searchsorted(done, "right"))
        if first or len(repeats):
            lost = yield from self._count_late(state, Rows(data[:first], alarms.texts))
            unused = concatenate([repeats, data[:first].compress(lost)])
            yield list(self._late(unused, json.loads(key), state, alarms.texts))
        return data[first:]

    def _count_late(self, state: LocationState, late: Rows) -> Generator[Found, None, Marks]:
        """Count late alarms for the rules of one step. Returns those that some rule has missed.

        A raise is not counted if a clear may have followed it, nor is history, which may be a
        delivery that is repeated.
        """
        times, kinds = late.data["time"], self._kinds.of(late.data)
        lost = np.zeros(len(times), bool)
        is_fresh = (late.data["clock"] != Clock.HISTORY) & (late.data["clock"] != Clock.OLD)
        for rule in self._rules:
            episode = rule.episode
            needed = self._kinds.fitting(kinds, set(map(digest, alarms_of(episode))))
            taken = is_fresh & self._kinds.fitting(kinds, last_steps(episode))
            taken &= len(episode.sequence) == 1 and not episode.not_preceded_by
            if episode.frequency != "distinct":
                taken &= times < state.ledger.done
            if endings(rule):
                is_own = self._kinds.fitting(kinds, set(endings(rule))) & (times == state.cleared)
                taken &= (times > state.cleared) | is_own
            lost |= needed & ~taken
            ends = times[taken] if episode.frequency == "distinct" else np.unique(times[taken])
            found: list[Times] = [(time,) for time in ends.tolist()]
            if found:
                marks = state.ledger.tallies.setdefault(rule.state_id, Tally()).add(found, None)
                one = Found.of(Counted(rule, found, marks, False), late, self._kinds, state.clock)
                yield one._replace(own_times=one.times + one.lasts["shift"][:, None])
        return lost

    def _overflow(self, rule: Rule, key: str) -> Reject:
        what = f"partial matches of rule {rule.name!r} waited, and were dropped"
        return overflow(key, self._max_pending, what)

    def _late(
        self, rows: NDArray[Any], place: dict[str, str], state: LocationState, texts: pa.Array
    ) -> Iterator[Reject]:
        reached = iso(state.ledger.done + state.clock.shift)
        detail = f"{to_json(place)} was already counted up to {reached}"
        fields = rows[["time", "alarm", "position", "shift", "name"]].tolist()
        for time, alarm, position, shift, source in fields:
            origin, _, fits = Source.load(texts[source].as_py())
            # Only a digest of the alarm's name has come here, so what it fits stands in for that.
            if name := next(filter(None, map(self._steps.get, (alarm, *fits))), None):
                record = {"time": iso(time + shift), "alarm": name} | place
                yield Reject("late", detail, origin.at(position), to_json(record))


def _within_ms(rule: Rule) -> int:
    return FOREVER // 2 if rule.episode.within_ms is None else rule.episode.within_ms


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
