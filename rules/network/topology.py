"""The topology: which nodes are linked, and from which the network is reached."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Topology:
    """A graph whose nodes are numbered as in `names`.

    `links` has a row of two nodes for each: upstream and downstream, unless it `is_two_way`.
    Without `cores`, they are the nodes that have nothing upstream.
    """

    def __init__(
        self, names: Sequence[str], links: NDArray[Any], is_two_way: bool, cores: Sequence[int] = ()
    ) -> None:
        self.names, self.links, self.is_two_way = names, links, is_two_way
        self.warnings: Sequence[str] = ()
        has_upstream = np.bincount(links[:, 1], minlength=len(names)) > 0
        self.cores: Sequence[int] = cores or np.flatnonzero(~has_upstream).tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        """What is worked out from the links is larger than they are, so it does not travel."""
        return Topology, (self.names, self.links, self.is_two_way, self.cores)

    @cached_property
    def numbers(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self.names)), strict=True))

    def downstream(self, node: int) -> list[int]:
        """Return the nodes that a link leads to from this one."""
        offsets, nodes = self._downstream
        return nodes[offsets[node] : offsets[node + 1]]

    def upstream(self, node: int) -> list[int]:
        offsets, nodes = self._upstream
        return nodes[offsets[node] : offsets[node + 1]]

    @cached_property
    def depths(self) -> list[int]:
        """Each node's number of links from the nearest core, or -1 if none can ever reach it."""
        depths, queue = [-1] * len(self.names), list(self.cores)
        for core in queue:
            depths[core] = 0
        for node in queue:
            for other in self.downstream(node):
                if depths[other] < 0:
                    depths[other] = depths[node] + 1
                    queue.append(other)
        return depths

    @property
    def unreached(self) -> list[str]:
        """The nodes that no core can ever reach."""
        return [name for name, depth in zip(self.names, self.depths, strict=True) if depth < 0]

    @cached_property
    def _downstream(self) -> tuple[list[int], list[int]]:
        return self._by_first(self.links)

    @cached_property
    def _upstream(self) -> tuple[list[int], list[int]]:
        return self._downstream if self.is_two_way else self._by_first(self.links[:, ::-1])

    def _by_first(self, links: NDArray[Any]) -> tuple[list[int], list[int]]:
        links = np.concatenate([links, links[:, ::-1]]) if self.is_two_way else links
        sizes = np.bincount(links[:, 0], minlength=len(self.names))
        return [0, *sizes.cumsum().tolist()], links[links[:, 0].argsort(kind="stable"), 1].tolist()


def unknown_nodes_warning(number: int) -> str:
    return f"the topology lacks {number:,} of the incidents' nodes, which are never cut off"
