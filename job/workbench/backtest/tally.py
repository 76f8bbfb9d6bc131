"""A backtest's occurrences: how many each rule has at each location and, if wanted, all of them."""

import json
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Numbers, offsets_of, order_by
from oncewatch.operators.counting.frequencies import FrequencyUpdates
from oncewatch.operators.records import spelled
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import numbered, strings

_MAX_PARTS = 200


class Tally:
    """Rules are given by their state ids. If it `keeps` them, `updates` has all occurrences."""

    def __init__(self, keeps: bool) -> None:
        self._keeps = keeps
        self.updates: list[FrequencyUpdates] = []
        self.totals = Counter[str]()
        self.inexact: set[str] = set()
        self._parts = defaultdict[str, list[tuple[pa.Array, Numbers]]](list)
        """Keys of locations, which may come again, each with a count that it has reached."""

    def add(self, updates: FrequencyUpdates) -> None:
        self.updates += [updates] * self._keeps
        found, order = updates.found, order_by(updates.numbers)
        keys, counts = found.texts.take(found.lasts["key"][order]), found.counts[order]
        edges = offsets_of(np.bincount(updates.numbers, minlength=len(updates.rules))).tolist()
        for rule, start, stop in zip(updates.rules, edges, edges[1:], strict=False):
            self.totals[rule.state_id] += stop - start
            (parts := self._parts[rule.state_id]).append((keys[start:stop], counts[start:stop]))
            if len(parts) > _MAX_PARTS:
                parts[:] = [_highest(parts)]
        self.inexact |= {
            updates.rules[n].state_id for n in set(updates.numbers[~found.exact].tolist())
        }

    def busiest(self, rule: Rule, size: int) -> list[tuple[dict[str, str], int]]:
        """Return the locations that have the most occurrences, with their counts."""
        if not (parts := self._parts.get(rule.state_id)):
            return []
        keys, counts = _highest(parts)
        table = pa.table({"count": counts, "key": keys})
        best = pc.select_k_unstable(table, size, [("count", "descending"), ("key", "ascending")])
        pairs = zip(strings(keys.take(best)), counts[best.to_numpy()].tolist(), strict=True)
        return [(spelled(rule.by, json.loads(key)), count) for key, count in pairs]


def _highest(parts: list[tuple[pa.Array, Numbers]]) -> tuple[pa.Array, Numbers]:
    numbers, keys = numbered(pa.concat_arrays([keys for keys, _ in parts]))
    highest = np.zeros(len(keys), np.int64)
    np.maximum.at(highest, numbers, np.concatenate([counts for _, counts in parts]))
    return keys, highest
