"""The first stage: alarms by location in; frequency updates, and occurrences by group, out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.rows import ALARM, Rows
from oncewatch.operators.counting.episode_counter import CountResult, EpisodeCounter, Observer
from oncewatch.operators.counting.expiry import Expiry
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import names
from oncewatch.operators.state.generations import Generations
from oncewatch.operators.time.live import AlarmTime
from oncewatch.operators.time.policy import EventTime, TimePolicy
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook

CountOutput = FrequencyUpdates | Stops | Rejects


class CountStage(Stage[CountOutput]):
    """Hands each batch of due alarms to an `EpisodeCounter`."""

    def __init__(self, subtask: Subtask, time: TimePolicy, counter: EpisodeCounter) -> None:
        super().__init__(subtask, time)
        self._counter = counter

    @classmethod
    def for_replay(
        cls, subtask: Subtask, book: Rulebook, max_pending: int, observe: Observer | None = None
    ) -> "CountStage":
        time, list_names = EventTime(ALARM), names.list_names(book.rules)
        counter = EpisodeCounter(
            book, subtask.store, time, list_names, max_pending, observe=observe
        )
        return cls(subtask, time, counter)

    @property
    def unreached(self) -> dict[str, int]:
        """After a replay, how many of each rule's occurrences still wait for their deadline."""
        checks = self._counter.after_match.values()
        return {own.rule.name: own.absence.unreached for own in checks if own.absence}

    def _process(self, rows: Rows) -> Iterator[CountOutput | Envelope]:
        return self._send(self._counter.count(rows))

    def _on_watermark(self) -> Iterator[CountOutput | Envelope]:
        return self._send(self._counter.fire_timers())

    def _send(self, results: Iterable[CountResult]) -> Iterator[CountOutput | Envelope]:
        return (Envelope(self.sender, own) if isinstance(own, Rows) else own for own in results)


class LiveCountStage(CountStage):
    """A live job's count stage, which also takes up revisions and lets idle state expire.

    It starts without rules: the first thing that every sender sends is a revision.
    """

    time: AlarmTime

    def __init__(self, subtask: Subtask, timing: Timing, max_pending: int) -> None:
        time = AlarmTime(timing, max_pending)
        super().__init__(subtask, time, EpisodeCounter(Rulebook(), subtask.store, time, {}))
        self._max_pending, self._expiry = max_pending, Expiry(timing)
        self._review_at = FOREVER
        """The arrival of the last alarm that was read before the last revision."""
        self.rules: Sequence[Rule] = ()

    def _on_watermark(self) -> Iterator[CountOutput | Envelope]:
        if self.time.released_to >= self._review_at:
            self._review_at = FOREVER
            yield from self._review(set())
        self._expiry.sweep(self._counter, self.time.released_to)
        yield from super()._on_watermark()

    def _revise(self, revision: Revision) -> Iterator[CountOutput | Envelope]:
        book, buffer = revision.rulebook(), self.buffer
        generations = Generations.load(self._store, self._key_groups())
        self.time.is_restored |= bool(generations.numbers) and not self.rules
        self.rules, emptied = generations.renew(book.rules)
        arrival = int(buffer.rows.data["arrival"].max(initial=-FOREVER))
        regrouped = generations.note_incidents(self.rules, arrival, buffer.first_arrival - 1)
        self._counter = EpisodeCounter(
            replace(book, rules=self.rules),
            *(self._store, self.time, generations.list_names, self._max_pending),
            evidence=True,
            may_change=True,
        )
        checks = self._counter.after_match.values()
        self.time.has_deadlines = any(own.absence for own in checks)
        in_use = [lists.name for own in checks for lists in own.lists]
        generations.save(self._store, self._key_groups(), in_use, emptied)
        yield from super()._revise(revision._replace(generations=generations.returned()))

        for own in checks:
            own.former_until = generations.former_until(own.rule)
        for rule in (rule for rule in self.rules if rule.state_id in regrouped and buffer.size):
            self._counter.assigner.complete_rows(rule, buffer.rows)
            buffer.has_changed = True
        yield from self._review(regrouped)
        self._review_at = arrival if buffer.size else FOREVER

    def _review(self, regrouped: set[str]) -> Iterator[CountOutput | Envelope]:
        """Hold what waits or stands against the rulebook. `regrouped` rules have a new `per`."""
        counter = self._counter
        for own in counter.after_match.values():
            complete = partial(counter.assigner.complete, own.rule)
            changes = own.review(self._wall, complete if own.rule.state_id in regrouped else None)
            yield from self._send(counter.report_after(own.rule, changes))
