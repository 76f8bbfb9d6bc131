"""The alarms that are mined, and counting many episodes in them with the job's own counter."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of, pieces
from oncewatch.operators.batches.events import digest
from oncewatch.operators.counting.batch_counter import ROUTED_AT_ONCE, count_history
from oncewatch.operators.counting.series_counter import SeriesCounter
from oncewatch.operators.episodes.flat_occmaps import FlatOccMaps
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Episode, Rule
from oncewatch.rules.selectors import token


class Found(NamedTuple):
    """Occurrences: each one's index into some episodes, its location, its start and its end."""

    episodes: Numbers
    locations: Numbers
    starts: Numbers
    ends: Numbers

    @classmethod
    def join(cls, parts: Sequence["Found"]) -> "Found":
        return cls(*map(np.concatenate, zip([np.empty(0, np.int64)] * 4, *parts, strict=True)))

    def take(self, rows: Numbers | Marks) -> "Found":
        return Found(*(column[rows] for column in self))


class History(NamedTuple):
    """Alarms, by their digests, in the order of their location and time.

    The locations are numbered from 0.
    """

    times: Numbers
    alarms: Numbers
    locations: Numbers

    def types(self, names: Sequence[str]) -> Numbers:
        """Return each alarm's index into `names`, which has them all."""
        digests = np.array([digest(token(name)) for name in names], np.int64)
        order = digests.argsort()
        types: Numbers = order[digests[order].searchsorted(self.alarms)]
        return types

    def occurrences(
        self, sequences: Sequence[Sequence[str]], within_ms: int
    ) -> Iterator[tuple[float, Found]]:
        """Yield how far the non-overlapped count has come, with its new occurrences."""
        rules = [Rule(str(n), Episode(own, within_ms)) for n, own in enumerate(sequences)]
        counter = SeriesCounter(rules)
        indexes = np.array([int(rule.name) for rule in counter.rules])
        by_digest = {digest(rule.state_id): number for number, rule in enumerate(rules)}
        edges, limit = edges_of(changes(self.locations)), ROUTED_AT_ONCE // counter.router.fan_out
        size = int(self.locations.max(initial=0)) + 1
        after, horizon = (np.full(size, time) for time in (-FOREVER, FOREVER))
        for first, stop in pieces(edges, limit) if rules else ():
            times, alarms, locations = (column[edges[first] : edges[stop]] for column in self)
            parts = []
            if len(times) > limit:
                for own in count_history(rules, times, alarms):
                    alike = by_digest[own.rules[0]], locations[0]
                    episodes, places = (np.full(len(own.rules), value) for value in alike)
                    parts.append(Found(episodes, places, own.times[:, 0], own.times[:, -1]))
            else:
                routed = counter.router.route(times, alarms, locations, after, horizon)
                outcome = counter.count(routed, FlatOccMaps.empty(len(routed.rules)), None)
                for series, steps in outcome.found:
                    episodes, places = indexes[routed.rules[series]], routed.locations[series]
                    parts.append(Found(episodes, places, steps[:, 0], steps[:, -1]))
            yield edges[stop] / edges[-1], Found.join(parts)
