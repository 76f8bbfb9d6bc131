"""Reading the maintenance table.

A column or a time that is misread would silence real outages, so doubt is an error here.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.events.timeforms import order_shown_by
from oncewatch.job.reading.flags import READING_FLAGS
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.sidetable import SideTable, read_side_table
from oncewatch.job.reading.usual import DEVICES, is_among, words_of
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule, location_columns
from oncewatch.rules.names import did_you_mean, fold, near_spellings, quoted
from oncewatch.rules.network.inventory import Inventory
from oncewatch.rules.network.keys import strings
from oncewatch.rules.network.maintenance import Maintenance, Work
from oncewatch.rules.network.recurrence import Repeat

_TIMES = {
    "start": ("start", "start time", "starts at", "planned start", "begin", "from", "开始时间"),
    "end": ("end", "end time", "ends at", "planned end", "until", "to", "结束时间"),
}
_OPTIONAL = {
    "repeat": ("repeat", "repeats", "recurrence", "rrule"),
    "timezone": ("timezone", "time zone", "tz", "tzid"),
}
_NOT_REPEATED = ("", "no", "none", "never", "once", "false", "-")
_NOTE = re.compile(
    r"\b(notes?|comments?|remarks?|reason|description|summary|title|ticket|change|owner|author"
    r"|contact|engineer|created|approved|updated)\b|^(id|no\.?|)$|备注|原因|工单"
)
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_LISTED_FAULTS = 10


def load_maintenance(
    path: Path | None, rules: Sequence[Rule], inventory: Inventory | None, options: ReadOptions
) -> Maintenance | None:
    if path is None:
        return None
    known = location_columns(rules).union(inventory.columns if inventory else ())
    usual = [*_TIMES["start"], *_TIMES["end"], "rule"]
    table = read_side_table(
        path, "maintenance table", options, lambda n: fold(n) in known or is_among(n, usual)
    )
    warnings = [f"{source} is one cell, and is no window" for source in table.notes[:3]]
    if not table.columns and not path.read_bytes().strip(b"\xef\xbb\xbf \t\r\n[]"):
        return Maintenance([], warnings)
    rows = list(_rows(table, path, known, options, warnings))
    check_maintenance(rows, rules)
    warnings += [f"{row.source}: the window has no length" for row in rows if row[0] == row[1]][:3]
    return Maintenance(rows, warnings)


def check_maintenance(rows: Sequence[Work], rules: Sequence[Rule]) -> None:
    names = {fold(rule.name): rule.name for rule in rules}
    faults = [f"{row.source}: the end is before the start" for row in rows if row.end < row.start]
    for name, row in {row.rule: row for row in reversed(rows) if row.rule}.items():
        if name not in names:
            hint = did_you_mean(name, names.values()) or "; remove its rows"
            faults.append(f"{row.source}: there is no rule {name!r}{hint}")
    _refuse(faults)


def _rows(
    table: SideTable, path: Path, known: set[str], options: ReadOptions, warnings: list[str]
) -> Iterator[Work]:
    ends = [_time_column(table, path, name) for name in _TIMES]
    records = []
    for line, *cells in zip(table.lines.numbers, *map(strings, table.values), strict=True):
        source = f"{table.lines.prefix}{line}"
        if any(cells[1:]):
            records.append((source, dict(zip(table.names, cells, strict=True))))
        elif cells[0]:
            warnings.append(f"{source} is one cell, and is no window")
    places = [name for name in table.names if name in known and name not in (*ends, "rule")]
    repeats, zones = (_optional_column(table, known, name) for name in _OPTIONAL)
    notes = []
    for column, name in zip(table.columns, table.names, strict=True):
        if name in (*ends, *places, "rule", repeats, zones):
            continue
        notes.append(name)
        if not _NOTE.search(words_of(column)):
            filled = [record for _, record in records if record[name]]
            is_sole = any(not any(record[place] for place in places) for record in filled)
            warnings += [_unknown(path, column, known, is_sole)] if filled else []

    texts = [record[name] for _, record in records for name in ends]
    own_zones = [_zone(record.get(zones) or options.timezone, at) for at, record in records]
    times, faults = _read_times(texts, [zone for zone in own_zones for _ in ends], options)
    _refuse([f"{records[n // 2][0]}: {ends[n % 2]}: {fault}" for n, fault in faults.items()])
    for (source, record), zone, *span in zip(
        records, own_zones, times[::2], times[1::2], strict=True
    ):
        place = {name: record[name] for name in places if record[name]}
        note = "; ".join(filter(None, map(record.get, notes)))
        row = Work(span[0], span[1], fold(record.get("rule", "")), place, source, note)
        yield _repeated(row, record.get(repeats, ""), zone)


def _optional_column(table: SideTable, known: set[str], name: str) -> str:
    """Return its name, or one that no record has. A location's column stays a location's."""
    pairs = zip(table.columns, table.names, strict=True)
    found = (own for column, own in pairs if own not in known and is_among(column, _OPTIONAL[name]))
    return next(found, "\0")


def _zone(text: str, source: str) -> str:
    try:
        return str(READING_FLAGS["timezone"](text))
    except ValueError as error:
        raise UsageError(f"{source}: timezone: {error}") from None


def _repeated(row: Work, text: str, zone: str) -> Work:
    if fold(text) in _NOT_REPEATED or row.end <= row.start:
        return row
    try:
        return row._replace(repeat=Repeat.parse(text, zone, row.start, row.end, date.today().year))
    except ValueError as error:
        raise UsageError(f"{row.source}: repeat: {error}") from None


def _time_column(table: SideTable, path: Path, name: str) -> str:
    pairs = zip(table.columns, table.names, strict=True)
    found = [own for column, own in pairs if is_among(column, _TIMES[name])]
    if name in table.names or len(found) == 1:
        return name if name in table.names else found[0]
    raise UsageError(
        f"the maintenance table {path} needs one column {name!r}; it has "
        + (quoted(table.columns) or "none")
    )


def _unknown(path: Path, column: str, known: Collection[str], is_sole: bool) -> str:
    """Return a warning, unless leaving the column out could widen a window."""
    text = f"the maintenance table {path} has the column {column!r}, which is no location"
    is_near = near_spellings(column, [*known, "rule"])
    if is_sole or is_near or set(words_of(column).split()) & {*DEVICES, *known}:
        hint = did_you_mean(column, [*known, "rule"])
        raise UsageError(
            f"{text} of the rules or the inventory ({quoted(sorted(known)) or 'they have none'})"
            + (hint or "; if it is only a note, call it 'note'")
        )
    return f"{text}, and is passed over"


def _read_times(
    texts: list[str], zones: list[str], options: ReadOptions
) -> tuple[list[int], Mapping[int, str]]:
    """A date alone is its midnight. The table's own order of dates wins over the alarms'."""
    texts = [f"{text} 00:00" if _DATE.fullmatch(text) else text for text in texts]
    if len(orders := set(filter(None, map(order_shown_by, texts)))) == 1:
        options = replace(options, date_order=orders.pop())
    times, faults = np.zeros(len(texts), np.int64), dict[int, str]()
    for zone in dict.fromkeys(zones):
        rows = [number for number, own in enumerate(zones) if own == zone]
        reader = TimeReader(replace(options, timezone=zone), is_unordered=True)
        times[rows], bad = reader.read(pa.array([texts[row] for row in rows], pa.string()))
        faults |= {rows[number]: fault for number, fault in bad.items()}
    return times.tolist(), dict(sorted(faults.items()))


def _refuse(faults: list[str]) -> None:
    if faults:
        more = [f"and {len(faults) - _LISTED_FAULTS:,} more"] * (len(faults) > _LISTED_FAULTS)
        raise UsageError("\n".join(faults[:_LISTED_FAULTS] + more))
