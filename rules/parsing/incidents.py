"""Reading a rule's `incident` from a rule file."""

import re
from decimal import Decimal
from typing import Literal, get_args

from yaml import Node, SequenceNode

from oncewatch.rules.durations import parse_duration, parse_window
from oncewatch.rules.model import Severity, Threshold, key_columns_of
from oncewatch.rules.names import fold
from oncewatch.rules.parsing.causes import read_causes
from oncewatch.rules.parsing.document import Document, one_of
from oncewatch.rules.parsing.steps import read_steps, read_where
from oncewatch.rules.templates import read_templates

INCIDENT_KEYS = (
    "per", "more_than", "at_least", "over", "severity", "until", "count", "for", "keep_for",
    "labels", "annotations", "caused_by", "wait", "node", "of",
)  # fmt: skip


def read_columns(document: Document, node: Node | None, what: str) -> tuple[str, ...]:
    columns = document.texts(node, what)
    if node is not None and len(set(map(fold, columns))) < len(columns):
        document.complain(node, f"{what} names a column twice")
    return tuple(columns)


def read_threshold(document: Document, node: Node, by: tuple[str, ...]) -> Threshold | None:
    known_problems = len(document.problems)
    fields = document.mapping(node, "'incident'", INCIDENT_KEYS)
    if ("more_than" in fields) == ("at_least" in fields) and (
        "at_least" in fields or len(document.problems) == known_problems
    ):
        document.complain(node, "'incident' needs exactly one of 'more_than' and 'at_least'")
    per = read_columns(document, fields["per"], "'per'") if "per" in fields else by
    over_ms = document.parsed(fields.get("over"), "'over'", parse_window)
    if over_ms == 0:
        document.complain(fields["over"], "'over' must be longer than zero")
    severity = document.parsed(fields.get("severity"), "'severity'", one_of(*get_args(Severity)))
    until = read_steps(document, fields.get("until"), "'until'")
    if isinstance(fields.get("until"), SequenceNode) and not until:
        document.complain(fields["until"], "'until' is empty")
    counted = document.parsed(fields.get("count"), "'count'", one_of("occurrences", "locations"))
    for_ms, keep_ms = (
        document.parsed(fields.get(key), repr(key), parse_duration) or 0
        for key in ("for", "keep_for")
    )
    comparison: Literal["more_than", "at_least"] = (
        "at_least" if "at_least" in fields else "more_than"
    )
    bound = document.parsed(fields.get(comparison), repr(comparison), _parse_bound)
    labels, annotations = (
        read_templates(document, fields.get(key), key, per) for key in ("labels", "annotations")
    )
    caused_by, wait_ms, node_column = read_causes(document, fields, per)
    if bound is None:
        return None
    is_of_locations = counted == "locations" and not bound[1]
    threshold = Threshold(
        per,
        comparison,
        *bound,
        over_ms,
        severity or "major",
        until,
        is_of_locations,
        for_ms,
        keep_ms,
        labels,
        annotations,
        caused_by,
        wait_ms,
        node_column,
        read_where(document, fields.get("of"), "'of'"),
    )
    _refuse_the_meaningless(document, node, fields, threshold, by)
    if threshold.share and counted == "occurrences":
        document.complain(fields["count"], "a share is always of locations; leave 'count' out")
    return threshold


def _refuse_the_meaningless(
    document: Document,
    node: Node,
    fields: dict[str, Node],
    threshold: Threshold,
    by: tuple[str, ...],
) -> None:
    amount, comparison = threshold.amount, threshold.comparison
    has_one_location = set(key_columns_of(by)) <= set(threshold.key_columns)
    if comparison == "at_least" and amount == 0:
        document.complain(fields[comparison], "'at_least: 0' always holds; use 'more_than: 0'")
    if threshold.share and (amount > 100 or (amount == 100 and comparison == "more_than")):
        document.complain(fields[comparison], "a share can never pass 100%")
    if threshold.of and not threshold.share:
        document.complain(fields["of"], "'of' is for a share; narrow a count with 'where'")
    if threshold.share and has_one_location:
        document.complain(node, "a share needs 'by', and a wider level in 'per'")
    if threshold.count_locations and has_one_location and threshold.needed(None) > 1:
        document.complain(
            fields["count"], "'count: locations' needs 'by', and a wider level in 'per'"
        )


def _parse_bound(text: str) -> tuple[Decimal, bool]:
    if re.fullmatch(r"[0-9]{1,15}", text):
        return Decimal(text), False
    if match := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?%", text):
        return Decimal(match[1]), True
    raise ValueError(f"{text!r} is neither a count (10) nor a share (10%)")
