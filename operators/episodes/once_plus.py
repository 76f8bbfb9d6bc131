"""ONCE+: the distinct count, in which occurrences may overlap but share no event.

This is the paper's Algorithm 2 (ListUpdate) with its Algorithm 4 (Validate&Eliminate+); `occmap.py`
names the paper.
"""

from collections import Counter, deque
from collections.abc import Sequence

from oncewatch.operators.episodes.matcher import Matcher
from oncewatch.operators.episodes.occmap import OccMap, Times
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Episode

# An entry is an index into a list of the events' times, shared by the layers of a repeated alarm.
# Using the event sets its time to _USED, and each layer then drops it as too old.
_Queues = list[deque[int]]
_USED = -FOREVER * 2

# The commonest instant only adds one event to one layer, and its plan is that layer. The others
# have: for each event, the layers it enters; whether one can end an occurrence; whether one
# cancels; whether a repeated alarm comes twice.
_Plan = int | tuple[tuple[tuple[int, ...], ...], bool, bool, bool]


class OncePlus(Matcher[_Plan]):
    """The matcher of ONCE+. It makes each occurrence of the earliest unused event for each step.

    The head of a layer only moves forward, so each entry is added and dropped once.
    """

    def __init__(self, episode: Episode) -> None:
        super().__init__(episode)
        self._gap = 1 if self.strict else 0
        repeats = len(set(self.steps)) < len(self.steps)
        self._may_share = not self.strict and (repeats or self.shares_events)

    def _feed(
        self, occmap: OccMap, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[OccMap, list[Times], int | None]:
        queues, stamps = self._unpack(occmap)
        first, last, within_ms = queues[0], queues[-1], self.within_ms
        inexact_from = times[0] if self.never_exact else None
        found: list[Times] = []
        for time, plan in self._instants(times, symbols):
            if isinstance(plan, int):  # ListUpdate
                queues[plan].append(len(stamps))
                stamps.append(time)
                continue
            events, ends, cancels, doubles = plan
            for steps in events:
                for step in steps:
                    queues[step].append(len(stamps))
                stamps.append(time)
            if doubles and inexact_from is None:
                inexact_from = time
            if ends:
                while all(queues) and (chain := self._take(queues, stamps, time - within_ms)):
                    found.append(chain)
                last.clear()
            if cancels:
                while first and stamps[first[0]] < time:
                    first.popleft()
        return self._pack(queues, stamps, times[-1] - within_ms), found, inexact_from

    def _take(self, queues: _Queues, stamps: list[int], bound: int) -> Times | None:
        """Validate&Eliminate+: use up the earliest chain from `bound` on. What it passes goes."""
        chain: list[int] = []
        gap, may_share = self._gap, self._may_share
        for queue in queues:
            while queue:
                entry = queue[0]
                if stamps[entry] >= bound and not (may_share and entry in chain):
                    break
                queue.popleft()
            else:
                return None
            if may_share:
                chain.append(entry)
            bound = stamps[entry] + gap
        occurrence = []
        for queue in queues:
            entry = queue.popleft()
            occurrence.append(stamps[entry])
            stamps[entry] = _USED
        return tuple(occurrence)

    def _pack(self, queues: _Queues, stamps: list[int], bound: int) -> OccMap:
        """Keep the entries that can still matter, each in the first layer of its alarm."""
        occmap = OccMap()
        for step, queue in enumerate(queues[:-1]):
            usable = [stamps[entry] for entry in queue if stamps[entry] >= bound]
            if not usable:
                break
            bound = usable[0] + self._gap
            occmap.append(tuple(usable) if self.steps.index(self.steps[step]) == step else ())
        return occmap

    def _unpack(self, occmap: OccMap) -> tuple[_Queues, list[int]]:
        queues: _Queues = [deque() for _ in self.steps]
        stamps: list[int] = []
        for step, layer in enumerate(occmap):
            own = range(len(stamps), len(stamps) + len(layer))
            queues[step].extend(own or queues[self.steps.index(self.steps[step])])
            stamps += layer
        return queues, stamps

    def _plan(self, symbols: tuple[int, ...]) -> _Plan:
        masks = {symbol: self.mask(symbol) for symbol in set(symbols)}
        steps = {
            s: tuple(n for n in range(len(self.steps)) if m >> n & 1) for s, m in masks.items()
        }
        # Symbols are numbered as they first come, so their order must not decide anything.
        events = sorted((steps[symbol] for symbol in symbols), key=lambda own: (len(own), own))
        ends, cancels = max(masks.values()) >> len(self.steps) - 1 > 0, self.cancels(symbols)
        if len(events) == len(events[0]) == 1 and not (ends or cancels):
            return events[0][0]
        doubles = any(len(steps) > 1 and count > 1 for steps, count in Counter(events).items())
        return tuple(filter(None, events)), ends, cancels, doubles


class SharingOncePlus(OncePlus):
    """ONCE+ for steps that differ and may yet fit one event. See `OccMap.of_events`."""

    def _pack(self, queues: _Queues, stamps: list[int], bound: int) -> OccMap:
        masks = Counter[int]()
        for step, queue in enumerate(queues[:-1]):
            if not (usable := [entry for entry in queue if stamps[entry] >= bound]):
                break
            bound = stamps[usable[0]] + self._gap
            masks.update(dict.fromkeys(usable, 1 << step))
        return OccMap.of_events([(stamps[entry], masks[entry]) for entry in sorted(masks)])

    def _unpack(self, occmap: OccMap) -> tuple[_Queues, list[int]]:
        events = occmap.events()
        queues = [
            deque(entry for entry, (_, mask) in enumerate(events) if mask >> step & 1)
            for step in range(len(self.steps))
        ]
        return queues, [time for time, _ in events]
