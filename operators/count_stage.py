"""The first keyed stage: alarms by location in, occurrences out."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from oncewatch.operators import codec
from oncewatch.operators.counting.deadlines import Now
from oncewatch.operators.counting.expiry import Expiry
from oncewatch.operators.counting.generations import Generations, list_name
from oncewatch.operators.counting.location_state import OccMapLists
from oncewatch.operators.counting.watches import Watch, Watched, in_pieces, is_watched
from oncewatch.operators.events import concatenate, digest
from oncewatch.operators.found import Found
from oncewatch.operators.frequencies import Stops, Updates
from oncewatch.operators.incidents.assigner import GroupAssigner
from oncewatch.operators.kinds import Kinds, with_repeats_joined
from oncewatch.operators.level import Alarms, LevelVisits, overflow
from oncewatch.operators.location import by_level
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.revisions import book_of, passed_on
from oncewatch.operators.rows import ALARM, Clock, Rows, moments
from oncewatch.operators.shipments import Progress, Revision, Shipment
from oncewatch.operators.stage import Stage, Subtask
from oncewatch.operators.state.migrations import deadline_of, load_location
from oncewatch.operators.store import Lists
from oncewatch.operators.time.limits import SLOW_RESEND_MS, Timing
from oncewatch.operators.time.moments import resolve, take_for_history
from oncewatch.operators.time.reorder import ReorderBuffer
from oncewatch.operators.time.timers import StreamTime, Watermark
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook

_STEPS_AT_ONCE = 1 << 16


class CountStage(Stage):
    """Orders each location's alarms and counts every rule of its level.

    It yields shipments, updates, stops and lists of rejects. A replay has no `timing`, and sends
    all alarms up to a time before or with the progress that says so.
    """

    DTYPE = ALARM

    def __init__(
        self, subtask: Subtask, book: Rulebook, max_pending: int, timing: Timing | None
    ) -> None:
        self._timing, spans = timing, timing or Timing(0)
        lateness_ms = max(spans.lateness_ms, spans.tolerance_ms)
        waiting = ReorderBuffer(ALARM, lambda rows: moments(rows, self._is_current), lateness_ms)
        super().__init__(subtask, waiting, spans.delay_ms, max_pending)
        self._live = self._has_state = timing is not None
        self._max_pending = max_pending
        self._now, self._stream = Now(waiting if timing else None), StreamTime()
        self._expiry = Expiry(self._store, spans)
        self._is_restored, self._first_through = False, FOREVER
        self._has_old, self._history_at = True, -FOREVER
        self._review_at = FOREVER
        """The arrival of the last alarm that was read before the last change."""
        self._adopt(book, {rule.state_id: list_name(rule.state_id) for rule in book.rules})

    def _adopt(self, book: Rulebook, names: Mapping[str, str]) -> None:
        self.rules = rules = book.rules
        self._rules = {digest(rule.state_id): rule for rule in rules}
        shared = self._max_pending, self._store, names, self._timing, self._open_since
        self._levels = {
            level: LevelVisits(some, *shared) for level, some in by_level(rules).items()
        }
        self._assigner = GroupAssigner(rules, book.inventory)
        inventory = book.inventory if self._live else None
        self._watches = {
            number: Watch(rule, self._store, names[rule.state_id], self._now, inventory)
            for number, rule in self._rules.items()
            if is_watched(rule)
        }
        self._expiry.adopt(names, list(self._watches.values()))

    def _revise(self, revision: Revision) -> Iterator[Any]:
        known, stored = set[str](), None
        for _ in self._key_groups():
            known.update(codec.load_json(old) if (old := self._store.value("rules")) else ())
            stored = stored or self._store.value("lives")
        self._is_restored |= bool(known or stored) and not self.rules
        generations, book = Generations.load(stored, sorted(known)), book_of(revision)
        rules, emptied = generations.renew(book.rules)
        arrival = int(self.waiting.rows.data["arrival"].max(initial=-FOREVER))
        regrouped = generations.note_incidents(rules, arrival, self.waiting.first_arrival - 1)
        self._adopt(replace(book, rules=rules), generations.names)
        self._store_rules(generations, emptied)
        lives = {replace(rule, life=0).state_id: rule.life for rule in rules if rule.life}
        yield passed_on(revision._replace(lives=lives), self.sender)

        occmaps = OccMapLists(self._store, generations.names)
        for watch in self._watches.values():
            watch.former_until = tuple(generations.incidents[watch.rule.state_id][2:])
            for keys in watch.stored(watch.names[0]) if known else ():
                if watch.absence:
                    watch.absence.lists.upgrade(keys, partial(self._deadline, watch.rule, occmaps))
        for rule in (rule for rule in rules if rule.state_id in regrouped and self.waiting.size):
            self._assigner.complete_rows(rule, self.waiting.rows)
            self._changed = True
        yield from self._review(regrouped)
        self._review_at = arrival if self.waiting.size else FOREVER

    def _deadline(self, rule: Rule, occmaps: OccMapLists, key: str, stored: bytes) -> Any:
        """Convert an entry of an earlier format, and with it its location's ledger."""
        self._store.select(key)
        location = load_location(occmaps, self._wall)
        self._store.set_value("ledger", location.dump(self._timing or Timing(0)))
        return deadline_of(stored, len(rule.episode.sequence), location)

    def _review(self, regrouped: set[str]) -> Iterator[Any]:
        for watch in self._watches.values():
            is_regrouped = watch.rule.state_id in regrouped
            complete = partial(self._assigner.complete, watch.rule) if is_regrouped else None
            for watched in watch.review(self._wall, complete):
                yield from self._report_watched(watched)

    @property
    def unreached(self) -> dict[str, int]:
        """After a replay, how many of each rule's occurrences still wait for their deadline."""
        return {w.rule.name: w.absence.unreached for w in self._watches.values() if w.absence}

    def _open_since(self, key: str, state_id: str) -> int:
        return self._watches[digest(state_id)].open_since(key)

    def _store_rules(self, generations: Generations, emptied: list[str]) -> None:
        """Each key group names the lists that it may have. Those of no rule are emptied."""
        names, stored = sorted(n for w in self._watches.values() for n in w.names), set[str]()
        lives, watches = generations.dump(), codec.dump_json(names, 4) if names else None
        for _ in self._key_groups():
            stored.update(codec.load_json(value) if (value := self._store.value("watches")) else ())
            for name, value in (("rules", None), ("lives", lives), ("watches", watches)):
                self._store.set_value(name, value)
        unused = {n for n in stored if n not in names or n.partition("/")[2] in emptied}
        for name in sorted(unused) + [f"occmap/{name}" for name in emptied]:
            for keys in in_pieces(list(self._store.keys(name, of_lists=True))):
                zeros = np.zeros(len(keys), np.int64)
                self._store.set_lists(Lists([name], zeros, keys), zeros, pa.array([], pa.binary()))

    def admit(self, rows: Rows) -> None:
        self._has_old |= self._live and bool((rows.data["clock"] == Clock.OLD).any())
        super().admit(rows)

    def _work(self, shipment: Shipment) -> Iterator[Any]:
        progress = self.senders.progress
        if self._live:
            self._now.is_current = self._is_current
            if self._has_old and progress.history_at > self._history_at:
                self._has_old = False
                take_for_history(self.waiting.rows.data)
            self._history_at = progress.history_at
            if shipment.rows and (crowded := self.waiting.take_crowded(self._max_pending)):
                what = "events waited for their turn, and were counted early"
                keys = crowded.numbered("key")[1].to_pylist()
                yield [overflow(key, self._max_pending, what) for key in keys]
                yield from self._pass_on(crowded)
            yield from self._release()
            if self._through >= self._review_at:
                self._review_at = FOREVER
                yield from self._review(set())
            self._expiry.sweep(self._through)
            progress = self._move_on(progress)
            yield from self._let_time_pass()
        elif shipment.progress:
            self._now.watermark = Watermark(min(progress.floor - 1, progress.time))
            yield from self._pass_on(self.waiting.take_until(FOREVER))
            if shipment.fetch:
                for rows in shipment.fetch(self._subtask.groups, self._subtask.number):
                    yield from self._pass_on(rows)
            yield from self._let_time_pass()
            self._has_state = True
        if shipment.progress:
            yield Shipment(self.sender, progress=progress)

    def _move_on(self, progress: Progress) -> Progress:
        """Set the watermark of the deadlines, and return what the incident stage is told."""
        through, floor, settled = self._through, self._floor, progress.settled
        if not self._is_restored and through > 0:
            # A new job has no timer that an outage before its start could bear on.
            self._first_through = min(self._first_through, progress.through)
            settled = max(settled, self._first_through + SLOW_RESEND_MS)
        if any(watch.absence for watch in self._watches.values()):
            wall = max(self._now.watermark.wall, min(through, settled - self._wait_ms))
            self._stream.move_on(progress, wall)
            self._now.watermark = Watermark(self._stream.run_on(wall), wall)
            # The incidents wait for deadlines: to the end of a backlog, and for slow senders.
            through, floor = max(wall, through - SLOW_RESEND_MS), -FOREVER
        current = self._is_current
        return progress._replace(through=through, floor=floor, settled=settled, current=current)

    @property
    def _writes(self) -> bool:
        """After the end of the input nothing reads the state again, so it is not written."""
        return self._live or self.senders.progress.floor < FOREVER

    def _process(self, rows: Rows) -> Iterator[Any]:
        if self._live:
            resolve(rows.data, self._is_current)
        for level, own in rows.by_level():
            if not (counter := self._levels.get(level)):
                continue
            watches = {n: w for n, w in self._watches.items() if w.rule.level == level}
            kinds = Kinds()
            if counter.has_selectors or any(watch.former_until[0] for watch in watches.values()):
                kinds = Kinds(own := with_repeats_joined(own))
            found, steps, watched, placed = list[Found](), 0, list[Found](), list[Any]()
            access = self._has_state, self._writes, self._is_current
            for result in counter.count(own, kinds, *access):
                if isinstance(result, Found):
                    if watches:
                        marks = np.isin(result.rules, list(watches))
                        watched.append(result.only(marks))
                        result = result.only(~marks)
                    found.append(result)
                    steps += result.times.size
                elif isinstance(result, Alarms):
                    placed += [result.data] if watches and self._live else []
                elif result:
                    yield result
                if steps >= _STEPS_AT_ONCE:
                    yield from self._report(found, own.texts)
                    found, steps = [], 0
            yield from self._report(found, own.texts)
            if watches:
                own = Rows(concatenate(placed), own.texts) if placed else own
                yield from self._watch(watches, watched, own, kinds)

    def _watch(
        self, watches: dict[int, Watch], parts: list[Found], rows: Rows, kinds: Kinds
    ) -> Iterator[Any]:
        by_length, of_rows = {f.times.shape[1]: f for f in _by_length(parts)}, kinds.of(rows.data)
        for number, watch in watches.items():
            found = by_length.get(len(watch.rule.episode.sequence))
            found = found.only(marks) if found and (marks := found.rules == number).any() else None
            access = self._has_state, self._writes
            yield from self._report_watched(watch.visit(found, rows, kinds, of_rows, *access))

    def _let_time_pass(self) -> Iterator[Any]:
        for watch in self._watches.values():
            for watched in watch.let_time_pass(self._writes):
                yield from self._report_watched(watched)

    def _report_watched(self, watched: Watched) -> Iterator[Any]:
        rule, ended, turns = watched
        if ended:
            yield from self._report([ended.found], ended.texts, ships=not rule.until)
        if turns and len(turns.times):
            yield Stops.of(rule, turns.keys, turns.times)
        if turns and turns.rows:
            numbers = np.zeros(len(turns.rows), np.int64)
            times = ended.found.times[turns.origins] if ended and self._live else None
            stops = turns.origins < 0
            for rows in self._assigner.occurrences(turns.rows, [rule], numbers, times, stops):
                yield Shipment(self.sender, rows)

    def _report(
        self, parts: list[Found], texts: pa.Array, ships: bool = True
    ) -> Iterator[Updates | Shipment]:
        for found in _by_length(parts):
            digests, numbers = np.unique(found.rules, return_inverse=True)
            rules = [self._rules[number] for number in digests.tolist()]
            yield Updates.of(found, rules, numbers, texts.take(found.lasts["key"]))
            if ships:
                lasts, times = Rows(found.lasts, texts), found.times if self._live else None
                for rows in self._assigner.occurrences(lasts, rules, numbers, times):
                    yield Shipment(self.sender, rows)


def _by_length(parts: list[Found]) -> Iterator[Found]:
    parts = [part for part in parts if len(part.rules)]
    for length in sorted({part.times.shape[1] for part in parts}):
        yield Found.join([part for part in parts if part.times.shape[1] == length])
