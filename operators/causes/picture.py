"""What a root cause stands for: in words for its alert, and as a small graph for people to see."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from typing import TypedDict

from oncewatch.operators.causes.incident import OpenIncident
from oncewatch.operators.causes.reachability import Reachability
from oncewatch.operators.records import iso
from oncewatch.rules.network.topology import Topology

_BRANCHES = (8, 3, 2)
"""How many of a node's branches are shown, by its distance from the cause. The rest are merged."""
_WAY_SHOWN = 3


class Picture(TypedDict):
    """A tree from a core, through the cause, to its symptoms."""

    boxes: list[tuple[str, str]]
    """Each one's label, and its state: `up`, `cause`, `down` or `cut off`."""
    links: list[tuple[int, int, int]]
    """From a box, to a box, and how many symptoms there are at or behind that."""


def describe_symptoms(symptoms: Collection[OpenIncident]) -> dict[str, str]:
    """Return the annotations of a cause's alert."""
    if not symptoms:
        return {}
    by_rule = Counter(own.record["rule"] for own in symptoms)
    counts = ", ".join(f"{n} {rule}" for rule, n in sorted(by_rule.items(), key=_most_first))
    first = min(symptoms, key=attrgetter("opened", "id"))
    return {
        "symptoms": f"{len(symptoms)}: {counts}",
        "first_symptom": f"{first.name}, {iso(first.opened)}",
    }


def _most_first(pair: tuple[str, int]) -> tuple[int, str]:
    return -pair[1], pair[0]


class Painter:
    """Draws the part of a topology that lies behind a cause, in a few dozen boxes at any size."""

    def __init__(self, topology: Topology | None) -> None:
        self._topology = topology

    @cached_property
    def _reachability(self) -> Reachability:
        assert self._topology is not None
        return Reachability(self._topology)

    def draw(
        self, cause: tuple[str, str], down: Iterable[str], symptoms: Sequence[tuple[str, str]]
    ) -> Picture:
        """Draw a cause and its symptoms, each given by its rule and its node or empty text.

        `down` are the nodes of the symptoms' other root causes.
        """
        picture: Picture = {"boxes": [(cause[1] or cause[0], "cause")], "links": []}
        numbers = self._topology.numbers if self._topology else {}
        before: dict[int, int] = {}
        if (start := numbers.get(cause[1])) is not None:
            nodes = [start, *(numbers[name] for name in down if name in numbers)]
            self._reachability.update(dict.fromkeys(nodes, True))
            before = self._reachability.behind(start)
            failed = Counter(
                node for _, name in symptoms if (node := numbers.get(name, -1)) in before
            )
            self._draw_way(picture, start, len(symptoms))
            self._draw_tree(picture, start, before, failed)
            self._reachability.update(dict.fromkeys(nodes, False))
        others = Counter(rule for rule, name in symptoms if numbers.get(name) not in before)
        for rule, size in sorted(others.items(), key=_most_first)[: _BRANCHES[0]]:
            _add(picture, 0, f"{rule}: {size:,}", "down", size)
        return picture

    def _draw_way(self, picture: Picture, cause: int, size: int) -> None:
        assert self._topology is not None
        if cause not in self._reachability.cut_off:
            way = [self._topology.names[n] for n in self._reachability.way_from_core(cause)[:-1]]
            if len(way) > _WAY_SHOWN:
                way[1:-1] = [f"{len(way) - 2:,} more nodes"]
            after = 0
            for label in reversed(way):
                picture["links"].append((len(picture["boxes"]), after, size))
                after = len(picture["boxes"])
                picture["boxes"].append((label, "up"))

    def _draw_tree(
        self, picture: Picture, cause: int, before: Mapping[int, int], failed: Counter[int]
    ) -> None:
        assert self._topology is not None
        names, sizes, branches = self._topology.names, failed.copy(), defaultdict(list)
        for node in reversed(list(before)):
            if sizes[node]:
                sizes[before[node]] += sizes[node]
                branches[before[node]].append(node)
        queue = [(cause, 0, 0)]
        for node, box, depth in queue:
            own = sorted(branches[node], key=lambda other: (-sizes[other], names[other]))
            limit = _BRANCHES[depth] if depth < len(_BRANCHES) else 0
            shown = own if len(own) <= limit else own[: limit - 1] if limit else []
            # Many branches that are alike say more as one box.
            shown = [n for n in shown if len(own) <= limit or sizes[n] > 1] if depth else shown
            for other in shown:
                state = "down" if failed[other] else "cut off"
                queue.append(
                    (other, _add(picture, box, names[other], state, sizes[other]), depth + 1)
                )
            if merged := own[len(shown) :]:
                size, more = sum(sizes[other] for other in merged), " more" * bool(shown)
                label = f"{len(merged):,}{more} node{'s' * (len(merged) > 1)}"
                _add(
                    picture,
                    box,
                    label + f", {size:,} symptoms" * (size > len(merged)),
                    "down",
                    size,
                )


def _add(picture: Picture, before: int, label: str, state: str, size: int) -> int:
    picture["links"].append((before, box := len(picture["boxes"]), size))
    picture["boxes"].append((label, state))
    return box
