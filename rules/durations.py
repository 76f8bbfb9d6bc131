"""Durations as people write them: 500ms, 90s, 1h30m, 2d."""

import re
from fractions import Fraction

_UNIT_MS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_UNIT_S = {"y": 365 * 86_400, "d": 86_400, "h": 3600, "m": 60, "s": 1}
_PART = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?)\s*(ms|d|h|m|s)\s*")
_LONGEST_MS = 36_500 * _UNIT_MS["d"]


def parse_duration(text: str) -> int:
    """Return the duration in milliseconds, or raise ValueError."""
    if not re.fullmatch(f"(?:{_PART.pattern})+", text.strip()):
        raise ValueError(f"cannot read {text!r} as a duration; write it like 500ms, 90s or 1h30m")
    total = sum(Fraction(number) * _UNIT_MS[unit] for number, unit in _PART.findall(text))
    if total != int(total):
        raise ValueError(f"{text!r} is not a whole number of milliseconds")
    if total > _LONGEST_MS:
        raise ValueError(f"{text!r} is longer than 100 years")
    return int(total)


def parse_window(text: str) -> int | None:
    return None if text == "unlimited" else parse_duration(text)


def format_duration(duration_ms: int) -> str:
    parts = []
    for unit, size in _UNIT_MS.items():
        number, duration_ms = divmod(duration_ms, size)
        if number:
            parts.append(f"{number}{unit}")
    return "".join(parts) or "0s"


def rounded(duration_ms: int) -> str:
    """Return a duration in its two largest units."""
    seconds = abs(duration_ms) / 1000
    sizes = [size for size in _UNIT_S.values() if size <= seconds][:2] or [1]
    left, parts = round(seconds / sizes[-1]) * sizes[-1], []
    for unit, size in _UNIT_S.items():
        number, left = divmod(left, size)
        parts += [f"{number}{unit}"] if number else []
    return " ".join(parts[:2]) or "0s"


def short_duration(duration_ms: int) -> str:
    """Like `rounded`, but less than a second keeps its milliseconds."""
    return rounded(duration_ms) if duration_ms >= 1000 else format_duration(duration_ms)
