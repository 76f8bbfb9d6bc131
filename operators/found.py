"""Occurrences as both ways of counting hand them on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes, owners, ranges
from oncewatch.operators.events import concatenate, digest
from oncewatch.operators.kinds import Kinds
from oncewatch.operators.location import Counted
from oncewatch.operators.rows import Rows
from oncewatch.operators.time.moments import LocationClock
from oncewatch.rules.model import Episode
from oncewatch.rules.selectors import token


class Found(NamedTuple):
    """Occurrences with the same number of steps.

    Each has the digest of its rule's state id, its last alarm, a row with the time of each step
    and one with their own times, its running count, and whether that is exact. It ends at the time
    of that alarm, which a deadline moves on.
    """

    rules: Numbers
    lasts: NDArray[Any]
    times: Numbers
    own_times: Numbers
    counts: Numbers
    exact: Marks

    @classmethod
    def of(cls, counted: Counted, alarms: Rows, kinds: Kinds, clock: LocationClock) -> "Found":
        """Take what was counted in one location's sorted alarms."""
        rule, size = counted.rule, len(counted.found)
        times, marks = np.array(counted.found), np.array(counted.marks)
        ends = times.max(axis=1)
        firsts, stops = alarms.data["time"].searchsorted([ends, ends + 1])
        steps = [last_steps(rule.episode)]
        lasts = last_alarms(alarms, kinds, firsts, stops, steps, np.zeros(size, np.int64))
        rules = np.full(size, digest(rule.state_id))
        return cls(rules, lasts, times, clock.own_times(times), marks[:, 0], marks[:, 1] > 0)

    def only(self, marks: Marks) -> "Found":
        return Found(*(column.compress(marks, axis=0) for column in self))

    @classmethod
    def join(cls, parts: Sequence["Found"]) -> "Found":
        rules, lasts, *others = zip(*parts, strict=True)
        return cls(np.concatenate(rules), concatenate(list(lasts)), *map(np.concatenate, others))


def last_steps(episode: Episode) -> frozenset[int]:
    """Return the digests of the steps that can come last."""
    steps = episode.sequence if episode.order == "any" else episode.sequence[-1:]
    return frozenset(digest(token(step)) for step in steps)


def last_alarms(
    alarms: Rows,
    kinds: Kinds,
    firsts: Numbers,
    stops: Numbers,
    steps: Sequence[frozenset[int]],
    rules: Numbers,
) -> NDArray[Any]:
    """Return an alarm for each instant, given as a span, with its rule as an index into `steps`.

    An occurrence lies where its last event does; among ties, in the first context.
    """
    data = alarms.data
    lasts, tied = data.take(firsts), np.flatnonzero(stops - firsts > 1)
    if not len(tied):
        return lasts
    sizes = (stops - firsts)[tied]
    rows, instants = ranges(firsts[tied], sizes), tied[owners(sizes)]
    is_mixed = np.isin(instants, instants[data["context"][rows] != lasts["context"][instants]])
    if is_mixed.any():
        rows, instants = rows[is_mixed], instants[is_mixed]
        pairs = zip(kinds.of(data.take(rows)).tolist(), rules[instants].tolist(), strict=True)
        is_step = np.array([not kinds.parts(kind).isdisjoint(steps[rule]) for kind, rule in pairs])
        contexts, instants = data["context"][rows[is_step]], instants[is_step]
        ranks = pc.rank(alarms.texts.take(contexts)).to_numpy()
        best = np.lexsort([ranks, instants])[changes(instants)]
        lasts["context"][instants[best]] = contexts[best]
    return lasts
