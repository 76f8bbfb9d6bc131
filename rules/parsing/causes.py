"""Reading an incident's `caused_by`, `wait` and `node` from a rule file."""

from collections.abc import Mapping, Sequence

from yaml import Node, SequenceNode

from oncewatch.rules.durations import parse_duration
from oncewatch.rules.model import CausedBy
from oncewatch.rules.names import fold
from oncewatch.rules.parsing.document import Document, one_of

DEFAULT_WAIT_MS = 30_000


def read_causes(
    document: Document, fields: Mapping[str, Node], per: Sequence[str]
) -> tuple[tuple[CausedBy, ...], int | None, str]:
    """Return the entries, the wait and the node's column, from an incident's `fields`."""
    nodes = document.items(fields.get("caused_by"), "'caused_by'")
    if isinstance(fields.get("caused_by"), SequenceNode) and not nodes:
        document.complain(fields["caused_by"], "'caused_by' is empty")
    wait_ms = document.parsed(fields.get("wait"), "'wait'", parse_duration)
    node = document.text(fields.get("node"), "'node'") or (per[0] if len(per) == 1 else "")
    caused_by = tuple(dict.fromkeys(_entry(document, own) for own in nodes))
    return caused_by, DEFAULT_WAIT_MS if nodes and wait_ms is None else wait_ms, fold(node)


def _entry(document: Document, node: Node) -> CausedBy:
    what, known_problems = "an entry of 'caused_by'", len(document.problems)
    fields = document.mapping(node, what, ("rule", "same", "via"), required=["rule"])
    if ("same" in fields) == ("via" in fields) and len(document.problems) == known_problems:
        document.complain(node, f"{what} needs exactly one of 'same' and 'via: topology'")
    document.parsed(fields.get("via"), "'via'", one_of("topology"))
    if isinstance(fields.get("rule"), SequenceNode) and not fields["rule"].value:
        document.complain(fields["rule"], "'rule' is an empty list")
    rules, same = (
        tuple(sorted(set(map(fold, document.texts(fields.get(key), repr(key))))))
        for key in ("rule", "same")
    )
    return CausedBy(rules, same if "same" in fields else None)
