"""The occurrences of a storm, which are judged a few groups at a time."""

from collections import deque

import numpy as np

from oncewatch.operators.arrays import changes
from oncewatch.operators.incidents.batch import Windows
from oncewatch.operators.rows import Rows

GROUPS_AT_ONCE = 500


class Backlog:
    """A rule's occurrences keep their order. Those of a rule that has few go past the others."""

    def __init__(self) -> None:
        self._slices: deque[Windows] = deque()
        self.rules: set[str] = set()
        """The state ids that have had occurrences here since it was last empty."""

    def __bool__(self) -> bool:
        return bool(self._slices)

    @property
    def parts(self) -> list[Rows]:
        return [own.rows.take(np.arange(len(own.rows))) for own in self._slices]

    def add(self, windows: Windows) -> Windows:
        """Returns the occurrences that need not wait."""
        sizes = np.bincount(windows.rules[changes(windows.groups, windows.rules)])
        for state_id, size in zip(windows.state_ids, sizes.tolist(), strict=True):
            self.rules |= {state_id} if size > GROUPS_AT_ONCE else set()
        waits = np.array([state_id in self.rules for state_id in windows.state_ids])[windows.rules]
        if not waits.any():
            return windows
        rows = np.flatnonzero(waits)
        firsts = np.flatnonzero(changes(windows.groups[rows]))[GROUPS_AT_ONCE::GROUPS_AT_ONCE]
        self._slices.extend(map(windows.take, np.split(rows, firsts)))
        return windows.take(np.flatnonzero(~waits))

    def take(self) -> Windows:
        windows = self._slices.popleft()
        self.rules = self.rules if self._slices else set()
        return windows
