"""ONCE: the non-overlapped count, in which an occurrence starts after the last one has ended.

This is the paper's Algorithm 2 (ListUpdate) with its Algorithm 3 (Validate&Eliminate); `occmap.py`
names the paper.
"""

from collections import Counter
from collections.abc import Sequence

from oncewatch.operators.episodes.bipartite import Matching
from oncewatch.operators.episodes.matcher import Matcher
from oncewatch.operators.episodes.occmap import OccMap, Times
from oncewatch.rules.model import Episode

# (source, target, width): the chain of `source` steps grows by `width` events of this instant.
_Move = tuple[int, int, int]
_Plan = tuple[tuple[_Move, ...], bool]


class Once(Matcher[_Plan]):
    """The matcher of ONCE. It counts an occurrence as soon as one ends, and starts afresh.

    Validate&Eliminate goes up from the last layer and takes the latest entry for each step. So a
    layer here holds only the chain of times that leads to its latest entry, and k steps need at
    most k(k-1)/2 times in any storm.
    """

    def __init__(self, episode: Episode) -> None:
        super().__init__(episode)
        self.restarts = episode.not_followed_by is None
        """Otherwise all that end are found, since it is not yet known which are cancelled."""

    def _feed(
        self, occmap: OccMap, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[OccMap, list[Times], int | None]:
        length, within_ms = len(self.steps), self.within_ms
        empty: list[Times | None] = [(), *[None] * (length - 1)]
        chains = empty.copy()
        for layer in occmap:
            chains[len(layer)] = tuple(layer)
        found: list[Times] = []
        for time, (moves, cancels) in self._instants(times, symbols):
            for source, target, width in moves:
                chain = chains[source]
                if chain is None:
                    continue
                chain += (time,) * width
                if target < length:
                    chains[target] = chain  # ListUpdate
                elif time - chain[0] <= within_ms:  # Validate&Eliminate
                    found.append(chain)
                    if self.restarts:
                        chains = empty.copy()
                        break
            if cancels:
                chains = [None if chain and chain[0] < time else chain for chain in chains]
        oldest = times[-1] - within_ms
        return OccMap([chain for chain in chains if chain and chain[0] >= oldest]), found, None

    def _plan(self, symbols: tuple[int, ...]) -> _Plan:
        # The longest chains go first, so that each move reads a chain from before this instant.
        moves, length = [], len(self.steps)
        masks = [self.mask(s) for s, n in Counter(symbols).items() for _ in range(min(n, length))]
        options = [sum((m >> step & 1) << n for n, m in enumerate(masks)) for step in range(length)]
        for target in range(length, 0, -1):
            matching, source = Matching(), target
            while source and matching.add(options[source - 1]):
                source -= 1
                if self.strict:
                    break
            if source < target:
                moves.append((source, target, target - source))
        return tuple(moves), self.cancels(symbols)
