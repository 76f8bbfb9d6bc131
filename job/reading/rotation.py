"""The names that a log takes when it is rotated."""

import re

_SUFFIX = re.compile(r"(?<=[^/])(?:[._-]\d+(?:[_-]\d+)*)?(?:\.(?:gz|bz2|xz|zst))?$")


def family_of(name: str) -> str:
    """Return `net.log` for itself, `net.log.1` and `net.log-20240321.gz`."""
    return _SUFFIX.sub("", name, count=1)


def order_written(name: str) -> tuple[str, bool, int]:
    """Return a key that sorts a log's files from the oldest: `log.2`, `log.1`, `log`."""
    suffix = name.removeprefix(family := family_of(name))
    digits = "".join(re.findall(r"\d+", re.sub(r"\.bz2$", "", suffix)))
    counts_down = suffix.startswith(".") and len(digits) < 4
    return family, not digits, int(digits[:40] or 0) * (-1 if counts_down else 1)
