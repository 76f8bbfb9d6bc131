"""How often each step of a sequence is followed by the next, and how soon.

An event that fits a step is followed if one that fits the next comes at its location within the
rule's `within`. Unlike in a count, one event may follow several.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Numbers, changes, edges_of, offsets_of, order_by
from oncewatch.operators.batches.events import digest
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import KeyColumns, Rule
from oncewatch.rules.network.keys import numbered
from oncewatch.rules.selectors import token

_NONE = np.empty(0, np.int64)


class _Pair(NamedTuple):
    """Two steps by their digests, and how long after the first the second may come."""

    first: int
    second: int
    shortest_ms: int
    longest_ms: int


@dataclass
class Followed:
    """How many events fit a step, and for each that the next step followed, after how long."""

    events: int = 0
    gaps: list[Numbers] = field(default_factory=list)
    waiting: list[tuple[pa.Array, Numbers]] = field(default_factory=list)
    """The locations and times of the events that a later slice may yet follow."""

    @classmethod
    def join(cls, parts: Sequence["Followed"]) -> "Followed":
        gaps = np.concatenate([_NONE, *(own for part in parts for own in part.gaps)])
        return cls(sum(part.events for part in parts), [gaps])


class StepCounter:
    """Is shown the alarms of a replay: a slice of time after another, each in whole locations."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._levels = defaultdict[KeyColumns, dict[_Pair, Followed]](dict)
        for rule in rules:
            self._levels[rule.key_columns] |= {pair: Followed() for pair in _pairs(rule)}
        self._start = self._end = -FOREVER

    def of(self, rule: Rule) -> list[Followed]:
        return [self._levels[rule.key_columns][pair] for pair in _pairs(rule)]

    def begin_slice(self, end: int) -> None:
        self._start, self._end = self._end, end
        for pair, own in (item for pairs in self._levels.values() for item in pairs.items()):
            if own.waiting:
                keys, times = zip(*own.waiting, strict=True)
                is_open = (joined := np.concatenate(times)) + pair.longest_ms >= self._start
                own.waiting = [(pa.concat_arrays(keys).filter(pa.array(is_open)), joined[is_open])]

    def observe(self, level: KeyColumns, alarms: Rows, matches: SelectorMatches) -> None:
        if not (pairs := self._levels[level]):
            return
        (locations, keys), times = _locations(alarms), alarms.data["time"].copy()
        ids, reach_ms = matches.ids(alarms.data), max(pair.longest_ms for pair in pairs)
        totals = dict(
            zip(*(own.tolist() for own in np.unique(ids, return_counts=True)), strict=True)
        )
        # Most events are far from all others, and from the ends of the slice.
        is_near = (np.diff(times) <= reach_ms) & (locations[1:] == locations[:-1])
        wanted = (times - reach_ms < self._start) | (times + reach_ms >= self._end)
        wanted[1:] |= is_near
        wanted[:-1] |= is_near
        rows = np.flatnonzero(wanted)
        ids, locations, times = ids[rows], locations[rows], times[rows]
        instants, fitting = changes(locations, times).cumsum(), _fitting(ids, matches)
        sizes = Counter[int]()
        for match_id, size in totals.items():
            sizes.update(dict.fromkeys(matches.fits(match_id), size))
        for pair, own in pairs.items():
            own.events += sizes[pair.first]
            firsts, seconds = (fitting.get(step, _NONE) for step in pair[:2])
            if own.waiting and len(own.waiting[0][1]) and len(seconds):
                earliest = seconds[changes(locations[seconds])]
                _follow_waiting(own, pair, keys.take(locations[earliest]), times[earliest])
            is_followed = np.zeros(len(firsts), bool)
            if len(seconds):
                after = instants[seconds].searchsorted(instants[firsts] + pair.shortest_ms)
                # An event does not follow itself.
                after += seconds.take(after, mode="clip") == firsts
                nexts = seconds.take(after, mode="clip")
                gaps = times[nexts] - times[firsts]
                is_followed = (after < len(seconds)) & (locations[nexts] == locations[firsts])
                own.gaps.append(gaps[is_followed & (gaps <= pair.longest_ms)])
            if self._end < FOREVER:
                left = firsts[~is_followed & (times[firsts] + pair.longest_ms >= self._end)]
                own.waiting = own.waiting or [(keys[:0], _NONE)]
                own.waiting += [(keys.take(locations[left]), times[left])] if len(left) else []


def _pairs(rule: Rule) -> list[_Pair]:
    episode = rule.episode
    steps = [digest(token(step)) for step in episode.sequence if episode.order == "listed"]
    longest_ms = FOREVER // 2 if episode.within_ms is None else episode.within_ms
    return [_Pair(*own, int(episode.ties == "strict"), longest_ms) for own in pairwise(steps)]


def _locations(alarms: Rows) -> tuple[Numbers, pa.Array]:
    """Like `Rows.numbered`, for alarms that are in the order of their locations."""
    edges = edges_of(changes(indexes := alarms.data["key"].copy()))
    numbers, keys = numbered(alarms.texts.take(indexes[edges[:-1]]))
    return numbers.repeat(np.diff(edges)), keys


def _fitting(ids: Numbers, matches: SelectorMatches) -> dict[int, Numbers]:
    """Return the events that fit each name or selector, in order."""
    known, numbers = np.unique(ids, return_inverse=True)
    order, edges = order_by(numbers), offsets_of(np.bincount(numbers)).tolist()
    parts = defaultdict[int, list[Numbers]](list)
    for match_id, start, stop in zip(known.tolist(), edges, edges[1:], strict=False):
        for step in matches.fits(match_id):
            parts[step].append(order[start:stop])
    return {
        step: np.sort(np.concatenate(own)) if own[1:] else own[0] for step, own in parts.items()
    }


def _follow_waiting(own: Followed, pair: _Pair, keys: pa.Array, times: Numbers) -> None:
    """Settle the events of earlier slices, given when the next step first comes at some keys."""
    waiting, since = own.waiting[0]
    found = pc.index_in(waiting, keys).fill_null(-1).to_numpy()
    gaps = (times[found] - since)[found >= 0]
    own.gaps.append(gaps[gaps <= pair.longest_ms])
    own.waiting[0] = waiting.filter(pa.array(found < 0)), since[found < 0]
