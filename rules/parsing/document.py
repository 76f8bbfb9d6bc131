"""A YAML file read as typed, which gathers its mistakes with their lines.

Working on PyYAML's nodes keeps `NO` and `010` as text and shows repeated keys.
"""

import codecs
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeVar

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean

T = TypeVar("T")

MAX_BYTES = 8 << 20
MAX_DEPTH = 32
MAX_NODES = 500_000

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def unicode_encoding(head: bytes) -> str | None:
    """Name the Unicode encoding that a byte-order mark, or the zero bytes of UTF-16, show."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be"):
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    even, odd = head[0:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > max(min(len(head), 4096) // 16, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise UsageError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB")
    try:
        return codecs.decode(data, unicode_encoding(data) or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}:{line}: not UTF-8 or UTF-16; save the file as UTF-8") from None


def _check_size(path: Path, text: str) -> None:
    """Refuse deep nesting and alias bombs before anything is built from them."""
    sizes: dict[str | None, int] = {}
    parents: list[tuple[str | None, int]] = []
    nodes = 0
    for event in yaml.parse(text, _Loader):
        where = f"{path}:{event.start_mark.line + 1 if event.start_mark else 1}"
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in parents):
                raise UsageError(f"{where}: the alias *{event.anchor} contains itself")
            nodes += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = parents.pop()
            sizes[anchor] = nodes - before
        elif isinstance(event, yaml.NodeEvent):
            if isinstance(event, yaml.CollectionStartEvent):
                parents.append((event.anchor, nodes))
            nodes += 1
        if len(parents) > MAX_DEPTH:
            raise UsageError(f"{where}: nested deeper than the limit of {MAX_DEPTH} levels")
        if nodes > MAX_NODES:
            raise UsageError(f"{where}: expands past the limit of {MAX_NODES:,} values")


def _compose(path: Path) -> Node | None:
    text = _read_text(path)
    try:
        _check_size(path, text)
        root: Node | None = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        # PyYAML's own message quotes the line, which in a config file may hold a password.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise UsageError(f"{path}:{line}: not valid YAML: {cause}") from None
    except yaml.YAMLError:
        raise UsageError(f"{path}: not valid YAML: it holds control characters") from None
    return root


class Document:
    """Typed access to a YAML file. A getter notes a mistake and returns None or nothing.

    Getters also take None, for a key that is absent, and note no mistake for it.
    """

    def __init__(self, path: Path) -> None:
        root = _compose(path)
        if root is None:
            raise UsageError(f"{path}: the file is empty")
        self.path = path
        self.root = root
        self.subject = ""
        self.problems: list[tuple[int, str]] = []

    def complain(self, node: Node, message: str) -> None:
        self.problems.append((node.start_mark.line + 1, f"{self.subject}{message}"))

    def mistakes(self) -> str:
        """Return a line for each problem."""
        ordered = sorted(dict.fromkeys(self.problems), key=lambda problem: problem[0])
        return "\n".join(f"{self.path}:{line}: {text}" for line, text in ordered)

    def raise_problems(self) -> None:
        if self.problems:
            raise UsageError(self.mistakes())

    def mapping(
        self,
        node: Node | None,
        what: str,
        keys: Collection[str] | None = None,
        required: Collection[str] = (),
    ) -> dict[str, Node]:
        """Return the values by key. With `keys`, any other key is a mistake."""
        if node is None:
            return {}
        if not isinstance(node, MappingNode):
            self.complain(node, f"{what} must be a mapping of keys to values")
            return {}
        values: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        hints = ""
        for key_node, value in node.value:
            key = self.text(key_node, "a key")
            if key == "<<":
                for parent in value.value if isinstance(value, SequenceNode) else [value]:
                    merged = self.mapping(parent, "'<<'", keys) | merged
            elif key in values:
                self.complain(key_node, f"the key {key!r} is repeated")
            elif key is not None and keys is not None and key not in keys:
                hint = did_you_mean(key, keys)
                hints += hint
                self.complain(key_node, f"unknown key {key!r}{hint or '; use ' + ', '.join(keys)}")
            elif key is not None:
                values[key] = value
        values = merged | values
        for key in required:
            if key not in values and repr(key) not in hints:
                self.complain(node, f"{what} lacks the key {key!r}")
        return values

    def items(self, node: Node | None, what: str) -> list[Node]:
        if isinstance(node, SequenceNode):
            return list(node.value)
        if node is not None:
            self.complain(node, f"{what} must be a list, like [a, b]")
        return []

    def text(self, node: Node | None, what: str) -> str | None:
        if isinstance(node, ScalarNode) and node.value.strip():
            return str(node.value).strip()
        if node is not None:
            fault = "is empty" if isinstance(node, ScalarNode) else "must be a single value"
            self.complain(node, f"{what} {fault}")
        return None

    def texts(self, node: Node | None, what: str) -> list[str]:
        """Read one value or a list of them."""
        nodes = node.value if isinstance(node, SequenceNode) else [node]
        return [text for item in nodes if (text := self.text(item, what)) is not None]

    def parsed(self, node: Node | None, what: str, parse: Callable[[str], T]) -> T | None:
        """Read a value through `parse`, whose ValueError becomes the mistake."""
        text = self.text(node, what)
        if node is None or text is None:
            return None
        try:
            return parse(text)
        except ValueError as error:
            self.complain(node, f"{what}: {error}")
            return None


def one_of(*choices: T) -> Callable[[str], T]:
    """Return a parser that accepts only `choices`."""
    spelled = {str(choice): choice for choice in choices}

    def parse(text: str) -> T:
        if text not in spelled:
            raise ValueError(
                f"{text!r} is not one of {', '.join(spelled)}{did_you_mean(text, spelled)}"
            )
        return spelled[text]

    return parse
