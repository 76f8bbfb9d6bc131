"""The occurrences of a storm, which are judged a few groups at a time."""

from collections import deque

import numpy as np

from oncewatch.operators.arrays import changes
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.incidents.grouped import GroupedOccurrences

GROUPS_AT_ONCE = 500


class Backlog:
    """A queue for the rules that have many groups in one batch. Other rules go past it."""

    def __init__(self) -> None:
        self._slices: deque[GroupedOccurrences] = deque()
        self.rules: set[str] = set()
        """The state ids that have had occurrences here since it was last empty."""

    def __bool__(self) -> bool:
        return bool(self._slices)

    @property
    def parts(self) -> list[Rows]:
        return [own.rows.take(np.arange(len(own.rows))) for own in self._slices]

    def add(self, grouped: GroupedOccurrences) -> GroupedOccurrences:
        """Queue the occurrences of such rules, and return the others."""
        sizes = np.bincount(grouped.rules[changes(grouped.groups, grouped.rules)])
        for state_id, size in zip(grouped.state_ids, sizes.tolist(), strict=True):
            self.rules |= {state_id} if size > GROUPS_AT_ONCE else set()
        waits = np.array([state_id in self.rules for state_id in grouped.state_ids])[grouped.rules]
        if not waits.any():
            return grouped
        rows = np.flatnonzero(waits)
        firsts = np.flatnonzero(changes(grouped.groups[rows]))[GROUPS_AT_ONCE::GROUPS_AT_ONCE]
        self._slices.extend(map(grouped.take, np.split(rows, firsts)))
        return grouped.take(np.flatnonzero(~waits))

    def take(self) -> GroupedOccurrences:
        grouped = self._slices.popleft()
        self.rules = self.rules if self._slices else set()
        return grouped
