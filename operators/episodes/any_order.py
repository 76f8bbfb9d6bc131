"""Both counts for `order: any`, where the steps may come in any order."""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

from oncewatch.operators.episodes.bipartite import Matching
from oncewatch.operators.episodes.matcher import Matcher
from oncewatch.operators.episodes.occmap import OccMap, Times
from oncewatch.rules.model import Episode

# For each event of an instant, a bit for each step that it fits; and whether one cancels.
_Plan = tuple[tuple[int, ...], bool]


@lru_cache(maxsize=1 << 14)
def _choose(masks: tuple[int, ...], length: int) -> tuple[list[int], list[int]]:
    """Match events to steps, the preferred first. Returns those of use, and a full set if any."""
    matching, useful = Matching(), []
    for index, mask in enumerate(masks):
        if matching.add(mask):
            useful.append(index)
            if len(useful) == length:
                return useful, [matching.owners[1 << step] for step in range(length)]
    return useful, []


class _AnyOrder(Matcher[_Plan]):
    def __init__(self, episode: Episode) -> None:
        super().__init__(episode)
        self.shortest = len(self.steps)
        self._by_symbol = sorted(range(len(self.steps)), key=self.steps.__getitem__)

    def _plan(self, symbols: tuple[int, ...]) -> _Plan:
        return tuple(sorted(filter(None, map(self.mask, symbols)))), self.cancels(symbols)

    def _occurrence(self, times: list[int]) -> Times:
        """Steps that ask for the same get their times in rising order."""
        for step, (_, time) in zip(
            self._by_symbol, sorted(zip(self.steps, times, strict=True)), strict=True
        ):
            times[step] = time
        return tuple(times)


class AnyOrderOnce(_AnyOrder):
    """ONCE in any order. It keeps the latest events that can fill different steps."""

    def _feed(
        self, occmap: OccMap, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[OccMap, list[Times], int | None]:
        length, kept, found = len(self.steps), occmap.events()[::-1], []
        for time, (masks, cancels) in self._instants(times, symbols):
            oldest = time - self.within_ms
            # In a storm, more than so many alike at one instant cannot be of use.
            events = [
                (time, m) for n, m in enumerate(masks) if n < length or masks[n - length] != m
            ]
            events += [event for event in kept if event[0] >= oldest]
            useful, chosen = _choose(tuple(mask for _, mask in events), length)
            if chosen:
                found.append(self._occurrence([events[index][0] for index in chosen]))
                useful = []
            kept = [events[n] for n in useful if not cancels or events[n][0] == time]
        return OccMap.of_events(kept[::-1]), found, None


class AnyOrderOncePlus(_AnyOrder):
    """ONCE+ in any order. It uses up the earliest events that fill all steps."""

    def _feed(
        self, occmap: OccMap, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[OccMap, list[Times], int | None]:
        length, found = len(self.steps), []
        queues: defaultdict[int, deque[int]] = defaultdict(deque)
        for time, mask in occmap.events():
            queues[mask].append(time)
        for time, (masks, cancels) in self._instants(times, symbols):
            for mask in masks:
                queues[mask].append(time)
            _drop_before(queues, time - self.within_ms)
            while masks:
                events = sorted((t, m) for m, q in queues.items() for t in islice(q, m.bit_count()))
                if not (chosen := _choose(tuple(mask for _, mask in events), length)[1]):
                    break
                found.append(self._occurrence([events[index][0] for index in chosen]))
                for index in chosen:
                    queues[events[index][1]].popleft()
            if cancels:
                _drop_before(queues, time)
        left = sorted((time, mask) for mask, queue in queues.items() for time in queue)
        return OccMap.of_events(left), found, times[0] if self.never_exact else None


def _drop_before(queues: dict[int, deque[int]], time: int) -> None:
    for queue in queues.values():
        while queue and queue[0] < time:
            queue.popleft()
