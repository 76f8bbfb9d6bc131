"""Recognising a standard's JSON, and the kinds of log, by their first bytes."""

import re
from collections.abc import Iterator

from oncewatch.job.reading.advice.sample import Doubt
from oncewatch.job.reading.events.statedzone import ZONE_NAMES
from oncewatch.job.reading.formats.syslogforms import parts_of
from oncewatch.job.reading.formats.text import readable
from oncewatch.job.reading.formats.traps import parse_trap
from oncewatch.job.reading.presets import PRESETS

_LINES = 2000
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_TIMES = (
    rf"\d+[-/.]\d+[-/.]\d+[T ]{_CLOCK}(?:Z| ?[+-]\d\d:?\d\d)?",
    rf"\d+/\w+/\d+:{_CLOCK} [+-]\d+",
    rf"[A-Z][a-z][a-z] +\d+,? (?:\d\d\d\d )?{_CLOCK}(?: \d\d\d\d)?",
    r"\b1\d{9}(?:\d\d\d|\.\d+)?\b",
)


def standard_of(head: bytes) -> Doubt | None:
    for name, preset in PRESETS.items():
        if preset.signs and all(f'"{sign}"'.encode() in head for sign in preset.signs):
            return Doubt(f'it has the field "{preset.signs[0]}", so it needs', ["--preset", name])
    return None


def log_kind(head: bytes, fit_as_table: float) -> Doubt | None:
    """Return the kind of log that fits a text better than a table does.

    A fit is the share of its lines that belong to a record with a time. A log may begin with any
    amount of other text, such as a device's settings or snmptrapd's complaints.
    """
    lines = [readable(line[:2000]) for line in head.split(b"\n", _LINES)[:_LINES] if line.strip()]
    fit, doubt = max(_fits(lines), key=lambda found: found[0])
    return doubt if fit > fit_as_table else None


def _fits(lines: list[str]) -> Iterator[tuple[float, Doubt]]:
    size = max(1, len(lines))
    first = next((n for n, line in enumerate(lines) if "time" in parse_trap(line)), size)
    yield (
        2.0 * (first < size),
        Doubt("it is a log of traps, which needs", ["--preset", "snmptrapd"]),
    )
    found = [own for own in (parts_of(line.encode()) for line in lines) if own.time[1]]
    named = sum(bool(own.alarm[1]) for own in found)
    # Almost any text after a time passes for a host and a program, but not for a vendor's mnemonic.
    is_syslog = 2 * named > len(found) and (3 * named > size or any(own.level[1] for own in found))
    syslog = Doubt("its lines are syslog's, which need", ["--preset", "syslog"])
    # Kiwi's lines fit a table with tabs just as well.
    is_plainly = all(own.host[1] and own.level[1] for own in found)
    yield (len(found) + is_plainly) / size * is_syslog, syslog
    for time in () if is_syslog else _TIMES:
        share = sum(bool(re.search(time, line)) for line in lines) / size
        words = {own for line in lines for own in re.findall(rf"(?:{time}) ([A-Z]{{3,4}})\b", line)}
        zones = "|".join(sorted(word for word in words if word.lower() in ZONE_NAMES))
        whole = time + rf"(?: (?:{zones})\b)?" * bool(zones)
        text = "it is a plain log; narrow the group 'alarm', and add one for the location, in"
        # A table's rows have times too, so this must fit clearly better.
        yield (
            0.8 * share * (share > 0.25),
            Doubt(text, ["--extract", rf"line=(?P<time>{whole})\W*(?P<alarm>.+)"]),
        )
