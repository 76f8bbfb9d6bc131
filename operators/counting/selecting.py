"""Holding records against the rules' selectors.

Each name and each value is tested once, however many records have it.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.batches.events import digest
from oncewatch.rules.fitting import Values, names_fit
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import numbered
from oncewatch.rules.selectors import Alarm, Condition, Selector, token

Fits = frozenset[int]
"""The digests of the names and selectors that a record fits."""

_REMEMBERED = 1 << 16


class Selecting:
    """Finds the names and selectors that records fit: first by name, and then by their values.

    `columns` has the conditions on each column that a `where` names.
    """

    def __init__(self, rules: Sequence[Rule]) -> None:
        named = {digest(name): step for rule in rules for name, step in rule.named.items()}
        self._selectors = {n: step for n, step in named.items() if isinstance(step, Selector)}
        self._plain = named.keys() - self._selectors.keys()
        self._by_name: dict[Alarm, Fits] = {}
        self.columns: dict[str, dict[Condition, int]] = {}
        """Each condition has a bit of its own."""
        self._needs = dict.fromkeys(named, 0)
        bits = 0
        for number, selector in self._selectors.items():
            for column, condition in selector.where:
                conditions = self.columns.setdefault(column, {})
                if condition not in conditions:
                    conditions[condition], bits = 1 << bits, bits + 1
                self._needs[number] |= conditions[condition]

    def by_name(self, alarms: Sequence[Alarm]) -> list[Fits]:
        """Return what each alarm fits, if every `where` is met."""
        if len(self._by_name) > _REMEMBERED:
            self._by_name.clear()
        if new := [alarm for alarm in alarms if alarm not in self._by_name]:
            marks = names_fit(list(self._selectors.values()), new).T.tolist()
            for alarm, own in zip(new, marks, strict=True):
                plain = self._plain & {digest(token(alarm))}
                self._by_name[alarm] = frozenset([*plain, *compress(self._selectors, own)])
        return [self._by_name[alarm] for alarm in alarms]

    def by_values(
        self, numbers: Numbers, fits: list[Fits], values: Mapping[str, tuple[Numbers, pa.Array]]
    ) -> tuple[Numbers, list[Fits]]:
        """Narrow down what `by_name` gave. Records are given as indexes into `fits`, and so
        returned.

        `values` has each column as the records' indexes into its different texts, and those texts.
        """
        sorts = [(own, 0) for own in fits]
        for column, conditions in self.columns.items():
            indexes, texts = values[column]
            outcomes, met = _outcomes(Values(texts), conditions)
            numbers, pairs = numbered(
                pa.array(numbers.astype(np.int64) * len(met) + outcomes[indexes])
            )
            earlier = (divmod(pair, len(met)) for pair in pairs.to_pylist())
            sorts = [(sorts[sort][0], sorts[sort][1] | met[outcome]) for sort, outcome in earlier]
        return numbers, [
            frozenset(n for n in own if not self._needs[n] & ~met) for own, met in sorts
        ]

    def note(self, fits: Fits) -> tuple[int, ...]:
        """Return an alarm's `Source.fits`. A name alone needs no note."""
        return () if fits <= self._plain else tuple(sorted(fits))

    def noted(self, numbers: Numbers, fits: list[Fits]) -> pa.Array | None:
        """Return the `note` of each record, as JSON in a dictionary array."""
        if not self._selectors:
            return None
        notes = [json.dumps(self.note(own)) for own in fits]
        indexes, texts = numbered(pa.array(notes, pa.string()))
        return pa.DictionaryArray.from_arrays(indexes[numbers], texts)


def _outcomes(values: Values, conditions: Mapping[Condition, int]) -> tuple[Numbers, list[int]]:
    """Number the ways in which values meet the conditions, and return each way's bits."""
    marks: Marks = np.array([values.meet(condition) for condition in conditions])
    packed = np.ascontiguousarray(np.packbits(marks, axis=0).T)
    _, firsts, numbers = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return numbers, [sum(compress(conditions.values(), way)) for way in marks.T[firsts].tolist()]
