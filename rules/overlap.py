"""Whether an event could fit a step, or two steps. In doubt, it could."""

from decimal import Decimal
from itertools import product

from oncewatch.rules.names import fold
from oncewatch.rules.selectors import (
    Cleared,
    Comparison,
    Condition,
    Selector,
    Step,
    as_selector,
    token,
)

_ANY, _ONE = 0, 1
_Glob = list[str | int]
_OPPOSITES: dict[Comparison, Comparison] = {
    "at_least": "less_than",
    "more_than": "at_most",
    "at_most": "more_than",
    "less_than": "at_least",
}


def may_overlap(first: Step, second: Step) -> bool:
    if not (isinstance(first, Selector) or isinstance(second, Selector)):
        return token(first) == token(second)
    one, other = as_selector(first), as_selector(second)
    share_a_name = not set(map(token, one.alarms)).isdisjoint(map(token, other.alarms))
    return (share_a_name or _any_meet(_raises(one), _raises(other))) and not any(
        _excludes(a, b) or _excludes(b, a)
        for (column, a), (same, b) in product(one.where, other.where)
        if column == same
    )


def impossible_columns(step: Step) -> list[str]:
    """Return the columns of a step whose conditions no value can meet."""
    where = as_selector(step).where
    pairs = ((column, a, b) for (column, a), (same, b) in product(where, where) if column == same)
    return list(dict.fromkeys(c for c, a, b in pairs if _excludes(a, b) or _is_outside(a, b)))


def _is_outside(one: Condition, other: Condition) -> bool:
    """Tell whether `one` allows only numbers, and `other` bars them all by bounds or by `not`."""
    if other.negated and len(other.negated.bounds) == 1:
        ((name, bound),) = other.negated.bounds
        opposite = Condition(bounds=((_OPPOSITES[name], bound),))
        is_bare = other.negated == Condition(bounds=other.negated.bounds)
        if is_bare and (_excludes(one, opposite) or _excludes(opposite, one)):
            return True
    try:
        numbers = [Decimal(value) for value in one.values]
    except ArithmeticError:
        return False
    points = (Condition(bounds=(("at_least", n), ("at_most", n))) for n in numbers)
    return bool(numbers) and all(_excludes(p, other) or _excludes(other, p) for p in points)


def _excludes(one: Condition, other: Condition) -> bool:
    """Tell whether a value that meets `one` surely fails `other`."""
    own, theirs = _allowed(one), _allowed(other)
    if own and theirs and not _any_meet(own, theirs):
        return True
    if (barred := other.negated) and (barred == one or _lists_all(barred, one)):
        return True
    return any(
        _leave_no_number(low, high, strict="_than" in lower + upper)
        for (lower, low), (upper, high) in product(one.bounds, other.bounds)
        if lower in ("at_least", "more_than") and upper in ("at_most", "less_than")
    )


def _leave_no_number(low: Decimal, high: Decimal, strict: bool) -> bool:
    return float(low) > float(high) or (strict and low == high)


def _lists_all(listing: Condition, other: Condition) -> bool:
    is_a_list = listing == Condition(listing.values) and bool(other.values)
    return is_a_list and set(map(fold, other.values)) <= set(map(fold, listing.values))


def _raises(selector: Selector) -> list[_Glob]:
    names = tuple(alarm for alarm in selector.alarms if not isinstance(alarm, Cleared))
    globs = selector.globs or (() if selector.alarms else ("*",))
    return _allowed(Condition(names)) + _allowed(Condition(globs=globs))


def _allowed(condition: Condition) -> list[_Glob]:
    wild: dict[str, str | int] = {"*": _ANY, "?": _ONE}
    if condition.values:
        return [list(fold(value)) for value in condition.values]
    return [[wild.get(char, char) for char in fold(glob)] for glob in condition.globs]


def _any_meet(some: list[_Glob], others: list[_Glob]) -> bool:
    return any(_meet(one, other) for one, other in product(some, others))


def _meet(one: _Glob, other: _Glob) -> bool:
    """Walk both globs along one text, in every way that they can go."""
    seen, open_ends = {(0, 0)}, [(0, 0)]
    while open_ends:
        i, j = open_ends.pop()
        a, b = (glob[n] if n < len(glob) else None for glob, n in ((one, i), (other, j)))
        if a is None and b is None:
            return True
        if _ANY in (a, b):
            ways = {(min(i + 1, len(one)), j), (i, min(j + 1, len(other)))}
        else:
            ways = {(i + 1, j + 1)} if None not in (a, b) and (a == b or _ONE in (a, b)) else set()
        open_ends += ways - seen
        seen |= ways
    return False
