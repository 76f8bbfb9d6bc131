"""Occurrences as both ways of counting hand them on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes, owners, ranges
from oncewatch.operators.events import concatenate, digest
from oncewatch.operators.location import Counted
from oncewatch.operators.rows import Rows
from oncewatch.rules.model import token


class Found(NamedTuple):
    """Occurrences with the same number of steps.

    Each has the digest of its rule's state id, its last alarm, a row with the time of each step,
    its running count, and whether that is exact.
    """

    rules: Numbers
    lasts: NDArray[Any]
    times: Numbers
    counts: Numbers
    exact: Marks

    @classmethod
    def of(cls, counted: Counted, alarms: Rows) -> "Found":
        """Take what was counted in one location's sorted alarms."""
        rule, size = counted.rule, len(counted.found)
        times, marks = np.array(counted.found), np.array(counted.marks)
        firsts, stops = alarms.data["time"].searchsorted([times[:, -1], times[:, -1] + 1])
        last_step = digest(token(rule.episode.sequence[-1]))
        lasts = last_alarms(alarms, firsts, stops, np.full(size, last_step))
        return cls(np.full(size, digest(rule.state_id)), lasts, times, marks[:, 0], marks[:, 1] > 0)

    @classmethod
    def join(cls, parts: Sequence["Found"]) -> "Found":
        rules, lasts, *others = zip(*parts, strict=True)
        return cls(np.concatenate(rules), concatenate(list(lasts)), *map(np.concatenate, others))


def last_alarms(alarms: Rows, firsts: Numbers, stops: Numbers, steps: Numbers) -> NDArray[Any]:
    """Return an alarm for each instant, given as a span, at which the alarm in `steps` came.

    An occurrence lies where its last event does; among ties, in the first context.
    """
    data = alarms.data
    lasts, tied = data.take(firsts), np.flatnonzero(stops - firsts > 1)
    if len(tied):
        sizes = (stops - firsts)[tied]
        rows, instants = ranges(firsts[tied], sizes), tied[owners(sizes)]
        is_step = data["alarm"][rows] == steps[instants]
        contexts, instants = data["context"][rows[is_step]], instants[is_step]
        if (contexts != lasts["context"][instants]).any():
            ranks = pc.rank(alarms.texts.take(contexts)).to_numpy()
            best = np.lexsort([ranks, instants])[changes(instants)]
            lasts["context"][instants[best]] = contexts[best]
    return lasts
