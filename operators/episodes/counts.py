"""Which matcher counts an episode, and its running count."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from oncewatch.operators.episodes.any_order import AnyOrderOnce, AnyOrderOncePlus
from oncewatch.operators.episodes.matcher import Matcher
from oncewatch.operators.episodes.occmap import Times
from oncewatch.operators.episodes.once import Once
from oncewatch.operators.episodes.once_plus import OncePlus, SharingOncePlus
from oncewatch.rules.model import Episode


def matcher_for(episode: Episode) -> Matcher[Any]:
    """Return ONCE for a non-overlapped count and ONCE+ for a distinct one, in the form it needs."""
    if episode.frequency != "distinct":
        return AnyOrderOnce(episode) if episode.order == "any" else Once(episode)
    if episode.order == "any":
        return AnyOrderOncePlus(episode)
    return SharingOncePlus(episode) if episode.shares_events else OncePlus(episode)


@dataclass(slots=True)
class Tally:
    """The running count of one episode at one location."""

    count: int = 0
    exact: bool = True

    def add(self, found: Sequence[Times], inexact_from: int | None) -> list[tuple[int, bool]]:
        """Count new occurrences. Returns the count at each, and whether that is exact."""
        marks = [
            (count, self.exact and (inexact_from is None or times[-1] < inexact_from))
            for count, times in enumerate(found, self.count + 1)
        ]
        self.count += len(found)
        self.exact = self.exact and inexact_from is None
        return marks
