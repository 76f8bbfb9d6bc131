"""The names that a log takes when it is rotated."""

import re

_SUFFIX = re.compile(r"(?<=[^/])(?:[._-]\d+(?:[_-]\d+)*)?(?:\.(?:gz|bz2|xz|zst))?$")


def family_of(name: str) -> str:
    """Return `net.log` for itself, `net.log.1` and `net.log-20240321.gz`."""
    return _SUFFIX.sub("", name, count=1)
