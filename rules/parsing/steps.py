"""Reading steps, selectors and conditions from a rule file."""

import re
from decimal import Decimal
from typing import get_args

from yaml import MappingNode, Node, SequenceNode

from oncewatch.rules.durations import parse_duration
from oncewatch.rules.model import MAX_STEPS, Absence
from oncewatch.rules.names import fold
from oncewatch.rules.parsing.document import Document
from oncewatch.rules.selectors import (
    Alarm,
    Cleared,
    Comparison,
    Condition,
    Selector,
    Step,
    Where,
    narrowed,
)

SELECTOR_KEYS = ("alarm", "cleared", "like", "where")
CONDITION_KEYS = ("like", "matches", *get_args(Comparison), "not")
MAX_GLOB_CHARS = 500

_ONLY_IN = {"times": "'sequence'", "for": "'not_followed_by' and 'not_preceded_by'"}


def read_alarm(document: Document, node: Node, what: str) -> Alarm | None:
    """Read `NAME` or `{cleared: NAME}`."""
    if not isinstance(node, MappingNode):
        return document.text(node, f"an alarm in {what}")
    fields = document.mapping(node, f"an alarm in {what}", ["cleared"], required=["cleared"])
    name = document.text(fields.get("cleared"), "'cleared'")
    return Cleared(name) if name else None


def read_sequence(document: Document, node: Node | None, where: Where) -> list[Step]:
    """Read the steps, and add to each the rule's own `where`."""
    steps: list[Step] = []
    for item in document.items(node, "'sequence'"):
        step, extra = _step(document, item, "'sequence'", "times")
        steps += [narrowed(step, where)] * (document.parsed(extra, "'times'", _parse_times) or 1)
    if isinstance(node, SequenceNode) and not 1 <= len(steps) <= MAX_STEPS:
        document.complain(node, f"'sequence' needs 1 to {MAX_STEPS} steps, not {len(steps)}")
    return steps


def is_one_step(document: Document, node: Node | None) -> bool:
    is_single = isinstance(node, SequenceNode) and len(node.value) == 1
    return is_single and len(read_sequence(document, node, ())) == 1


def read_steps(document: Document, node: Node | None, what: str) -> tuple[Step, ...]:
    return tuple(_step(document, item, what)[0] for item in document.items(node, what))


def read_absence(document: Document, node: Node | None, what: str) -> Absence | None:
    if node is None:
        return None
    step, span = _step(document, node, what, "for") if isinstance(node, MappingNode) else ("", None)
    if span is None:
        document.complain(node, f"{what} needs a selector with a 'for', like {{alarm: a, for: 5m}}")
    return Absence(step, document.parsed(span, "'for'", parse_duration) or 0)


def read_where(document: Document, node: Node | None, what: str = "'where'") -> Where:
    columns = document.mapping(node, what)
    if isinstance(node, MappingNode) and not node.value:
        document.complain(node, f"{what} is empty")
    return tuple((fold(c), _condition(document, value, repr(c))) for c, value in columns.items())


def _step(document: Document, node: Node, what: str, extra: str = "") -> tuple[Step, Node | None]:
    """Read a step. Also returns the value of the one further key that it may have here."""
    if not isinstance(node, MappingNode):
        if isinstance(node, SequenceNode):
            document.complain(node, f"a list cannot stand in {what}; write {{alarm: [a, b]}}")
            return "", None
        return document.text(node, f"an alarm in {what}") or "", None
    fields = document.mapping(node, f"a selector in {what}", (*SELECTOR_KEYS, *_ONLY_IN))
    for key in fields.keys() & _ONLY_IN.keys() - {extra}:
        document.complain(fields[key], f"{key!r} has no meaning in {what}, only in {_ONLY_IN[key]}")
    raised, cleared = (_texts(document, fields.get(key), repr(key)) for key in ("alarm", "cleared"))
    alarms: tuple[Alarm, ...] = (*raised, *map(Cleared, cleared))
    where = read_where(document, fields.get("where"))
    return narrowed(Selector(alarms, _globs(document, fields), where)), fields.get(extra)


def _condition(document: Document, node: Node, what: str) -> Condition:
    if not isinstance(node, MappingNode):
        return Condition(_texts(document, node, f"the value of {what}"))
    fields = document.mapping(node, f"the condition on {what}", CONDITION_KEYS)
    if not node.value:
        document.complain(node, f"the condition on {what} is empty")
    bounds = [
        (name, bound)
        for name in get_args(Comparison)
        if (bound := document.parsed(fields.get(name), repr(name), _parse_number)) is not None
    ]
    pattern = None
    if "matches" in fields:
        # Arrow is slow to load, and most rule files never need it.
        from oncewatch.rules.fitting import checked_pattern

        # Space at the ends of a pattern is part of it.
        typed = fields["matches"].value
        pattern = document.parsed(fields["matches"], "'matches'", lambda _: checked_pattern(typed))
    negated = _condition(document, fields["not"], what) if "not" in fields else None
    return Condition((), _globs(document, fields), pattern, tuple(bounds), negated)


def _globs(document: Document, fields: dict[str, Node]) -> tuple[str, ...]:
    globs = _texts(document, fields.get("like"), "'like'")
    if max(map(len, globs), default=0) > MAX_GLOB_CHARS:
        document.complain(fields["like"], f"a glob is longer than {MAX_GLOB_CHARS} characters")
    return globs


def _texts(document: Document, node: Node | None, what: str) -> tuple[str, ...]:
    if isinstance(node, SequenceNode) and not node.value:
        document.complain(node, f"{what} is an empty list, which nothing fits")
    return tuple(document.texts(node, what))


def _parse_times(text: str) -> int:
    if not (re.fullmatch("[0-9]{1,9}", text) and 1 <= int(text) <= MAX_STEPS):
        raise ValueError(f"{text!r} is not a whole number from 1 to {MAX_STEPS}")
    return int(text)


def _parse_number(text: str) -> Decimal:
    if not re.fullmatch(
        r"[+-]?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})([eE][+-]?[0-9]{1,2})?", text
    ):
        raise ValueError(f"{text!r} is not a number")
    return Decimal(text)
