"""Reading the maintenance table.

A column or a time that is misread would silence real outages, so doubt is an error here.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.events.statedzone import other_zone
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.events.timeforms import order_shown_by
from oncewatch.job.reading.flags import READING_FLAGS
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.sidetable import SideTable, read_side_table
from oncewatch.job.reading.workcolumns import TIMES, WorkColumns, is_time
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule, location_columns
from oncewatch.rules.names import did_you_mean, fold, quoted
from oncewatch.rules.network.inventory import Inventory
from oncewatch.rules.network.keys import strings
from oncewatch.rules.network.maintenance import Maintenance, Work
from oncewatch.rules.network.recurrence import Repeat, after_skip

_NOT_REPEATED = ("", "no", "none", "never", "once", "false", "-")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_SEPARATORS = r"[,;|\n，、]| / | & | and "
_MANY = re.compile(r"[*?]|^(all|any)$|\.\.| (to|-) ", re.IGNORECASE)
_A_WORD = re.compile(r"\w(?:[\w.-]*\w)?")
_LISTED_FAULTS = 10

_Listed = Callable[[str], set[str]]
"""Returns the values that the inventory has in a column."""


def load_maintenance(
    path: Path | None, rules: Sequence[Rule], inventory: Inventory | None, options: ReadOptions
) -> Maintenance | None:
    if path is None:
        return None
    known = location_columns(rules).union(inventory.columns if inventory else ())

    def is_known(title: str) -> bool:
        return fold(title) in (*known, "rule") or any(is_time(title, name) for name in TIMES)

    table = read_side_table(path, "maintenance table", options, is_known)
    warnings = [f"{source} is one cell, and is no window" for source in table.notes[:3]]
    warnings += table.warnings
    if not table.columns and not path.read_bytes().strip(b"\xef\xbb\xbf \t\r\n[]"):
        return Maintenance([], warnings)

    @cache
    def listed(column: str) -> set[str]:
        return set(inventory.table([column]).get(column, ())) if inventory else set()

    rows = list(_rows(table, WorkColumns(table, path, known), listed, options, warnings))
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
    table: SideTable,
    columns: WorkColumns,
    listed: _Listed,
    options: ReadOptions,
    warnings: list[str],
) -> Iterator[Work]:
    records, ends, called_off = [], columns.ends, list[str]()
    for line, *cells in zip(table.lines.numbers, *map(strings, table.values), strict=True):
        source, record = f"{table.lines.prefix}{line}", dict(zip(table.names, cells, strict=True))
        if any(cells[1:]) and columns.holds(record, source, called_off):
            records.append((source, record))
        elif cells[0] and not any(cells[1:]):
            warnings.append(f"{source} is one cell, and is no window")
    unplaced = [own for own in records if not any(map(own[1].get, (*columns.places, "rule")))]
    named = set().union(*map(listed, columns.known)) if columns.has_unknown or unplaced else set()
    named = {name for name in named if not name.isdigit()}
    warnings += called_off[:3] + columns.warnings([record for _, record in records], named)
    for source, record in unplaced[:_LISTED_FAULTS]:
        words = {word for name in columns.notes for word in _A_WORD.findall(record[name])}
        if (meant := sorted(words & named)) or len(unplaced) < len(records):
            hint = f", and not just the {quoted(meant)} of its note" if meant else ""
            warnings.append(f"{source} names no location, so it covers the whole network{hint}")

    texts = [
        " ".join(map(record.__getitem__, end)).strip() for _, record in records for end in ends
    ]
    usual = (
        "" if all(own.get(columns.zone) for _, own in records) else _zone_of(table, ends, options)
    )
    zones = [_zone(record.get(columns.zone) or usual, at) for at, record in records]
    times, faults = _read_times(texts, [zone for zone in zones for _ in ends], options)
    _refuse([f"{records[n // 2][0]}: {ends[n % 2][-1]}: {fault}" for n, fault in faults.items()])
    doubts: list[str] = []
    for (source, record), zone, start, end in zip(
        records, zones, times[::2], times[1::2], strict=True
    ):
        note = "; ".join(filter(None, map(record.get, columns.notes)))
        row = Work(
            after_skip(start, end, zone), end, fold(record.get("rule", "")), {}, source, note
        )
        row = _repeated(row, record.get(columns.repeat, ""), zone)
        places = [name for name in columns.places if record[name]]
        values = (_values(record[name], name, listed, source, doubts) for name in places)
        yield from (
            row._replace(place=dict(zip(places, own, strict=True))) for own in product(*values)
        )
    warnings += doubts[:_LISTED_FAULTS]


def _values(cell: str, column: str, listed: _Listed, source: str, doubts: list[str]) -> list[str]:
    """Return the locations in a cell, which may list several if the inventory has each of them."""
    parts = [own.strip() for own in re.split(_SEPARATORS, cell) if own.strip()]
    if "=" in cell or not (parts[1:] or _MANY.search(cell)) or cell in listed(column):
        return [cell]
    if parts[1:] and listed(column).issuperset(parts):
        return parts
    doubts.append(
        f"{source}: {cell!r} is taken for the name of one {column}; give each a row of its own, "
        "or leave the cell blank for all"
    )
    return [cell]


def _zone_of(table: SideTable, ends: Sequence[Sequence[str]], options: ReadOptions) -> str:
    """Return the zone of the rows that name none: that of the header or title, or `--timezone`."""
    titles = [table.columns[table.names.index(name)] for end in ends for name in end]
    stated = other_zone(titles, table.titles, options)
    if stated and not stated.key:
        raise UsageError(
            f"{table.lines.prefix} {stated.place.strip()[:80]!r} says that the times are in "
            f"{stated.text}, and not in {options.timezone}; name its region with "
            f"--zone {stated.text}=ZONE, or in a column 'timezone'"
        )
    return stated.key if stated and stated.key else options.timezone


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
        reader = TimeReader(replace(options, timezone=zone, preset=None), is_unordered=True)
        times[rows], bad = reader.read(pa.array([texts[row] for row in rows], pa.string()))
        faults |= {rows[number]: fault for number, fault in bad.items()}
    return times.tolist(), dict(sorted(faults.items()))


def _refuse(faults: list[str]) -> None:
    if faults:
        more = [f"and {len(faults) - _LISTED_FAULTS:,} more"] * (len(faults) > _LISTED_FAULTS)
        raise UsageError("\n".join(faults[:_LISTED_FAULTS] + more))
