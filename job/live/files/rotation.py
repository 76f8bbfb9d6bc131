"""The names that a log takes when it is rotated."""

import glob
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase

_SUFFIX = re.compile(r"(?<=[^/])(?:[._-]\d+(?:[_-]\d+)*)?(?:\.(?:gz|bz2|xz|zst))?$")


def family_of(name: str) -> str:
    """Return `net.log` for itself, `net.log.1` and `net.log-20240321.gz`."""
    return _SUFFIX.sub("", name, count=1)


def rotated_from(given: str) -> Iterator[str]:
    """Yield what an input that names a file, or is a glob, has been rotated to."""
    for pattern in dict.fromkeys([glob.escape(given), given]):
        for name in glob.glob(f"{pattern}[._-]*", recursive=True):  # noqa: PTH207
            family = family_of(name)
            if family != name and fnmatchcase(family, pattern.replace("**/", "*")):
                yield name
