"""What becomes of a live job's alarms that are earlier than their location has been counted to."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.batches.events import concatenate, digest, digests
from oncewatch.operators.batches.rows import Clock, Rows, Source
from oncewatch.operators.counting.occurrences import Occurrences, last_steps
from oncewatch.operators.counting.pairing import endings
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.episodes.counts import Tally
from oncewatch.operators.records import Reject, Rejects, iso, to_json
from oncewatch.operators.state.location import LocationState
from oncewatch.rules.model import Rule, alarms_of


class LateAlarms:
    """Counts them for the rules of one step, which need no order, and rejects the others."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules = rules
        self._steps = {digest(n): str(step) for rule in rules for n, step in rule.named.items()}

    def settle(
        self, late: Rows, repeats: NDArray[Any], matches: SelectorMatches, state: LocationState
    ) -> Iterator[Occurrences | Rejects]:
        """Yield what one location's `late` alarms count for. Its `repeats` count for nothing.

        A raise is not counted if a clear may have followed it, nor is history, which may be a
        delivery that is repeated.
        """
        times, ids = late.data["time"], matches.ids(late.data)
        missed = np.zeros(len(times), bool)
        is_fresh = (late.data["clock"] != Clock.HISTORY) & (late.data["clock"] != Clock.OLD)
        for rule in self._rules:
            episode = rule.episode
            taken = is_fresh & matches.fitting(ids, last_steps(episode))
            taken &= len(episode.sequence) == 1 and not episode.not_preceded_by
            if episode.frequency != "distinct":
                taken &= times < state.counted_to
            if endings(rule):
                is_own = matches.fitting(ids, endings(rule)) & (times == state.cleared)
                taken &= (times > state.cleared) | is_own
            missed |= matches.fitting(ids, digests(alarms_of(episode).values())) & ~taken
            ends = times[taken] if episode.frequency == "distinct" else np.unique(times[taken])
            if found := [(time,) for time in ends.tolist()]:
                counts = state.tallies.setdefault(rule.state_id, Tally()).add(found, None)
                yield Occurrences.at_location(rule, found, counts, late, matches)
        unused = Rows(concatenate([repeats, late.data.compress(missed)]), late.texts)
        yield Rejects(self._rejects(unused, iso(state.counted_to + state.clock.shift)))

    def _rejects(self, alarms: Rows, reached: str) -> Iterator[Reject]:
        fields = alarms.data[["time", "alarm", "position", "shift", "name", "key"]].tolist()
        for time, alarm, position, shift, source, key in fields:
            origin, _, fits = Source.load(alarms.text(source))
            # Only a digest of the alarm's name has come here, so what it fits stands in for that.
            if name := next(filter(None, map(self._steps.get, (alarm, *fits))), None):
                location = json.loads(alarms.text(key))
                detail = f"{to_json(location)} was already counted up to {reached}"
                record = {"time": iso(time + shift), "alarm": name} | location
                yield Reject("late", detail, origin.at(position), to_json(record))
