"""Counting a batch against its locations' state, with one call for each kind of access."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, owners, search
from oncewatch.operators.bulk.books import Books
from oncewatch.operators.bulk.counter import BulkCounter, Outcome
from oncewatch.operators.bulk.ledgers import Ledgers
from oncewatch.operators.bulk.occmaps import FlatOccMaps
from oncewatch.operators.counting.pairing import endings
from oncewatch.operators.events import digest
from oncewatch.operators.found import Found, last_alarms, last_steps
from oncewatch.operators.kinds import Kinds
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.routing import Routed
from oncewatch.operators.rows import Clock, Rows
from oncewatch.operators.store import Lists, Store
from oncewatch.operators.time.limits import Timing
from oncewatch.operators.time.moments import are_steady, skews_of
from oncewatch.operators.time.recent import remember_all
from oncewatch.rules.model import Rule


class Located(NamedTuple):
    """Alarms in the order of their location and time, with each location's size and key."""

    rows: Rows
    sizes: Numbers
    keys: pa.Array

    def only(self, places: Marks) -> "Located":
        rows = Rows(self.rows.data.compress(places.repeat(self.sizes)), self.rows.texts)
        return Located(rows, self.sizes[places], self.keys.filter(pa.array(places)))


class Visited(NamedTuple):
    """Beside the occurrences: each overflow's rule and key, the alarms as they were placed, and
    the locations that were left."""

    found: list[Found]
    overflows: list[tuple[Rule, str]]
    placed: NDArray[Any]
    left: Marks


class BulkVisits:
    """Counts one level's rules at the locations whose clocks run evenly, and have no late alarm.

    `names` has each rule's list by its state id. A replay has no `timing`.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        max_pending: int,
        store: Store,
        names: Mapping[str, str],
        timing: Timing | None,
    ) -> None:
        self._counter = BulkCounter(rules, max_pending)
        self._store = store
        self._timing = timing
        self._rules = self._counter.rules
        self._kinds = Kinds()
        self._last_steps = [last_steps(rule.episode) for rule in self._rules]
        self._endings = {number for rule in rules for number in endings(rule)}
        self._names = [f"occmap/{names[rule.state_id]}" for rule in self._rules]
        self._digests = np.array([digest(rule.state_id) for rule in self._rules], np.int64)
        self._by_digest = self._digests.argsort()

    def learn(self, kinds: Kinds) -> int:
        """Take those of the alarms that come next. Returns the most rules that one goes to."""
        self._kinds = kinds
        self._counter.learn(kinds.members)
        return self._counter.router.fan_out

    def visit(self, located: Located, reads: bool, writes: bool, current: bool) -> Visited:
        """No state is read while there is none, and none is written after the input's end."""
        keys, data = located.keys, located.rows.data
        stored = self._store.values("ledger", keys) if reads else pa.repeat(b"", len(keys))
        ledgers = Ledgers.load(stored)
        free: Marks = ledgers.heads["uneven"] == 0
        if self._timing:
            free &= are_steady(data, located.sizes, ledgers.heads, self._timing, current)
        if not free.any():
            return Visited([], [], data[:0], ~free)
        if not free.all():
            located, ledgers = located.only(free), Ledgers.load(stored.filter(pa.array(free)))
        if self._timing:
            located = located._replace(rows=_placed(located, ledgers.heads["shift"]))
        return Visited(*self._count(located, ledgers, writes), located.rows.data, ~free)

    def _count(
        self, located: Located, ledgers: Ledgers, writes: bool
    ) -> tuple[list[Found], list[tuple[Rule, str]]]:
        data, sizes, keys = located.rows.data, located.sizes, located.keys
        times, stops = data["time"].copy(), sizes.cumsum()
        done = times[stops - 1] if writes else np.full(len(sizes), FOREVER)
        routed = self._counter.router.route(
            times, self._kinds.of(data), owners(sizes), ledgers.heads["time"], done
        )
        books = Books(ledgers, routed, self._numbers(ledgers.entries["rule"]), self._digests)
        before = self._read(routed, keys, books.expiries >= routed.times[routed.edges[:-1]])
        outcome = self._counter.count(routed, before, done[routed.places] if writes else None)

        found = []
        for strands, matched in outcome.matches:
            rules, places, ends = routed.rules[strands], routed.places[strands], matched.max(axis=1)
            firsts = search(times, (stops - sizes)[places], stops[places], ends)
            spans = firsts, search(times, firsts, stops[places], ends + 1)
            lasts = last_alarms(located.rows, self._kinds, *spans, self._last_steps, rules)
            counts, exact = books.add(strands)
            exact &= ends < outcome.inexact_from[strands]
            own = matched + lasts["shift"][:, None]
            found.append(Found(self._digests[rules], lasts, matched, own, counts, exact))
        if writes:
            self._write(located, ledgers, books, routed, outcome)
        overflows = [
            (self._rules[routed.rules[strand]], keys[routed.places[strand]].as_py())
            for strand in np.flatnonzero(outcome.overflowed)
        ]
        return found, overflows

    def _numbers(self, digests: Numbers) -> Numbers:
        """Return each rule's number. Those of former rules all follow the last."""
        places = self._digests.searchsorted(digests, sorter=self._by_digest)
        numbers = np.append(self._by_digest, len(self._rules))[places]
        return np.where(np.append(self._digests, 0)[numbers] == digests, numbers, len(self._rules))

    def _read(self, routed: Routed, keys: pa.Array, wanted: Marks) -> FlatOccMaps:
        if not wanted.any():
            return FlatOccMaps.empty(len(wanted))
        lists = Lists(self._names, routed.rules[wanted], keys.take(routed.places[wanted]))
        depths = np.zeros(len(wanted), np.int64)
        depths[wanted], layers = self._store.lists(lists)
        return FlatOccMaps.load(depths, layers)

    def _write(
        self, located: Located, ledgers: Ledgers, books: Books, routed: Routed, outcome: Outcome
    ) -> None:
        data, keys, heads = located.rows.data, located.keys, ledgers.heads
        lasts = data.take(located.sizes.cumsum() - 1)
        for name in ("time", "sent", "clock", "arrival"):
            heads[name] = lasts[name]
        if self._timing:
            heads["skew"] = skews_of(lasts)
            if self._endings:
                ends = self._kinds.fitting(self._kinds.of(data), self._endings)
                np.maximum.at(heads["cleared"], owners(located.sizes)[ends], data["time"][ends])
            remembered = remember_all(ledgers.recent, heads["recent"], data, located.sizes)
            ledgers.recent, heads["recent"] = remembered
        dropped_rules, dropped_places = books.close(outcome, len(self._rules))
        self._store.set_values("ledger", keys, ledgers.dump())

        kept = np.flatnonzero(outcome.occmaps.depths)
        rules = np.append(routed.rules[kept], dropped_rules)
        places = np.append(routed.places[kept], dropped_places)
        depths = np.append(outcome.occmaps.depths[kept], np.zeros_like(dropped_places))
        if len(rules):
            lists = Lists(self._names, rules, keys.take(places))
            self._store.set_lists(lists, depths, outcome.occmaps.dump())


def _placed(located: Located, shifts: Numbers) -> Rows:
    """As `LocationClock.place`, for locations that `are_steady`."""
    data = located.rows.data
    if shifts.any() or (data["clock"] == Clock.ESTIMATED).any():
        data = data.copy()
        data["shift"] = shifts.repeat(located.sizes)
        data["time"] -= data["shift"]
        data["clock"][data["clock"] == Clock.ESTIMATED] = Clock.RIGHT
    return Rows(data, located.rows.texts)
