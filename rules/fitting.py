"""Holding names and values against selectors, many at a time.

Patterns and globs run in Arrow's RE2, whose time is linear in the text.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import strings
from oncewatch.rules.selectors import Alarm, Cleared, Condition, Selector, token

Marks = NDArray[np.bool_]

_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?$"
_COMPARE = {
    "at_least": np.greater_equal,
    "at_most": np.less_equal,
    "more_than": np.greater,
    "less_than": np.less,
}


class Values:
    """A column's trimmed texts, where an empty one is no value."""

    def __init__(self, texts: pa.Array) -> None:
        self._texts = texts

    def meet(self, condition: Condition) -> Marks:
        parts = []
        if condition.values:
            wanted = pa.array(map(fold, condition.values), pa.string())
            parts.append(_marks(pc.is_in(self._folded, wanted)))
        if condition.globs:
            parts.append(are_like(self._folded, condition.globs))
        if condition.pattern is not None:
            parts.append(_marks(pc.match_substring_regex(self._texts, condition.pattern)))
        parts += [_COMPARE[name](self._numbers, float(bound)) for name, bound in condition.bounds]
        if parts:
            parts.append(pc.binary_length(self._texts).to_numpy() > 0)
        if condition.negated:
            parts.append(~self.meet(condition.negated))
        return np.asarray(np.logical_and.reduce(parts))

    @cached_property
    def _folded(self) -> pa.Array:
        return pa.array(map(fold, strings(self._texts)), pa.string())

    @cached_property
    def _numbers(self) -> NDArray[np.float64]:
        """Text that is no number is NaN, which fails every comparison."""
        is_number = pc.match_substring_regex(self._texts, _NUMBER)
        texts = pc.if_else(is_number, pc.utf8_ltrim(self._texts, "+"), "nan")
        return np.asarray(texts.cast(pa.float64()).to_numpy())


def names_fit(selectors: Sequence[Selector], alarms: Sequence[Alarm]) -> Marks:
    """Mark, for each selector, the alarms that fit it but for its `where`."""
    tokens = pa.array(map(token, alarms), pa.string())
    raises = np.array([not isinstance(alarm, Cleared) for alarm in alarms], bool)
    marks = np.zeros((len(selectors), len(alarms)), bool)
    for own, selector in zip(marks, selectors, strict=True):
        if selector.alarms:
            own |= _marks(pc.is_in(tokens, pa.array(map(token, selector.alarms), pa.string())))
        if selector.globs:
            own |= raises & are_like(tokens, selector.globs)
        elif not selector.alarms:
            own |= raises
    return marks


def are_like(folded: pa.Array, globs: Sequence[str]) -> Marks:
    patterns = (re.escape(fold(g)).replace(r"\*", ".*").replace(r"\?", ".") for g in globs)
    return _marks(pc.match_substring_regex(folded, f"^(?:{'|'.join(patterns)})$"))


def checked_pattern(pattern: str) -> str:
    """Raise a ValueError unless RE2 takes it."""
    try:
        pc.match_substring_regex(pa.array([""]), pattern)
    except pa.ArrowInvalid as error:
        cause = str(error).removeprefix("Invalid regular expression: ")[:200]
        raise ValueError(
            f"not an RE2 pattern ({cause}); RE2 has no back-references and no look-around"
        ) from None
    return pattern


def _marks(flags: pa.Array) -> Marks:
    return np.asarray(flags.to_numpy(zero_copy_only=False))
