"""An alert's own labels and annotations: texts with an incident's value and columns in them."""

import re
from collections.abc import Callable, Mapping, Sequence

from yaml import MappingNode, Node

from oncewatch.rules.model import Templates, Threshold
from oncewatch.rules.names import fold, near_spellings
from oncewatch.rules.parsing.document import Document

_FIELD = re.compile(r"\{\{(.*?)\}\}", re.DOTALL)
_NAME = re.compile(r"(?!__)[A-Za-z_][A-Za-z0-9_]*")
_OF_THE_INCIDENT = ("value", "total")
_OWN_LABELS = ("alertname", "severity", "incident")

Listed = Callable[[Mapping[str, str], str], str | None]
"""Gives a group's value in a column of the inventory."""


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
            # Any other name may be the inventory's, which is checked when that is loaded.
            near = near_spellings(field, (k for k in known if abs(len(k) - len(field)) < 2), 1, 0.8)
            if near or not field:
                hint = f"; did you mean {near[0]!r}?" if near else ""
                document.complain(value, f"{name!r} cannot fill in {field!r}{hint}")
        templates.append((name, text))
    return tuple(templates)


def inventory_columns(threshold: Threshold) -> list[str]:
    """Return the columns that its texts fill in, and that its groups do not have."""
    texts = (text for _, text in (*threshold.labels, *threshold.annotations))
    fields = dict.fromkeys(fold(field) for text in texts for field in _FIELD.findall(text))
    return [field for field in fields if field not in (*threshold.key_columns, *_OF_THE_INCIDENT)]


def filled_in(
    templates: Templates, group: Mapping[str, str], value: int, total: int | None, listed: Listed
) -> dict[str, str]:
    """Return the texts with an incident's values in them. What it lacks is left empty."""
    fields = {"value": str(value), "total": "" if total is None else str(total), **group}

    def field(match: re.Match[str]) -> str:
        return fields[name] if (name := fold(match[1])) in fields else listed(group, name) or ""

    return {name: _FIELD.sub(field, text) for name, text in templates}
