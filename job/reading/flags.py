"""Parsing the flags that say how to read. Arrow is imported only for a pattern."""

import codecs
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.presets import PRESETS
from oncewatch.job.terminal import warn
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean, fold
from oncewatch.rules.parsing.document import one_of


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name.strip() and value.strip()):
        raise ValueError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def _extraction(text: str) -> tuple[str, str]:
    from oncewatch.job.reading.formats.extracting import checked, groups_of

    column, _, pattern = text.partition("=")
    if not (column.strip() and pattern) or "(?" in column:
        raise ValueError(
            f"{text[:200]!r} is not of the form COLUMN=PATTERN; a log's column is 'line'"
        )
    if not groups_of(pattern := checked(pattern)):
        raise ValueError("the pattern has no named group, like (?P<alarm>...)")
    return column.strip(), pattern


class _Pattern(NamedTuple):
    column: str
    text: str


def _clear(text: str) -> tuple[str, str]:
    column, _, pattern = text.partition("~")
    if "=" in column or not (column.strip() and pattern):
        return _pair(text)
    from oncewatch.job.reading.formats.extracting import checked

    return _Pattern(column.strip(), checked(pattern))


def _year(text: str) -> int:
    if not re.fullmatch(r"(19[7-9]|2[0-9][0-9])[0-9]", text):
        raise ValueError(f"{text!r} is not a year like 2024")
    return int(text)


def _zone(text: str) -> str:
    try:
        return ZoneInfo(text).key
    except (KeyError, ValueError, OSError):
        zones = [zone for zone in available_timezones() if "/" in zone]
        hint = did_you_mean(text, zones) or "; use a name like Asia/Shanghai"
        raise ValueError(f"there is no zone {text!r}{hint}") from None


def _named_zone(text: str) -> tuple[str, str]:
    name, meaning = _pair(text)
    is_offset = re.fullmatch(r"[+-](0?\d|1[0-4])(:?[0-5]\d)?", meaning)
    return name, meaning if is_offset else _zone(meaning)


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except (LookupError, ValueError):
        raise ValueError(f"there is no encoding {text!r}; try utf-8, gbk or cp1252") from None
    name = codecs.lookup(text).name
    return {"gb2312": "gb18030", "gbk": "gb18030", "utf-8-sig": "utf-8"}.get(name, name)


READING_FLAGS: dict[str, Callable[[str], Any]] = {
    "map": _pair,
    "time_unit": one_of("s", "ms", "us", "ns", "excel"),
    "year": _year,
    "extract": _extraction,
    "pair": _pair,
    "timezone": _zone,
    "date_order": one_of("dmy", "mdy", "ymd"),
    "encoding": _encoding,
    "sheet": str,
    "clear_when": _clear,
    "preset": one_of(*PRESETS),
    "zone": _named_zone,
    "ignore_when": _clear,
    "inventory_map": _pair,
}


def read_options(parsed: dict[str, Any]) -> ReadOptions:
    """Return the options for the values of those flags that were given."""
    for kind in ("clear", "ignore"):
        given = parsed.get(f"{kind}_when", ())
        parsed[f"{kind}_when"] = tuple(own for own in given if not isinstance(own, _Pattern))
        parsed[f"{kind}_patterns"] = tuple(own for own in given if isinstance(own, _Pattern))
    _check_pairs(parsed.get("pair", ()))
    # A config file may give these as a mapping, which no parser has seen.
    try:
        parsed["zone"] = tuple(_named_zone("=".join(pair)) for pair in parsed.get("zone", ()))
    except ValueError as error:
        raise UsageError(f"zone: {error}") from None
    return ReadOptions(maps={fold(n): column for n, column in parsed.pop("map", ())}, **parsed)


def warn_of_repeated_maps(maps: Sequence[tuple[str, str]]) -> None:
    last = {fold(name): column for name, column in maps}
    for name, column in maps:
        if fold(column) != fold(kept := last[fold(name)]):
            warn(f"--map {name} is given twice; {kept!r} is used, and {column!r} is not")


def _check_pairs(pairs: Sequence[tuple[str, str]]) -> None:
    raises = {fold(clear): fold(raised) for raised, clear in pairs}
    for raised, clear in pairs:
        if raises[fold(clear)] != fold(raised) or fold(raised) in raises:
            raise UsageError(f"--pair {raised}={clear}: a clear ends one alarm, and raises none")
