"""What a rule can ask of a single event."""

import json
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Literal

from oncewatch.rules.names import fold

Comparison = Literal["at_least", "at_most", "more_than", "less_than"]


@dataclass(frozen=True)
class Cleared:
    """The clear of an alarm, wherever an alarm's name can stand."""

    alarm: str

    def __str__(self) -> str:
        return f"{self.alarm} (cleared)"


Alarm = str | Cleared


@dataclass(frozen=True)
class Condition:
    """What a column's value must be. Every part that is given must hold."""

    values: tuple[str, ...] = ()
    globs: tuple[str, ...] = ()
    pattern: str | None = None
    bounds: tuple[tuple[Comparison, Decimal], ...] = ()
    negated: "Condition | None" = None

    def __str__(self) -> str:
        parts = [" or ".join(self.values), " or ".join(f"like {glob}" for glob in self.globs)]
        parts += [f"matched by {self.pattern}"] if self.pattern is not None else []
        parts += [f"{name.replace('_', ' ')} {bound:f}" for name, bound in self.bounds]
        if self.negated:
            inner = str(self.negated)
            parts.append(
                f"not ({inner})" if " or " in inner or " and " in inner else f"not {inner}"
            )
        return " and ".join(filter(None, parts))

    def canonical(self) -> list[object]:
        bounds = sorted((name, bound.as_integer_ratio()) for name, bound in self.bounds)
        negated = self.negated and self.negated.canonical()
        return [_folded(self.values), _folded(self.globs), self.pattern, bounds, negated]


Where = tuple[tuple[str, Condition], ...]
"""Folded columns, each with a condition. A column may come twice."""


def conditions_text(where: Where) -> str:
    return " and ".join(f"{column} is {condition}" for column, condition in where)


@dataclass(frozen=True)
class Selector:
    """An event fits if it is one of `alarms` or raises one of `globs`, and meets `where`.

    With neither of the first two, any raise will do.
    """

    alarms: tuple[Alarm, ...] = ()
    globs: tuple[str, ...] = ()
    where: Where = ()

    def __str__(self) -> str:
        names = " or ".join(map(str, (*self.alarms, *self.globs))) or "any alarm"
        return f"{names} where {conditions_text(self.where)}" if self.where else names

    @cached_property
    def token(self) -> str:
        """Checkpoints store its digest, so it must never change."""
        where = sorted({json.dumps([column, c.canonical()]) for column, c in self.where})
        alarms = sorted(set(map(token, self.alarms)))
        return f"selector\n{json.dumps([alarms, _folded(self.globs), where])}"


Step = Alarm | Selector


def token(step: Step) -> str:
    """Return what `step` is compared by. No folded name has a line break, so no two kinds meet."""
    if isinstance(step, str):
        return fold(step)
    return step.token if isinstance(step, Selector) else f"cleared\n{fold(step.alarm)}"


def as_selector(step: Step) -> Selector:
    return step if isinstance(step, Selector) else Selector((step,))


def narrowed(step: Step, where: Where = ()) -> Step:
    """Add conditions. What comes down to one alarm is that alarm, however it was written."""
    selector = as_selector(step)
    selector = replace(selector, where=(*selector.where, *where))
    is_plain = len(set(map(token, selector.alarms))) == 1 and not (selector.globs or selector.where)
    return selector.alarms[0] if is_plain else selector


def _folded(texts: tuple[str, ...]) -> list[str]:
    return sorted(set(map(fold, texts)))
