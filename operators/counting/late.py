"""What becomes of the alarms that are earlier than their location has been counted to."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from oncewatch.operators.arrays import Marks, changes
from oncewatch.operators.batches.events import digest, digests
from oncewatch.operators.batches.rows import Source
from oncewatch.operators.counting.occurrences import Occurrences, endings, last_steps
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.counting.sorted_alarms import SortedAlarms
from oncewatch.operators.records import Reject, Rejects, iso, to_json
from oncewatch.operators.state.location import LocationStates
from oncewatch.rules.model import Rule, alarms_of


class LateAlarms:
    """Counts them for the rules of one step, which need no order, and rejects the others."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules = rules
        self._steps = {digest(n): str(step) for rule in rules for n, step in rule.named.items()}

    def settle(
        self,
        late: SortedAlarms,
        may_be_repeats: Marks | None,
        repeats: SortedAlarms | None,
        matches: SelectorMatches,
        states: LocationStates,
    ) -> Iterator[Occurrences | Rejects]:
        """Yield what some `late` alarms count for. The `repeats` count for nothing."""
        ids, locations = matches.ids(late.rows.data), late.location_of_row
        is_missed = np.zeros(len(ids), bool)
        for rule in self._rules if late.rows else ():
            is_counted = self._may_count(rule, late, matches, states)
            if may_be_repeats is not None:
                is_counted &= ~may_be_repeats
            is_missed |= (
                matches.fitting(ids, digests(alarms_of(rule.episode).values())) & ~is_counted
            )
            rows = np.flatnonzero(is_counted)
            if rule.episode.frequency != "distinct":
                rows = rows[changes(locations[rows], late.rows.data["time"][rows])]
            if len(rows):
                lasts, rule_digest = late.rows.data.take(rows), digest(rule.state_id)
                times = lasts["time"][:, None], (lasts["time"] + lasts["shift"])[:, None]
                counts, exact = states.add_counts(rule_digest, locations[rows])
                rules = np.full(len(rows), rule_digest)
                yield Occurrences(rules, lasts, *times, counts, exact, late.rows.texts)
        for unused in filter(None, [repeats, late.only(is_missed)]):
            yield Rejects(self._rejects(unused, states))

    def _may_count(
        self, rule: Rule, late: SortedAlarms, matches: SelectorMatches, states: LocationStates
    ) -> Marks:
        """Mark the raises of a rule with one step, but for any that a clear may have followed."""
        episode, times = rule.episode, late.rows.data["time"]
        if len(episode.sequence) > 1 or episode.not_preceded_by:
            return np.zeros(len(times), bool)
        ids, heads = matches.ids(late.rows.data), states.heads.repeat(late.sizes)
        marks = matches.fitting(ids, last_steps(episode))
        if episode.frequency != "distinct":
            marks &= times < heads["time"]
        if endings(rule):
            is_the_clear = matches.fitting(ids, endings(rule)) & (times == heads["cleared"])
            marks &= (times > heads["cleared"]) | is_the_clear
        return marks

    def _rejects(self, alarms: SortedAlarms, states: LocationStates) -> Iterator[Reject]:
        rows, reached = alarms.rows, states.heads["time"] + states.heads["shift"]
        fields = rows.data[["time", "alarm", "position", "shift", "name", "key"]].tolist()
        for row, counted_to in zip(fields, reached.repeat(alarms.sizes).tolist(), strict=True):
            time, alarm, position, shift, source, key = row
            origin, _, fits = Source.load(rows.text(source))
            # Only a digest of the alarm's name has come here, so what it fits stands in for that.
            if name := next(filter(None, map(self._steps.get, (alarm, *fits))), None):
                location = json.loads(rows.text(key))
                detail = f"{to_json(location)} was already counted up to {iso(counted_to)}"
                record = {"time": iso(time + shift), "alarm": name} | location
                yield Reject("late", detail, origin.at(position), to_json(record))
