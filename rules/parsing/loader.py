"""The rule file format."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from yaml import MappingNode, Node, ScalarNode, SequenceNode

from oncewatch.rules.causes import mistakes_in_causes
from oncewatch.rules.durations import parse_window
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Episode, Frequency, Order, Rule, Ties
from oncewatch.rules.names import fold
from oncewatch.rules.parsing.document import Document, one_of
from oncewatch.rules.parsing.incidents import read_columns, read_threshold
from oncewatch.rules.parsing.steps import (
    is_one_step,
    read_absence,
    read_sequence,
    read_steps,
    read_where,
)

PACKS = Path(__file__).parents[1] / "packs"
_ABSENCES = {"not_preceded_by": "first", "not_followed_by": "last"}
RULE_KEYS = (
    "name", "sequence", "within", "by", "frequency", "ties", "unless", "incident", "where", "order",
    *_ABSENCES,
)  # fmt: skip


def load_rules(source: str | os.PathLike[str]) -> list[Rule]:
    """Load a rule file, or a shipped pack by its name. A UsageError lists every mistake."""
    return _load(Document(locate(source)), lambda node: node)


def load_varied(source: str | os.PathLike[str], name: str, key: str, value: str) -> list[Rule]:
    """Load rules as if the one with this name had another `within`, or key of its `incident`."""
    document = Document(locate(source))

    def changed(node: Node, key: str, new: Node) -> Node:
        rival = {"at_least": "more_than", "more_than": "at_least"}.get(key)
        fields = document.mapping(node, "a rule") | {key: new}
        pairs = [(ScalarNode("", k, node.start_mark), v) for k, v in fields.items() if k != rival]
        return MappingNode("", pairs, node.start_mark)

    def varied(node: Node) -> Node:
        fields, new = document.mapping(node, "a rule"), ScalarNode("", value, node.start_mark)
        if document.text(fields.get("name"), "'name'") != name:
            return node
        if key == "within":
            return changed(node, key, new)
        return changed(node, "incident", changed(fields["incident"], key, new))

    return _load(document, varied)


def _load(document: Document, edit: Callable[[Node], Node]) -> list[Rule]:
    keys = ("version", "rules")
    top = document.mapping(document.root, "the file", keys, required=keys)
    document.parsed(top.get("version"), "'version'", one_of(1))
    nodes = document.items(top.get("rules"), "'rules'")
    if not nodes and isinstance(top.get("rules"), SequenceNode):
        document.complain(top["rules"], "'rules' is empty")
    first_lines: dict[str, int] = {}
    rules = [_rule(document, edit(node), first_lines) for node in nodes]
    document.raise_problems()
    loaded = [rule for rule in rules if rule]
    for rule, mistake in mistakes_in_causes(loaded):
        document.subject = f"rule {rule.name!r}: "
        document.complain(nodes[loaded.index(rule)], mistake)
    document.raise_problems()
    return loaded


def locate(source: str | os.PathLike[str], suffix: str = ".yaml") -> Path:
    """Return the file that `source` names or, failing that, the shipped pack's."""
    path = Path(source)
    if path.exists() and not path.is_dir():
        return path
    packs = sorted(pack.stem for pack in PACKS.glob("*.yaml") if "." not in pack.stem)
    if str(source) in packs:
        return PACKS / f"{source}{suffix}"
    raise UsageError(f"{source} is neither a file nor a shipped pack ({', '.join(packs)})")


def _rule(document: Document, node: Node, first_lines: dict[str, int]) -> Rule | None:
    known_problems = len(document.problems)
    document.subject = _subject(node)
    has_one_step = is_one_step(
        document, document.mapping(node, "a rule", RULE_KEYS).get("sequence")
    )
    fields = document.mapping(node, "a rule", RULE_KEYS, RULE_KEYS[: 2 if has_one_step else 3])
    name = document.text(fields.get("name"), "'name'") or ""
    if fold(name) in first_lines:
        document.complain(fields["name"], f"the name is taken by line {first_lines[fold(name)]}")
    elif name:
        first_lines[fold(name)] = fields["name"].start_mark.line + 1

    sequence = read_sequence(
        document, fields.get("sequence"), read_where(document, fields.get("where"))
    )
    within_ms = (
        document.parsed(fields["within"], "'within'", parse_window) if "within" in fields else 0
    )
    unless = read_steps(document, fields.get("unless"), "'unless'")

    def choice(key: str, kind: object, default: str) -> Any:
        return document.parsed(fields.get(key), repr(key), one_of(*get_args(kind))) or default

    frequency = choice("frequency", Frequency, "non-overlapped")
    order = choice("order", Order, "listed")
    ties = choice("ties", Ties, "any-order" if order == "any" else "strict")
    before, after = (read_absence(document, fields.get(key), repr(key)) for key in _ABSENCES)
    if order == "any":
        _refuse_what_needs_an_order(document, fields, ties)
    by = read_columns(document, fields.get("by"), "'by'")
    incident = read_threshold(document, fields["incident"], by) if "incident" in fields else None
    if len(document.problems) > known_problems:
        return None
    try:
        episode = Episode(sequence, within_ms, frequency, ties, unless, order, before, after)
    except ValueError as error:
        document.complain(fields["sequence"], str(error))
        return None
    return Rule(name, episode, by, incident)


def _refuse_what_needs_an_order(
    document: Document, fields: dict[str, Node], ties: Ties | None
) -> None:
    if ties == "strict":
        document.complain(
            fields["ties"], "with 'order: any' steps may share an instant; leave 'ties' out"
        )
    for key, end in _ABSENCES.items():
        if key in fields:
            document.complain(
                fields[key], f"{key!r} is measured from the {end} step, and 'order: any' has none"
            )


def _subject(node: Node) -> str:
    for key, value in node.value if isinstance(node, MappingNode) else ():
        if key.value == "name" and isinstance(value, ScalarNode) and value.value:
            return f"rule {value.value!r}: "
    return ""
