"""An alert's own labels and annotations: texts with the group's columns and the value in them."""

import re
from collections.abc import Mapping, Sequence

from yaml import MappingNode, Node

from oncewatch.rules.model import Templates
from oncewatch.rules.names import did_you_mean, fold, quoted
from oncewatch.rules.parsing.document import Document

_FIELD = re.compile(r"\{\{(.*?)\}\}", re.DOTALL)
_NAME = re.compile(r"(?!__)[A-Za-z_][A-Za-z0-9_]*")
_OF_THE_INCIDENT = ("value", "total")
_OWN_LABELS = ("alertname", "severity", "incident")


def read_templates(
    document: Document, node: Node | None, key: str, per: Sequence[str]
) -> Templates:
    """Read an incident's `labels` or `annotations`, as `key` says."""
    known, templates = [*map(fold, per), *_OF_THE_INCIDENT], []
    for name, value in document.mapping(node, repr(key)).items():
        if not _NAME.fullmatch(name):
            document.complain(value, f"{name!r} must be letters, digits and '_', after a letter")
        if key == "labels" and name in _OWN_LABELS:
            document.complain(value, f"the label {name!r} is set by oncewatch")
        if isinstance(value, MappingNode):
            document.complain(value, f"{name!r} must be text; put it in quotes")
            continue
        text = document.text(value, repr(name)) or ""
        for field in (f.strip() for f in _FIELD.findall(text) if fold(f) not in known):
            hint = did_you_mean(field, known) or f"; there are {quoted(known)}"
            document.complain(value, f"{name!r} cannot fill in {field!r}{hint}")
        templates.append((name, text))
    return tuple(templates)


def filled_in(
    templates: Templates, group: Mapping[str, str], value: int, total: int | None
) -> dict[str, str]:
    """Return the texts with a group's values in them. A count's total is left empty."""
    fields = {"value": str(value), "total": "" if total is None else str(total), **group}
    return {name: _FIELD.sub(lambda m: fields[fold(m[1])], text) for name, text in templates}
