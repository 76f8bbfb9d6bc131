"""Frequency updates and stops as lines of JSON, written many at a time."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Marks, Numbers, binaries
from oncewatch.operators.counting.occurrences import Occurrences
from oncewatch.operators.records import spelled, to_json
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import buffers, strings

_LINES_PER_BLOCK = 2000
_TIME_BYTES = len("2014-05-01T00:00:00.000")
_TIME_SEPARATOR = np.frombuffer(b'Z", "', np.uint8)


def _lines_of(blocks: list[str]) -> list[str]:
    return [line for block in blocks for line in block.split("\n")]


@dataclass
class FrequencyUpdates:
    """Occurrences for the `frequencies` stream, whose `numbers` are indexes into `rules`."""

    found: Occurrences
    rules: Sequence[Rule]
    numbers: Numbers

    @property
    def by_rule(self) -> dict[str, int]:
        sizes = np.bincount(self.numbers, minlength=len(self.rules)).tolist()
        return {rule.name: size for rule, size in zip(self.rules, sizes, strict=True)}

    @property
    def lines(self) -> list[str]:
        return _lines_of(self.blocks)

    @property
    def blocks(self) -> list[str]:
        """Their lines of JSON, which are written only when they are asked for."""
        found, rules, numbers = self.found, self.rules, self.numbers
        keys = found.texts.take(found.lasts["key"])
        heads = pa.array([f'{{"rule": {to_json(rule.name)}, "location": ' for rule in rules])
        start, end, listed = _times(found.own_times)
        if any(rule.episode.order == "any" for rule in rules):
            start = next(_times(found.own_times.min(axis=1, keepdims=True)))
        if ((ends := found.lasts["time"] + found.lasts["shift"]) != found.own_times[:, -1]).any():
            end = next(_times(ends[:, None]))
        lines = pc.binary_join_element_wise(
            *(heads.take(numbers), _locations(rules, numbers, keys)),
            *(', "count": ', pa.array(found.counts).cast(pa.string())),
            *(', "exact": ', pa.array(found.exact).cast(pa.string())),
            *(', "start": "', start, 'Z", "end": "', end, 'Z", "times": ["', listed, 'Z"]'),
            pa.array([_tail(rule) for rule in rules]).take(numbers),
            "",
        )
        return list(_blocks(self._with_groups(lines, keys)))

    def _with_groups(self, lines: pa.Array, keys: pa.Array) -> pa.Array:
        """Add a count's group where the location does not show it, and the record may give it."""
        are_wider = np.array(list(map(_has_own_groups, self.rules)))[self.numbers]
        if not len(rows := np.flatnonzero(are_wider)):
            return lines
        contexts = self.found.texts.take(self.found.lasts["context"][rows])
        columns = [rule.incident.per if rule.incident else () for rule in self.rules]
        pers = map(columns.__getitem__, self.numbers[rows].tolist())
        ends = pa.array(map(_group_field, pers, strings(keys.take(rows)), strings(contexts)))
        opened = pc.binary_replace_slice(lines.take(rows), -2, 1 << 30, "")
        closed = pc.binary_join_element_wise(opened, ends, "}\n", "")
        return pc.replace_with_mask(lines, pa.array(are_wider), closed)


def _has_own_groups(rule: Rule) -> bool:
    own = rule.incident
    return bool(own and not own.share and not set(own.key_columns) <= set(rule.key_columns))


@lru_cache(maxsize=1 << 16)
def _group_field(per: tuple[str, ...], key: str, context: str) -> str:
    try:
        return f', "group": {to_json(spelled(per, json.loads(key) | json.loads(context)))}'
    except KeyError:
        return ""


@dataclass
class Stops:
    """Blocks of lines for the `stops` stream: one for each instant that ended some occurrences."""

    blocks: list[str]

    @property
    def lines(self) -> list[str]:
        return _lines_of(self.blocks)

    @classmethod
    def of(cls, rule: Rule, keys: pa.Array, times: Numbers, are_inclusive: Marks) -> "Stops":
        tails = pa.array([f'Z"{_tail(rule)}', f'Z", "inclusive": true{_tail(rule)}'])
        lines = pc.binary_join_element_wise(
            f'{{"rule": {to_json(rule.name)}, "location": ',
            _locations([rule], np.zeros(len(keys), np.int64), keys),
            *(
                ', "time": "',
                next(_times(times[:, None])),
                tails.take(are_inclusive.astype(np.int8)),
                "",
            ),
        )
        return cls(list(_blocks(lines)))


def _tail(rule: Rule) -> str:
    return f', "rule_version": "{rule.version}"}}\n'


def _blocks(lines: pa.Array) -> Iterator[str]:
    for start in range(0, len(lines), _LINES_PER_BLOCK):
        _, data = buffers(lines[start : start + _LINES_PER_BLOCK])
        yield str(data[:-1].data, "utf-8")


def _times(times: Numbers) -> Iterator[pa.Array]:
    """Yield the first times, the last times and all of them, without their outer `Z` and quotes."""
    _, data = buffers(pa.array(times.ravel(), pa.timestamp("ms")).cast(pa.string()))
    table = np.empty((*times.shape, _TIME_BYTES + len(_TIME_SEPARATOR)), np.uint8)
    table[..., :_TIME_BYTES] = data.reshape(*times.shape, _TIME_BYTES)
    table[..., len("2014-05-01")], table[..., _TIME_BYTES:] = ord("T"), _TIME_SEPARATOR
    for part in (table[:, 0], table[:, -1], table.reshape(len(times), -1)):
        text = np.ascontiguousarray(part[:, : -len(_TIME_SEPARATOR)])
        yield binaries(np.arange(len(times) + 1) * text.shape[1], text, pa.string())


def _locations(rules: Sequence[Rule], numbers: Numbers, keys: pa.Array) -> pa.Array:
    """Most keys already read as their rules spell a location."""
    differs = np.array([rule.by != rule.key_columns for rule in rules])[numbers]
    if ord("\\") in buffers(keys)[1]:
        differs |= pc.match_substring(keys, "\\").to_numpy(zero_copy_only=False)
    if not differs.any():
        return keys
    columns = (rules[number].by for number in numbers[differs].tolist())
    texts = map(_spelled, columns, strings(keys.filter(pa.array(differs))))
    return pc.replace_with_mask(keys, pa.array(differs), pa.array(texts, pa.string()))


@lru_cache(maxsize=1 << 16)
def _spelled(columns: tuple[str, ...], key: str) -> str:
    return to_json(spelled(columns, json.loads(key)))
