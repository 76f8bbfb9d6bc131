"""The names that exports usually give their columns."""

import re
from collections.abc import Iterable, Sequence
from functools import cache

from oncewatch.rules.names import fold

TIMES = (
    "time", "timestamp", "@timestamp", "ts", "datetime", "date", "event time", "alarm time",
    "occurred", "occurred on", "occurred at", "occurrence time", "occur time", "first occurrence",
    "raised", "raised at", "raised on", "raise time", "raised time", "alarm raised time",
    "start time", "start timestamp", "created at", "发生时间", "告警时间", "时间",
)  # fmt: skip
ALARMS = (
    "alarm", "alarm name", "alarm title", "alarm text", "alarm code", "alarm id", "alarm type",
    "alertname", "alert", "specific problem", "problem", "probable cause", "event", "event name",
    "name", "告警名称", "告警标题", "告警码", "告警类型", "告警",
)  # fmt: skip
SEVERITIES = ("severity", "perceived severity", "alarm severity", "告警级别", "级别")
ZONES = ("timezone", "time zone", "tz", "tzid", "utc offset", "时区")
DEVICES = ("resource", "device", "device id", "host", "source", "node", "ne", "cell", "site")

_TIME_WORDS = re.compile(
    r"\b(time|timestamp|datetime|date)\b|\b(occurred|raised|cleared|created) (on|at)\b|时间"
)
_LATER_WORDS = re.compile(
    r"\b(clear\w*|ends?|ended|expir\w+|resolved|closed|cancel\w*|ack\w*|recover\w*|update\w*)\b"
    r"|\b(restor\w+|fixed|repaired)\b|^r clock$|恢复|清除|结束|确认"
)
_ENDING_WORDS = re.compile(
    r"\b(clear\w*|ends?|ended|recover\w*|resol\w+|ceased?|closed?|cancel\w*)\b"
    r"|\b(restor\w+|fixed|repaired)\b|^r clock$|恢复|清除|结束"
)


def words_of(name: str) -> str:
    """Make `eventTime`, `EVENT_TIME` and `Event Time (UTC)` alike."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]|\(.*\)$|#[0-9]+$", " ", name)
    return fold(spaced)


def is_among(name: str, usual: Sequence[str]) -> bool:
    return words_of(name).replace(" ", "") in _unspaced(tuple(usual))


@cache
def _unspaced(names: tuple[str, ...]) -> set[str]:
    return {name.replace(" ", "") for name in names}


def spellings(usual: Iterable[str]) -> list[str]:
    return [name.replace(" ", joint) for name in usual for joint in ("_", "", "-", " ")]


def is_severity(name: str) -> bool:
    return is_among(name, SEVERITIES)


def looks_like_time(name: str) -> bool:
    words = words_of(name)
    return is_among(name, TIMES) or bool(_TIME_WORDS.search(words) and "zone" not in words)


def is_later(name: str) -> bool:
    """Tell whether a column is about what happens to an alarm after its raising."""
    return bool(_LATER_WORDS.search(words_of(name)))


def is_about_ending(name: str) -> bool:
    return bool(_ENDING_WORDS.search(words_of(name)))
