"""The rule file format."""

import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args

from yaml import MappingNode, Node, ScalarNode, SequenceNode

from oncewatch.rules.causes import mistakes_in_causes
from oncewatch.rules.durations import parse_window
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Episode, Frequency, Order, Rule, Ties
from oncewatch.rules.names import fold
from oncewatch.rules.parsing.document import Document, one_of
from oncewatch.rules.parsing.files import read_files
from oncewatch.rules.parsing.incidents import read_columns, read_threshold
from oncewatch.rules.parsing.steps import (
    is_one_step,
    read_absence,
    read_sequence,
    read_steps,
    read_where,
)

_FILE_KEYS = ("version", "rules", "include")
_ABSENCES = {"not_preceded_by": "first", "not_followed_by": "last"}
RULE_KEYS = (
    "name", "sequence", "within", "by", "frequency", "ties", "unless", "incident", "where", "order",
    *_ABSENCES,
)  # fmt: skip


Edit = Callable[[Document, Node], Node]
"""Returns a rule's node as it is to be read."""


def load_rules(source: str | os.PathLike[str]) -> list[Rule]:
    """Load a rule file, a folder of them, or a pack. A UsageError lists every mistake."""
    return _load(source, lambda _, node: node)


def load_varied(source: str | os.PathLike[str], name: str, key: str, value: str) -> list[Rule]:
    """Load rules as if the one with this name had another `within`, or key of its `incident`."""

    def changed(document: Document, node: Node, key: str, new: Node) -> Node:
        rival = {"at_least": "more_than", "more_than": "at_least"}.get(key)
        fields = document.mapping(node, "a rule") | {key: new}
        pairs = [(ScalarNode("", k, node.start_mark), v) for k, v in fields.items() if k != rival]
        return MappingNode("", pairs, node.start_mark)

    def varied(document: Document, node: Node) -> Node:
        fields, new = document.mapping(node, "a rule"), ScalarNode("", value, node.start_mark)
        if document.text(fields.get("name"), "'name'") != name:
            return node
        if key == "within":
            return changed(document, node, key, new)
        return changed(document, node, "incident", changed(document, fields["incident"], key, new))

    return _load(source, varied)


def load_sound_rules(
    source: str | os.PathLike[str], earlier: Sequence[Rule], unsound: Collection[Path]
) -> list[Rule]:
    """Load the files that have no mistake and are not `unsound`, over the `earlier` rules.

    No rule is dropped, since it may have moved to one of the others.
    """
    rules, files = {fold(rule.name): rule for rule in earlier}, _parse(source, lambda _, n: n)
    for file in files:
        if not (file.mistakes or file.path in unsound):
            rules |= {fold(rule.name): rule for rule, _ in file.rules}
    for rule, mistake in mistakes_in_causes(list(rules.values())):
        raise UsageError(f"rule {rule.name!r}: {mistake}")
    return list(rules.values())


class _File(NamedTuple):
    path: Path
    rules: list[tuple[Rule, int]]
    """Each with its line."""
    mistakes: str


def _load(source: str | os.PathLike[str], edit: Edit) -> list[Rule]:
    files = _parse(source, edit)
    lines = {rule.name: f"{file.path}:{line}" for file in files for rule, line in file.rules}
    rules = [rule for file in files for rule, _ in file.rules]
    mistakes = [file.mistakes for file in files if file.mistakes] or [
        f"{lines[rule.name]}: rule {rule.name!r}: {mistake}"
        for rule, mistake in mistakes_in_causes(rules)
    ]
    if mistakes or not rules:
        raise UsageError("\n".join(dict.fromkeys(mistakes)) or f"{source} has no rules")
    return rules


def _parse(source: str | os.PathLike[str], edit: Edit) -> list[_File]:
    files, taken, documents = [], dict[str, tuple[Path, int]](), read_files(source)
    for path, document in documents.items():
        if isinstance(document, UsageError):
            files.append(_File(path, [], str(document)))
            continue
        has_more = "include" in document.mapping(document.root, "the file", _FILE_KEYS)
        required = _FILE_KEYS[: 1 if has_more else 2]
        top = document.mapping(document.root, "the file", _FILE_KEYS, required)
        document.parsed(top.get("version"), "'version'", one_of(1))
        nodes = document.items(top.get("rules"), "'rules'")
        if not nodes and len(documents) == 1 and isinstance(top.get("rules"), SequenceNode):
            document.complain(top["rules"], "'rules' is empty")
        rules = [(_rule(document, edit(document, n), taken), n.start_mark.line + 1) for n in nodes]
        files.append(_File(path, [(r, line) for r, line in rules if r], document.mistakes()))
    return files


def _rule(document: Document, node: Node, taken: dict[str, tuple[Path, int]]) -> Rule | None:
    known_problems = len(document.problems)
    document.subject = _subject(node)
    has_one_step = is_one_step(
        document, document.mapping(node, "a rule", RULE_KEYS).get("sequence")
    )
    fields = document.mapping(node, "a rule", RULE_KEYS, RULE_KEYS[: 2 if has_one_step else 3])
    name = document.text(fields.get("name"), "'name'") or ""
    if fold(name) in taken:
        path, line = taken[fold(name)]
        where = f"line {line}" if path == document.path else f"{path}:{line}"
        document.complain(fields["name"], f"the name is taken by {where}")
    elif name:
        taken[fold(name)] = document.path, fields["name"].start_mark.line + 1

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
