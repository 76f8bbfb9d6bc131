"""Which nodes of the topology are cut off, kept up to date as nodes go down and come back."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from heapq import heapify, heappop, heappush

from oncewatch.rules.network.topology import Topology

_NONE = frozenset[int]()


class Reachability:
    """The nodes that are down, and those that they cut off. An update costs what it changes.

    Each node that is reached has a rank, and a link from a node of lower rank that is reached and
    not down. So it is lost only with its last such link, and only then is another way looked for.
    """

    def __init__(self, topology: Topology) -> None:
        self._topology, self._depths = topology, topology.depths
        self._ranks: dict[int, int] = {}
        """Those that differ from their nodes' depths."""
        self.down: set[int] = set()
        self.cut_off: dict[int, frozenset[int]] = {}
        """For each such node, those that are down and not cut off, and lead to it past no other."""

    def update(self, states: Mapping[int, bool]) -> set[int]:
        """Note for some nodes whether they are down. Returns the nodes that this may bear on.

        Those are the ones that are or were cut off behind them, even if nothing has changed.
        """
        cut_off, downstream = self.cut_off, self._topology.downstream
        fallen = [node for node, is_down in states.items() if is_down and node not in self.down]
        self.down.difference_update(node for node, is_down in states.items() if not is_down)
        self.down.update(fallen)
        lost = self._lose(fallen)
        behind = (other for node in states if self._passes(node) for other in downstream(node))
        regained = self._regain([*lost, *(node for node in behind if node in cut_off)])

        changed = lost ^ regained
        reached = [node for node in (*states, *changed) if node not in cut_off]
        stack = [*(changed & lost), *(other for node in reached for other in downstream(node))]
        stale: set[int] = set()
        while stack:
            if (node := stack.pop()) in cut_off and node not in stale:
                stale.add(node)
                stack += downstream(node)
        (self._explain_parts if self._topology.is_two_way else self._explain_in_turn)(stale)
        return stale | changed

    def way_from_core(self, node: int) -> list[int]:
        """Return a path from a core to a node that is reached, with no other node down on it."""
        path = [node]
        while self._rank(node) > 0:
            path.append(node := min(self._supports(node), key=self._rank))
        return path[::-1]

    def behind(self, cause: int) -> dict[int, int]:
        """Return the nodes that one cuts off, the nearest first, each with the node before it."""
        before, queue = dict[int, int](), [cause]
        for node in queue:
            for other in self._topology.downstream(node):
                if other in self.cut_off and other not in before:
                    before[other] = node
                    queue.append(other)
        return before

    def _rank(self, node: int) -> int:
        return self._ranks.get(node, self._depths[node])

    def _passes(self, node: int) -> bool:
        return node not in self.down and node not in self.cut_off and self._depths[node] >= 0

    def _supports(self, node: int) -> Iterator[int]:
        rank = self._rank(node)
        return (
            n for n in self._topology.upstream(node) if self._passes(n) and self._rank(n) < rank
        )

    def _followers(self, node: int) -> Iterator[tuple[int, int]]:
        """Yield the rank and the number of each node that this one may have supported."""
        rank = self._rank(node)
        for other in self._topology.downstream(node):
            if (own := self._rank(other)) > rank and other not in self.cut_off:
                yield own, other

    def _lose(self, fallen: Sequence[int]) -> set[int]:
        """Mark as cut off, in the order of their ranks, the nodes that have no support left."""
        reached = (node for node in fallen if node not in self.cut_off and self._depths[node] >= 0)
        heap, lost = [pair for node in reached for pair in self._followers(node)], set[int]()
        heapify(heap)
        while heap:
            _, node = heappop(heap)
            if node not in lost and next(self._supports(node), None) is None:
                self.cut_off[node] = _NONE
                lost.add(node)
                for pair in self._followers(node):
                    heappush(heap, pair)
        return lost

    def _regain(self, candidates: list[int]) -> set[int]:
        """Reach those of them that have another way after all, and all behind those."""
        regained, topology = set[int](), self._topology
        for node in candidates:
            if node in self.cut_off and (
                ways := list(filter(self._passes, topology.upstream(node)))
            ):
                del self.cut_off[node]
                self._ranks[node] = min(map(self._rank, ways)) + 1
                regained.add(node)
                candidates += () if node in self.down else topology.downstream(node)
        return regained

    def _explain_parts(self, stale: set[int]) -> None:
        """With links that work both ways, all nodes of one connected part have the same causes."""
        left = set(stale)
        while left:
            part, causes = [left.pop()], set[int]()
            for node in part:
                for other in self._topology.upstream(node):
                    if other in left:
                        left.remove(other)
                        part.append(other)
                    elif other not in self.cut_off:
                        causes.add(other)
            self.cut_off.update(dict.fromkeys(part, frozenset(causes)))

    def _explain_in_turn(self, stale: set[int]) -> None:
        """With one-way links, a node has the causes of those before it. A loop takes turns."""
        cut_off, topology = self.cut_off, self._topology
        cut_off.update(dict.fromkeys(stale, _NONE))
        queue, queued = deque(sorted(stale, key=self._depths.__getitem__)), set(stale)
        while queue:
            queued.remove(node := queue.popleft())
            before = (n for n in topology.upstream(node) if n in cut_off or n in self.down)
            first, *others = (cut_off[n] if n in cut_off else frozenset([n]) for n in before)
            if (causes := first.union(*others) if others else first) != cut_off[node]:
                cut_off[node] = causes
                later = {n for n in topology.downstream(node) if n in cut_off and n not in queued}
                queue += later
                queued |= later
