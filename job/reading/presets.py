"""What each `--preset` reads, and which columns it gives."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from oncewatch.job.reading.formats import standards


class Preset(NamedTuple):
    """Each gives `time`, `alarm` and its `location`. Without `events`, it reads a log."""

    location: str
    events: Callable[[standards.Record], Iterator[standards.Record]] | None = None
    signs: tuple[str, ...] = ()
    """The fields that show its JSON."""
    roles: tuple[str, ...] = ()
    """Which of `id`, `severity` and `cleared_at` are its own columns of those names."""
    reference: tuple[str, ...] = ()
    """The columns by which a clear may name its raise. The last one is an id."""


_BY_ALARM_ID = ("resource", "alarmId")

PRESETS = {
    "ves": Preset("resource", standards.ves, ("commonEventHeader",), (), _BY_ALARM_ID),
    "3gpp": Preset(
        "resource",
        standards.ts28532,
        ("notificationType", "alarmId"),
        ("severity", "cleared_at"),
        _BY_ALARM_ID,
    ),
    "tmf642": Preset(
        "resource",
        standards.tmf642,
        ("alarmRaisedTime",),
        ("id", "severity", "cleared_at"),
        ("id",),
    ),
    "rfc8632": Preset(
        "resource", standards.rfc8632, ("alarm-type-id",), ("severity", "cleared_at")
    ),
    "syslog": Preset("host"),
    "snmptrapd": Preset("host"),
}
