"""Finding the input's files."""

import glob
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from oncewatch.job.results import RESULT_NAMES
from oncewatch.job.settings import Settings
from oncewatch.rules.errors import UsageError

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload")


def find_files(inputs: Iterable[str], excluded: Sequence[Path] = ()) -> list[Path]:
    """Expand files, folders and globs. A file that is named twice is read once."""
    files: dict[Path, Path] = {}
    for given in inputs:
        found = list(list_files(given, excluded))
        if not found:
            cause = "holds no files" if Path(given).is_dir() else "matches no file"
            raise UsageError(f"the input {given} {cause}")
        for path in found:
            if not path.is_file():
                raise UsageError(f"the input {path} is not a regular file; save it to one first")
            files.setdefault(path.resolve(), path)
    return list(files.values())


def list_files(given: str, excluded: Sequence[Path]) -> Iterator[Path]:
    """Unless named outright, files that are hidden, unfinished or `excluded` are passed over."""
    if Path(given).exists() and not Path(given).is_dir():
        yield Path(given)
        return
    matches = [given] if Path(given).exists() else glob.glob(given, recursive=True)  # noqa: PTH207
    for root in map(Path, sorted(matches)):
        for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
            if any(part.startswith((".", "~$")) for part in path.relative_to(root).parts):
                continue
            whole = path.resolve()
            own = any(whole.is_relative_to(other) for other in excluded)
            if not own and path.suffix not in _UNFINISHED and path.is_file():
                yield path


def own_files(settings: Settings) -> list[Path]:
    """What the run itself reads or writes, and an input folder must not pass off as alarms."""
    paths = [Path(settings.rules) if settings.rules else None, settings.inventory, settings.state]
    paths.append(settings.maintenance)
    if isinstance(settings.out, Path):
        paths += [settings.out / name for name in RESULT_NAMES]
    return [path.resolve() for path in (*paths, settings.config) if isinstance(path, Path)]
