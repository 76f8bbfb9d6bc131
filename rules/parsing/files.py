"""Finding the files that rules are in: a pack, a file with its includes, or a folder."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path

from yaml import MappingNode, Node

from oncewatch.rules.errors import UsageError
from oncewatch.rules.parsing.document import Document

PACKS = Path(__file__).parents[1] / "packs"
_SUFFIXES = (".yaml", ".yml", ".json")


def locate(source: str | os.PathLike[str], suffix: str = ".yaml") -> Path:
    """Return the file that `source` names or, failing that, the shipped pack's."""
    if found := _file_or_pack(Path(source), str(source), suffix):
        return found
    raise UsageError(f"{source} is neither a file nor a shipped pack ({', '.join(pack_names())})")


def read_files(source: str | os.PathLike[str]) -> dict[Path, Document | UsageError]:
    """Read each rule file once, however often it is included. One that is not YAML is an error.

    Files of test cases are passed over in a folder or a glob.
    """
    found: dict[Path, Document | UsageError] = {}
    seen: set[Path] = set()

    def read(path: Path, is_named: bool) -> None:
        if path.resolve() in seen:
            return
        try:
            document = Document(path)
        except UsageError as error:
            found[path] = error
            return
        if is_named or not _value_of(document, "cases"):
            seen.add(path.resolve())
            found[path] = document
            for included in _included(document):
                read(*included)

    if _file_or_pack(Path(source), str(source)) or not Path(source).is_dir():
        read(locate(source), True)
    else:
        for path in _in_folder(Path(source)):
            read(path, False)
    if not found:
        raise UsageError(f"the folder {source} holds no rule files")
    return found


def _included(document: Document) -> Iterator[tuple[Path, bool]]:
    """Yield each file, and whether it is named outright."""
    node, folder = _value_of(document, "include"), document.path.parent
    for text in document.texts(node, "'include'"):
        assert node is not None
        path = folder / Path(text).expanduser()
        if named := _file_or_pack(path, text):
            yield named, True
        elif path.is_dir():
            yield from ((own, False) for own in _in_folder(path))
        elif not glob.has_magic(text):
            packs = ", ".join(pack_names())
            document.complain(node, f"{text!r} is not a file, a folder or a pack ({packs})")
        else:
            matches = _matches(folder, str(Path(text).expanduser()))
            yield from ((own, False) for own in matches)
            # A team may have no rules, but a pattern with a slip in it would lose all of theirs.
            fixed = next(
                own for own in path.parents if own == folder or not glob.has_magic(own.name)
            )
            others = set(_in_folder(fixed)) - {document.path}
            if not matches and (others or not fixed.is_dir()):
                document.complain(node, f"{text!r} matches no file")


def _in_folder(folder: Path) -> list[Path]:
    return [path for path in _matches(folder, "**") if path.suffix.lower() in _SUFFIXES]


def _matches(folder: Path, pattern: str) -> list[Path]:
    """Unlike `Path.glob`, leave out hidden files: an editor's, and Kubernetes' copies."""
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    return sorted(path for name in names if (path := folder / name).is_file() or path.is_symlink())


def _file_or_pack(path: Path, name: str, suffix: str = ".yaml") -> Path | None:
    if path.exists() and not path.is_dir():
        return path
    return PACKS / f"{name}{suffix}" if name in pack_names() else None


def pack_names() -> list[str]:
    return sorted(pack.stem for pack in PACKS.glob("*.yaml") if "." not in pack.stem)


def _value_of(document: Document, key: str) -> Node | None:
    pairs = document.root.value if isinstance(document.root, MappingNode) else ()
    return next((value for name, value in pairs if name.value == key), None)
