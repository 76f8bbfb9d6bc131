"""Which alarms made a rule's occurrences at one location, and which came close.

Near misses are found by the counter itself: the alarms that are left over are counted again,
with one of the rule's conditions relaxed at a time.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from operator import attrgetter

import numpy as np

from oncewatch.job.workbench.sightings import Match, Sighting
from oncewatch.operators.arrays import Timeline
from oncewatch.operators.counting.timelines import apart, cancels, stops
from oncewatch.operators.episodes.bipartite import Matching
from oncewatch.operators.episodes.counts import Tally, matcher_for
from oncewatch.operators.episodes.occmap import OccMap, Times
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.durations import format_duration
from oncewatch.rules.model import Episode
from oncewatch.rules.selectors import Step, token

_SLACK_MS = 5 * 60_000
_time = attrgetter("time")


class Explanation:
    """A rule's occurrences and near misses at one location."""

    def __init__(
        self,
        episode: Episode,
        sightings: Sequence[Sighting],
        clock: Callable[[int], str],
        end_of_input: int = FOREVER,
    ) -> None:
        """Work them out from the location's whole history. `clock` writes a time."""
        self._episode = episode
        self._clock = clock
        self._end_of_input = end_of_input
        self.sightings = sorted(sightings, key=_time)
        self._by_token: defaultdict[str, list[Sighting]] = defaultdict(list)
        for sighting in self.sightings:
            for name in sighting.fits:
                self._by_token[name].append(sighting)
        self.occurrences = self._claim(episode, counted=True)
        self.misses = sorted(self._near_misses(), key=lambda miss: miss.start)

    def stops(self, until: Sequence[Step]) -> dict[Sighting, list[Match]]:
        """Return the occurrences that each alarm stopped."""
        names, stopped = set(map(token, until)), defaultdict[Sighting, list[Match]](list)
        events = [own for own in self.sightings if own.fits & names and not own.is_passed_over]
        ends = np.array([match.end for match in self.occurrences], np.int64)
        row_ends = _timeline(own for own in events if own.ends_row)
        indexes, _ = stops(np.zeros_like(ends), ends, _timeline(events), row_ends)
        for match, index in zip(self.occurrences, indexes.tolist(), strict=True):
            if index >= 0:
                stopped[events[index]].append(match)
        return dict(stopped)

    def _near_misses(self) -> Iterator[Match]:
        episode, length = self._episode, len(self._episode.sequence)
        relaxed = [episode, replace(episode, not_followed_by=None)]
        relaxed.append(replace(relaxed[-1], not_preceded_by=None))
        relaxed.append(replace(relaxed[-1], unless=()))
        relaxed.append(plain := replace(relaxed[-1], ties="any-order"))
        if episode.within_ms is not None:
            wider = max(3 * episode.within_ms, episode.within_ms + _SLACK_MS)
            relaxed.append(replace(plain, within_ms=wider))
        variants = [(variant, False) for variant in dict.fromkeys(relaxed)]
        variants += [(plain, True)] if any(s.failures for s in self.sightings) else []
        for variant, by_name in variants:
            for miss in self._claim(variant, by_name=by_name):
                miss.reason = "; ".join(self._faults(miss)) or self._crowded_out(miss)
                yield miss
        for gap in reversed(range(length)) if length > 1 else ():
            steps = [step for step in range(length) if step != gap]
            shorter = replace(plain, sequence=[episode.sequence[step] for step in steps])
            for miss in self._claim(shorter, steps):
                miss.reason = self._gap(miss, gap)
                yield miss

    def _claim(
        self,
        episode: Episode,
        steps: Sequence[int] = (),
        counted: bool = False,
        by_name: bool = False,
    ) -> list[Match]:
        """Count `episode` among the alarms that play no part yet, and give them theirs.

        With `by_name`, an alarm need not meet a step's `where`.
        """
        matcher, names = matcher_for(episode), list(map(token, episode.sequence))
        before = [episode.not_preceded_by.step] if episode.not_preceded_by else []
        barring = set(map(token, (*episode.unless, *before)))
        free: defaultdict[tuple[int, str], deque[Sighting]] = defaultdict(deque)
        times, symbols = [], []
        for sighting in sorted(self.sightings, key=lambda s: (s.time, len(s.fits))):
            fits = sighting.fits.union(sighting.failures if by_name else ())
            fits = fits.intersection(barring if sighting.match else matcher.symbols)
            if fits:
                times.append(sighting.time)
                symbols.append(matcher.symbol(frozenset(map(matcher.symbols.__getitem__, fits))))
            for name in fits:
                free[sighting.time, name].append(sighting)
        _, found, inexact_from = matcher.feed(OccMap(), times, symbols) if times else ([], [], None)
        wait_ms = episode.not_followed_by.for_ms if episode.not_followed_by else 0
        found = self._not_followed(episode, found) if episode.not_followed_by and found else found
        found = [own for own in found if not counted or max(own) + wait_ms <= self._end_of_input]
        matches = []
        for own, (count, exact) in zip(found, Tally().add(found, inexact_from), strict=True):
            options = [free[key] for key in zip(own, names, strict=True)]
            if chosen := _unclaimed(options) or (counted and [queue[0] for queue in options]):
                matches.append(Match(chosen, count * counted, exact, wait_ms=wait_ms))
                for step, sighting in zip(steps or range(len(names)), chosen, strict=True):
                    sighting.match, sighting.step = matches[-1], step + 1
        return matches

    def _not_followed(self, episode: Episode, found: list[Times]) -> list[Times]:
        assert episode.not_followed_by is not None
        barred, last = (
            self._by_token[token(episode.not_followed_by.step)],
            token(episode.sequence[-1]),
        )
        barred = [own for own in barred if not own.is_passed_over]
        times, locations = np.array(found), np.zeros(len(found), np.int64)
        ends = times[:, -1] + episode.not_followed_by.for_ms
        timelines = _timeline(barred), _timeline(s for s in barred if last not in s.fits)
        kept = np.flatnonzero(cancels(locations, times[:, -1], *timelines) > ends)
        if episode.frequency != "distinct":
            kept = kept[apart(locations[kept], times[kept, 0], ends[kept])]
        return [found[index] for index in kept.tolist()]

    def _faults(self, miss: Match) -> Iterator[str]:
        episode, names = self._episode, list(map(token, self._episode.sequence))
        for sighting in miss.sightings:
            if names[sighting.step - 1] not in sighting.fits:
                yield f"step {sighting.step}: {sighting.failures[names[sighting.step - 1]]}"
        if episode.within_ms is not None and miss.last - miss.start > episode.within_ms:
            yield f"{format_duration(miss.last - miss.start - episode.within_ms)} too slow"
        is_strict = episode.ties == "strict" and episode.order == "listed"
        for one, other in pairwise(miss.sightings) if is_strict else ():
            if one.time == other.time:
                unit = "second" if one.time % 1000 == 0 else "millisecond"
                yield f"steps {one.step} and {other.step} in the same {unit}, under strict ties"
        for step in episode.unless:
            for sighting in self._between(step, miss.start + 1, miss.last - 1)[:1]:
                yield f"cancelled by {self._mention(sighting)}"
        if before := episode.not_preceded_by:
            nearby = self._between(before.step, miss.start - before.for_ms, miss.start)
            for sighting in _but_for(nearby, miss.start, names[0])[-1:]:
                yield f"preceded by {self._mention(sighting)}"
        if after := episode.not_followed_by:
            nearby = self._between(after.step, miss.last, deadline := miss.last + after.for_ms)
            nearby = [own for own in nearby if not own.is_passed_over]
            if following := _but_for(nearby, miss.last, names[-1]):
                yield f"cancelled by {self._mention(following[0])}"
            elif deadline > self._end_of_input:
                yield f"pending: its deadline, {self._clock(deadline)}, is after the last event"

    def _mention(self, sighting: Sighting) -> str:
        return f"{str(sighting.alarm)!r} at {self._clock(sighting.time)}"

    def _crowded_out(self, miss: Match) -> str:
        if self._episode.frequency == "distinct":
            return "passed over by the earliest-first choice, so the count is a lower bound"
        index = bisect_left(self.occurrences, miss.start, key=attrgetter("end"))
        is_counted = index < len(self.occurrences)
        return f"overlaps occurrence {index + 1}" if is_counted else "overlaps one that is pending"

    def _gap(self, miss: Match, gap: int) -> str:
        alarm = self._episode.sequence[gap]
        within_ms = FOREVER if self._episode.within_ms is None else self._episode.within_ms
        step = f"step {gap + 1}, {str(alarm)!r},"
        nearby = self._between(alarm, miss.last - within_ms, miss.start + within_ms)
        is_ordered = self._episode.order == "listed"
        after = miss.sightings[gap - 1].time if gap and is_ordered else -FOREVER
        before = miss.sightings[gap].time if gap < len(miss.sightings) and is_ordered else FOREVER
        for other in nearby:
            if other.match and other.match is not miss and after <= other.time <= before:
                number = other.match.number
                owner = f"occurrence {number}" if number else "another near miss"
                return f"{step} at {self._clock(other.time)} went to {owner}"
        for other in nearby:
            if other.match is None and not after <= other.time <= before:
                other.match, other.step = miss, gap + 1
                miss.sightings = sorted([*miss.sightings, other], key=_time)
                return f"{step} came out of order, at {self._clock(other.time)}"
        return f"{step} is missing"

    def _between(self, step: Step, first: int, last: int) -> list[Sighting]:
        """Return the first of a step's sightings in a period; a storm may hold millions."""
        sightings = self._by_token.get(token(step), [])
        start = bisect_left(sightings, first, key=_time)
        return sightings[start : min(bisect_right(sightings, last, key=_time), start + 1000)]


def _unclaimed(options: Sequence[deque[Sighting]]) -> list[Sighting]:
    """Choose a different free alarm for each step, if there are enough."""
    bits, matching = dict[Sighting, int](), Matching()
    for queue in options:
        while queue[0].match and len(queue) > 1:
            queue.popleft()
        some = islice((s for s in queue if not s.match), len(options))
        if not matching.add(sum(bits.setdefault(s, 1 << len(bits)) for s in some)):
            return []
    steps = {s: matching.owners[bit] for s, bit in bits.items() if bit in matching.owners}
    return sorted(steps, key=steps.__getitem__)


def _but_for(sightings: list[Sighting], time: int, step: str) -> list[Sighting]:
    """An absence passes over the events that fit its step, at that step's own instant."""
    return [s for s in sightings if s.time != time or step not in s.fits]


def _timeline(sightings: Iterable[Sighting]) -> Timeline:
    times = np.array([sighting.time for sighting in sightings], np.int64)
    return Timeline(np.zeros_like(times), times)
