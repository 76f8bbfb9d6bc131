"""A config file, whose keys are the flags' names."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from yaml import MappingNode, Node

from oncewatch.rules.parsing.document import Document
from oncewatch.rules.parsing.files import pack_names

Parser = Callable[[str], Any]

REPEATABLE = (
    "input", "map", "sheet", "clear_when", "pair", "extract", "alertmanager", "core", "streams",
    "alertmanager_header", "zone", "ignore_when", "inventory_map",
)  # fmt: skip
_PATHS = (
    "rules", "input", "out", "inventory", "maintenance", "topology", "state", "kafka_jar",
    "alertmanager_ca", "alertmanager_token", "schema_registry_ca",
)  # fmt: skip
_OF_PAIRS = (
    "map", "clear_when", "pair", "alertmanager_header", "zone", "ignore_when", "inventory_map",
)  # fmt: skip


def read_config(path: Path, parsers: Mapping[str, Parser]) -> dict[str, Any]:
    document = Document(path)
    names = [*parsers, "flink", "kafka"]
    spellings = dict.fromkeys([*names, *(name.replace("_", "-") for name in names)])
    values: dict[str, Any] = {}
    for key, node in document.mapping(document.root, "the file", spellings).items():
        name = key.replace("-", "_")
        if name in ("flink", "kafka"):
            values[name] = _passed_through(document, node, key)
        elif name in _OF_PAIRS and isinstance(node, MappingNode):
            pairs = document.mapping(node, repr(key)).items()
            values[name] = tuple((k, text) for k, v in pairs for text in document.texts(v, repr(k)))
        else:
            many = name in REPEATABLE and isinstance(node.value, list)
            parse = _in_config(name, parsers[name], path.parent)
            parsed = [
                document.parsed(n, repr(key), parse) for n in (node.value if many else [node])
            ]
            values[name] = tuple(parsed) if name in REPEATABLE else parsed[0]
    document.raise_problems()
    return values


def _in_config(name: str, parser: Parser, folder: Path) -> Parser:
    """Paths in a config file start from its folder."""

    def parse(text: str) -> Any:
        text = _expand(text)
        is_pack = name == "rules" and text in pack_names() and not (folder / text).is_file()
        if name in _PATHS and "://" not in text and not is_pack:
            text = str(folder / Path(text).expanduser())
        return parser(text)

    return parse


def _passed_through(document: Document, node: Node, what: str, prefix: str = "") -> dict[str, str]:
    options = {}
    for key, value in document.mapping(node, repr(what)).items():
        if isinstance(value, MappingNode):
            options.update(_passed_through(document, value, key, f"{prefix}{key}."))
        else:
            text = document.parsed(value, repr(key), _expand) if value.value else None
            options[prefix + key] = text or ""
    return options


def _expand(text: str) -> str:
    """Replace `${NAME}` from the environment, so that a password need not be in the file."""

    def look_up(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise ValueError(f"the environment variable {match[1]} is not set")
        return os.environ[match[1]]

    return re.sub(r"\$\{([A-Z_][A-Z0-9_]*)\}", look_up, text)
