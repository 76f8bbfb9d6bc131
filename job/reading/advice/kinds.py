"""Recognising a standard's JSON, and the kinds of log, by their first bytes."""

import re

from oncewatch.job.reading.advice.sample import Doubt
from oncewatch.job.reading.formats.syslogforms import parts_of
from oncewatch.job.reading.formats.text import readable
from oncewatch.job.reading.formats.traps import parse_trap

_LINES = 300
_STANDARDS = {
    "ves": b'"commonEventHeader"',
    "tmf642": b'"alarmRaisedTime"',
    "rfc8632": b'"alarm-type-id"',
}
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_TIMES = (
    rf"\d+[-/.]\d+[-/.]\d+[T ]{_CLOCK}(?:Z|[+-]\d\d:?\d\d)?",
    rf"\d+/\w+/\d+:{_CLOCK} [+-]\d+",
    rf"[A-Z][a-z][a-z] +\d+,? (?:\d\d\d\d )?{_CLOCK}(?: \d\d\d\d)?",
    r"\b1\d{9}(?:\d\d\d|\.\d+)?\b",
)


def standard_of(head: bytes) -> Doubt | None:
    for preset, key in _STANDARDS.items():
        if key in head:
            return Doubt(f"it has the field {key.decode()}, so it needs", ["--preset", preset])
    return None


def log_kind(head: bytes, is_table: bool) -> Doubt | None:
    """Return the kind of log in a text without a known header. It `is_table` if rows are alike."""
    lines = [line[:2000] for line in head.split(b"\n", _LINES)[:_LINES] if line.strip()]
    texts = [line.decode(errors="replace") for line in lines]
    # Without MIBs, snmptrapd begins with hundreds of complaints.
    if any("time" in parse_trap(readable(line)) for line in head.split(b"\n") if b"]:" in line):
        return Doubt("it is a log of traps, which needs", ["--preset", "snmptrapd"])
    if 3 * sum(bool(parts.time[1] and parts.alarm[1]) for parts in map(parts_of, lines)) > len(
        lines
    ):
        return Doubt("its lines are syslog's, which need", ["--preset", "syslog"])
    for time in () if is_table else _TIMES:
        if 2 * sum(bool(re.search(time, text)) for text in texts) > len(texts):
            return Doubt(
                "it is a plain log; narrow the group 'alarm', and add one for the location, in",
                ["--extract", rf"line=(?P<time>{time})\W*(?P<alarm>.+)"],
            )
    return None
