"""From ordered alarms to frequency updates, and to the occurrences that make incidents."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from oncewatch.operators.batches.events import SPAN, concatenate, digest
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.counting.after_match import AfterMatch, has_after_match
from oncewatch.operators.counting.batch_counter import BatchCounter, GiveTimes, as_written
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.counting.occurrences import Occurrences
from oncewatch.operators.counting.selector_matches import SelectorMatches, with_repeats_joined
from oncewatch.operators.counting.spans import without_repeats
from oncewatch.operators.counting.until import StandingChanges
from oncewatch.operators.incidents.assigner import GroupAssigner
from oncewatch.operators.limits import MAX_PENDING
from oncewatch.operators.records import Rejects
from oncewatch.operators.state.location_store import LocationStore
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.rules.model import KeyColumns, Rule, by_key_columns
from oncewatch.rules.rulebook import Rulebook

_STEPS_AT_ONCE = 1 << 16

Observer = Callable[[KeyColumns, Rows, SelectorMatches], None]

Repair = Callable[[Sequence[Rule], Callable[[str, str], int]], GiveTimes]
"""Makes the step before counting for one level's rules; see `ClockRepair`."""

CountResult = FrequencyUpdates | Stops | Rejects | Rows
"""The rows are occurrences and their stops, keyed by group."""


class EpisodeCounter:
    """Runs each rule's matcher, `not_followed_by` and `until` on the state in a store.

    `list_names` has the name of each rule's lists by its state id. In a live job an occurrence
    takes its steps along to its incident, and notes whether the inventory lists its device.
    `observe` is shown the alarms as they are counted: by location and time, and without repeats.
    """

    def __init__(
        self,
        book: Rulebook,
        store: Store,
        time: TimePolicy,
        list_names: Mapping[str, str],
        max_pending: int = MAX_PENDING,
        observe: Observer | None = None,
        repair: Repair | None = None,
    ) -> None:
        self._observe = observe
        self._rules = {digest(rule.state_id): rule for rule in book.rules}
        self._evidence = time.is_live
        self.locations = LocationStore(store, list_names, time.timing)
        self.assigner = GroupAssigner(book.rules, book.inventory)
        self._counters = {}
        for columns, rules in by_key_columns(book.rules).items():
            give_times = repair(rules, self._open_since) if repair else as_written
            self._counters[columns] = BatchCounter(
                rules, self.locations, time, give_times, max_pending
            )
        inventory = book.inventory if time.is_live else None
        self.after_match = {
            number: AfterMatch(rule, self.locations, list_names[rule.state_id], time, inventory)
            for number, rule in self._rules.items()
            if has_after_match(rule)
        }

    def count(self, alarms: Rows) -> Iterator[CountResult]:
        """Count alarms that no earlier one of their locations will follow."""
        for columns, level_alarms in alarms.by_key_columns():
            if counter := self._counters.get(columns):
                after = {n: a for n, a in self.after_match.items() if a.rule.key_columns == columns}
                yield from self._count_level(columns, counter, after, level_alarms)

    def fire_timers(self) -> Iterator[CountResult]:
        """Count the occurrences whose deadlines the watermark has passed."""
        for after in self.after_match.values():
            yield from self.report_after(after.rule, after.fire_timers())

    def report_after(
        self, rule: Rule, results: Iterable[Occurrences | StandingChanges]
    ) -> Iterator[CountResult]:
        """Turn what a rule's `AfterMatch` yields into output."""
        counted = None
        for result in results:
            if isinstance(result, Occurrences):
                # With an `until`, only the occurrences that come to stand go on to the incidents.
                yield from self._report([counted := result], to_incidents=not rule.until)
                continue
            if len(result.times):
                yield Stops.of(rule, result.keys, result.times, result.are_inclusive)
            if result.rows:
                numbers, stops = np.zeros(len(result.rows), np.int64), (-result.origins).clip(0)
                times = (
                    counted.times[result.origins.clip(0)] if counted and self._evidence else None
                )
                yield from self.assigner.occurrences(result.rows, [rule], numbers, times, stops)
            counted = None

    def _count_level(
        self,
        columns: KeyColumns,
        counter: BatchCounter,
        after: Mapping[int, AfterMatch],
        alarms: Rows,
    ) -> Iterator[CountResult]:
        """Count one level's alarms. `after` has its rules with a `not_followed_by` or `until`."""
        # 1. Set aside the spans of a history, which are not counted.
        matches, spans = SelectorMatches(), None
        if (are_spans := alarms.data["id"] == SPAN).any():
            spans = Rows(alarms.data.compress(are_spans), alarms.texts)
            alarms = Rows(alarms.data.compress(~are_spans), alarms.texts)
        if counter.has_selectors or any(check.former_until[0] for check in after.values()):
            alarms = with_repeats_joined(alarms)
            matches = SelectorMatches(alarms)

        # 2. Match. An occurrence of a rule in `after` is only a candidate, and any other is final.
        final, candidates = list[Occurrences](), list[Occurrences]()
        final_steps, timed_parts = 0, []
        for result in counter.count(alarms, matches) if alarms else ():
            match result:
                case Occurrences():
                    if after:
                        is_candidate = np.isin(result.rules, list(after))
                        candidates.append(result.only(is_candidate))
                        result = result.only(~is_candidate)
                    final.append(result)
                    final_steps += result.times.size
                case Rows() if result:
                    if after:
                        timed_parts.append(result.data)
                    if self._observe:
                        self._observe(columns, result, matches)
                case Rejects() if result:
                    yield result
            if final_steps >= _STEPS_AT_ONCE:
                yield from self._report(final)
                final, final_steps = [], 0
        yield from self._report(final)

        # 3. Hold the candidates, and those from before, against the alarms that may end them.
        if timed_parts or (spans and after):
            timed = Rows(concatenate(timed_parts or [alarms.data[:0]]), alarms.texts)
            spans = spans and without_repeats(spans, alarms, timed)
            by_length = {part.times.shape[1]: part for part in Occurrences.by_length(candidates)}
            ids = matches.ids(timed.data)
            for number, check in after.items():
                found = _of_rule(by_length.get(len(check.rule.episode.sequence)), number)
                changes = check.process(found, timed, matches, ids, spans)
                yield from self.report_after(check.rule, changes)

    def _report(
        self, parts: Sequence[Occurrences], to_incidents: bool = True
    ) -> Iterator[FrequencyUpdates | Rows]:
        for found in Occurrences.by_length(parts):
            digests, numbers = np.unique(found.rules, return_inverse=True)
            rules = [self._rules[number] for number in digests.tolist()]
            yield FrequencyUpdates(found, rules, numbers)
            if to_incidents:
                lasts = Rows(found.lasts, found.texts)
                times = found.times if self._evidence else None
                yield from self.assigner.occurrences(lasts, rules, numbers, times)

    def _open_since(self, key: str, state_id: str) -> int:
        return self.after_match[digest(state_id)].open_since(key)


def _of_rule(occurrences: Occurrences | None, number: int) -> Occurrences | None:
    if occurrences and (is_of_rule := occurrences.rules == number).any():
        return occurrences.only(is_of_rule)
    return None
