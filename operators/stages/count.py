"""The first stage: alarms by location in; frequency updates, and occurrences by group, out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.progress import Front, furthest
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.clocks.repair import ClockRepair
from oncewatch.operators.counting.episode_counter import CountResult, EpisodeCounter, Observer
from oncewatch.operators.counting.expiry import Expiry
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.limits import FOREVER, MAX_PENDING
from oncewatch.operators.records import Rejects
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import codec, migrations, names
from oncewatch.operators.state.generations import Generations
from oncewatch.operators.state.location import LocationStates
from oncewatch.operators.state.store import in_pieces
from oncewatch.operators.time.live import AlarmTime
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook

CountOutput = FrequencyUpdates | Stops | Rejects


class CountStage(Stage[CountOutput]):
    """Hands each batch of due alarms to an `EpisodeCounter`, and lets idle state expire.

    It has no rules until it is given a revision, or a rulebook to `adopt`.
    """

    def __init__(
        self,
        subtask: Subtask,
        time: TimePolicy,
        max_pending: int = MAX_PENDING,
        observe: Observer | None = None,
    ) -> None:
        super().__init__(subtask, time)
        self._max_pending, self._observe = max_pending, observe
        self._expiry = Expiry(time.timing)
        self._review_at = FOREVER
        """The arrival of the last alarm that was read before the last revision."""
        self._stored_front: Front | None = None
        self.rules: Sequence[Rule] = ()
        self.adopt(Rulebook())

    @property
    def unreached(self) -> dict[str, int]:
        """After a replay, how many of each rule's occurrences still wait for their deadline."""
        checks = self._counter.after_match.values()
        return {check.rule.name: check.absence.unreached for check in checks if check.absence}

    def adopt(self, book: Rulebook, list_names: Mapping[str, str] | None = None) -> None:
        """Count by a rulebook, without regard to the state of any earlier one."""
        list_names = list_names or names.list_names(book.rules)
        repair = partial(ClockRepair, self.time) if self.time.is_live else None
        self.rules = book.rules
        self._counter = EpisodeCounter(
            book, self._store, self.time, list_names, self._max_pending, self._observe, repair
        )
        self.time.has_deadlines = any(rule.episode.not_followed_by for rule in book.rules)

    def revise(self, revision: Revision) -> Iterator[CountOutput | Envelope]:
        book, buffer = revision.rulebook(), self.buffer
        # 1. Find which rules keep their state, and drop that of the others.
        generations = Generations.load(self._store, self._key_groups())
        self.time.is_restored |= bool(generations.numbers) and not self.rules
        rules, emptied = generations.renew(book.rules)
        last_arrival = int(buffer.rows.data["arrival"].max(initial=-FOREVER))
        regrouped = generations.note_incidents(rules, last_arrival, buffer.first_arrival - 1)
        self.adopt(replace(book, rules=rules), generations.list_names)
        checks = self._counter.after_match.values()
        lists_in_use = [lists.name for check in checks for lists in check.lists]
        generations.save(self._store, self._key_groups(), lists_in_use, emptied)
        yield from super().revise(revision._replace(generations=generations.returned()))

        self._restore_front()
        # 2. Bring what was read, waits or is active under the old rulebook into line with the new.
        for check in checks:
            check.former_until = generations.former_until(check.rule)
        for rule in (rule for rule in rules if rule.state_id in regrouped and buffer.size):
            self._counter.assigner.complete_rows(rule, buffer.rows)
            buffer.has_changed = True
        yield from self._review(regrouped)
        self._review_at = last_arrival if buffer.size else FOREVER

    def _restore_front(self) -> None:
        """A stream of old alarms goes on from the time that it had reached."""
        if not isinstance(self.time, AlarmTime) or self.time.is_current or self._stored_front:
            return
        stored = filter(None, (self._store.value(names.FRONT) for _ in self._key_groups()))
        fronts = [Front(*codec.load_json(value)) for value in stored]
        for keys in () if fronts else in_pieces(self._store.keys(names.LOCATION)):
            values = self._counter.locations.read(keys, self._wall)
            fronts.append(migrations.front(LocationStates.load(values)))
        self._stored_front = furthest(fronts)
        self.time.stream.note(self._stored_front, -FOREVER)

    def _snapshot(self) -> None:
        super()._snapshot()
        if not isinstance(self.time, AlarmTime) or self.time.is_current:
            return
        if (front := self.time.stream.front) != self._stored_front:
            self._stored_front = front
            for _ in self._key_groups():
                self._store.set_value(names.FRONT, codec.dump_json(front, 8))

    def _process(self, rows: Rows) -> Iterator[CountOutput | Envelope]:
        return self._send(self._counter.count(rows))

    def _on_watermark(self) -> Iterator[CountOutput | Envelope]:
        if self.time.released_to >= self._review_at:
            self._review_at = FOREVER
            yield from self._review(set())
        self._expiry.sweep(self._counter, self.time.released_to, self._wall)
        yield from self._send(self._counter.fire_timers())

    def _review(self, regrouped: set[str]) -> Iterator[CountOutput | Envelope]:
        """Hold what waits or is active against the rulebook. `regrouped` rules have a new `per`."""
        counter = self._counter
        for check in counter.after_match.values():
            complete = partial(counter.assigner.complete, check.rule)
            changes = check.review(
                self._wall, complete if check.rule.state_id in regrouped else None
            )
            yield from self._send(counter.report_after(check.rule, changes))

    def _send(self, results: Iterable[CountResult]) -> Iterator[CountOutput | Envelope]:
        for result in results:
            yield Envelope(self.sender, result) if isinstance(result, Rows) else result
