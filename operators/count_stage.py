"""The first keyed stage: alarms by location in, occurrences out."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from oncewatch.operators import codec
from oncewatch.operators.events import digest
from oncewatch.operators.found import Found
from oncewatch.operators.frequencies import Stops, Updates
from oncewatch.operators.incidents.assigner import GroupAssigner
from oncewatch.operators.kinds import Kinds, with_repeats_joined
from oncewatch.operators.level import Late, LevelVisits, overflow
from oncewatch.operators.location import by_level
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.revisions import Lives, book_of, passed_on, with_lives
from oncewatch.operators.rows import ALARM, Rows
from oncewatch.operators.shipments import Revision, Shipment
from oncewatch.operators.stage import Stage, Subtask
from oncewatch.operators.store import Lists
from oncewatch.operators.timing.deadlines import Now
from oncewatch.operators.timing.lanes import Location
from oncewatch.operators.timing.limits import Timing
from oncewatch.operators.timing.present import Present
from oncewatch.operators.timing.steering import Steering
from oncewatch.operators.watching.watches import Watch, Watched, in_pieces, is_watched
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Level, Rule
from oncewatch.rules.rulebook import Rulebook

_STEPS_AT_ONCE = 1 << 16
_SWEEP_EVERY_MS = 6 * 3_600_000
_SWEPT_AT_ONCE = 100


class CountStage(Stage):
    """Orders each location's alarms and counts every rule of its level.

    It yields shipments, updates, stops and lists of rejects. A replay has no `timing`, and sends
    all alarms up to a time before or with the progress that says so.
    """

    DTYPE = ALARM

    def __init__(
        self, subtask: Subtask, book: Rulebook, max_pending: int, timing: Timing | None
    ) -> None:
        self._spans = timing or Timing(0)
        super().__init__(subtask, self._spans.delay_ms, max_pending)
        self._live = self._has_state = timing is not None
        self._max_pending = max_pending
        self._now = Now(timing, self.waiting)
        self._state_ids: dict[int, str] = {}
        self._watches: dict[int, Watch] = {}
        self._unswept: Iterator[str] = iter(())
        self._sweep_at: int | None = None
        self._adopt(book)

    def _adopt(self, book: Rulebook) -> list[Watch]:
        """Returns the watches whose deadlines are not on an agenda yet."""
        self.rules = rules = book.rules
        reach_ms, tolerance_ms = max(map(_reach_ms, rules), default=0), self._spans.tolerance_ms
        self.waiting.far_ms = reach_ms + tolerance_ms
        self._rules = {digest(rule.state_id): rule for rule in rules}
        self._state_ids |= {number: rule.state_id for number, rule in self._rules.items()}
        steering = Steering(tolerance_ms, reach_ms)
        shared = self._max_pending, self._store, self._state_ids, steering, self._live
        self._levels = {
            level: LevelVisits(some, *shared) for level, some in by_level(rules).items()
        }
        self._former_level = LevelVisits([], *shared)
        self._assigner = GroupAssigner(rules, book.inventory)
        before, self._watches = self._watches, {}
        for number, rule in self._rules.items():
            if is_watched(rule):
                absence = before[number].absence if number in before else None
                self._watches[number] = Watch(rule, self._store, self._now, absence)
        return [watch for number, watch in self._watches.items() if number not in before]

    def _revise(self, revision: Revision) -> Iterator[Shipment]:
        """Each key group lists the rules that it has had, since ledgers hold only their digests."""
        known, stored_lives = set[str](), None
        for _ in self._key_groups():
            known.update(codec.load_json(stored) if (stored := self._store.value("rules")) else ())
            stored_lives = stored_lives or self._store.value("lives")
        lives, book = Lives(stored_lives, sorted(known)), book_of(revision)
        renewed = lives.renew(book.rules)
        self._state_ids |= {digest(state_id): state_id for state_id in known}
        new_watches = self._adopt(with_lives(book, renewed))
        state_ids, dumped = codec.dump_json(sorted(self._state_ids.values()), 3), lives.dump()
        for _ in self._key_groups():
            self._store.set_value("rules", state_ids)
            self._store.set_value("lives", dumped)
        self._empty_former_watches()
        for watch in new_watches:
            watch.restore()
        yield passed_on(revision._replace(lives=renewed), self.sender)

    @property
    def unreached(self) -> dict[str, int]:
        """After a replay, how many of each rule's occurrences still wait for their deadline."""
        return {w.rule.name: w.absence.unreached for w in self._watches.values() if w.absence}

    def _empty_former_watches(self) -> None:
        """Each key group names the lists that it may have."""
        names, stored = sorted(n for w in self._watches.values() for n in w.names), set[str]()
        for _ in self._key_groups():
            stored.update(codec.load_json(value) if (value := self._store.value("watches")) else ())
            self._store.set_value("watches", codec.dump_json(names, 4) if names else None)
        for name in stored.difference(names):
            for keys in in_pieces(list(self._store.keys(name, of_lists=True))):
                zeros = np.zeros(len(keys), np.int64)
                self._store.set_lists(Lists([name], zeros, keys), zeros, pa.array([], pa.binary()))

    def _work(self, shipment: Shipment) -> Iterator[Any]:
        progress = self.senders.progress
        if self._live:
            if shipment.rows and (crowded := self.waiting.take_crowded(self._max_pending)):
                what = "events waited for their turn, and were counted early"
                keys = crowded.numbered("key")[1].to_pylist()
                yield [overflow(key, self._max_pending, what) for key in keys]
                yield from self._pass_on(crowded)
            yield from self._release()
            self._sweep(self._through)
            progress = progress._replace(through=self._through, floor=self._floor)
            if any(watch.absence for watch in self._watches.values()):
                self._now.move_on(progress, self._through)
                yield from self._let_time_pass()
                # A deadline may lie behind the floor, so the incidents wait for a backlog's end.
                progress = progress._replace(floor=-FOREVER)
        elif shipment.progress:
            self._now.present = Present(min(progress.floor - 1, progress.time))
            yield from self._pass_on(self.waiting.take_until(FOREVER))
            if shipment.fetch:
                for rows in shipment.fetch(self._subtask.groups, self._subtask.number):
                    yield from self._pass_on(rows)
            yield from self._let_time_pass()
            self._has_state = True
        if shipment.progress:
            yield Shipment(self.sender, progress=progress)

    @property
    def _writes(self) -> bool:
        """After the end of the input nothing reads the state again, so it is not written."""
        return self._live or self.senders.progress.floor < FOREVER

    def _process(self, rows: Rows) -> Iterator[Any]:
        for level, own in rows.by_level():
            counter, kinds = self._levels.get(level, self._former_level), Kinds()
            if counter.has_selectors:
                kinds = Kinds(own := with_repeats_joined(own))
            found, steps, watched, late = list[Found](), 0, list[Found](), list[Late]()
            for result in counter.count(own, kinds, self._has_state, self._writes):
                if isinstance(result, Found):
                    if self._watches:
                        marks = np.isin(result.rules, list(self._watches))
                        watched.append(result.only(marks))
                        result = result.only(~marks)
                    found.append(result)
                    steps += result.times.size
                elif isinstance(result, Late):
                    late.append(result)
                elif result:
                    yield result
                if steps >= _STEPS_AT_ONCE:
                    yield from self._report(found, own.texts)
                    found, steps = [], 0
            yield from self._report(found, own.texts)
            yield from self._watch(level, watched, own, kinds, late)

    def _watch(
        self, level: Level, parts: list[Found], rows: Rows, kinds: Kinds, late: list[Late]
    ) -> Iterator[Any]:
        if not (watches := {n: w for n, w in self._watches.items() if w.rule.level == level}):
            return
        if late:
            instants = {(key, time) for key, times in late for time in times}
            own = zip(
                strings(rows.texts.take(rows.data["key"])), rows.data["time"].tolist(), strict=True
            )
            rows = Rows(rows.data.compress([at not in instants for at in own]), rows.texts)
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

    def _sweep(self, wall: int) -> None:
        """Look at a few locations each time, for those that have long been silent."""
        if wall < 0:
            return
        self._sweep_at = self._sweep_at or wall + _SWEEP_EVERY_MS // 6
        if wall >= self._sweep_at:
            self._unswept, self._sweep_at = self._store.keys("ledger"), wall + _SWEEP_EVERY_MS
        for key in islice(self._unswept, _SWEPT_AT_ONCE):
            self._store.select(key)
            location = Location.load(self._store, self._state_ids, wall)
            if location.sweep(wall) or location.is_of_old_format:
                location.save()


def _by_length(parts: list[Found]) -> Iterator[Found]:
    parts = [part for part in parts if len(part.rules)]
    for length in sorted({part.times.shape[1] for part in parts}):
        yield Found.join([part for part in parts if part.times.shape[1] == length])


def _reach_ms(rule: Rule) -> int:
    """Return how far apart two alarms can be, and still bear on one occurrence."""
    episode = rule.episode
    absences = filter(None, [episode.not_preceded_by, episode.not_followed_by])
    within_ms = FOREVER if episode.within_ms is None else episode.within_ms
    return min(FOREVER, within_ms + sum(absence.for_ms for absence in absences))
