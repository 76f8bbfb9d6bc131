"""Which column of a sample holds the time, and which flags it needs."""

import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.advice.sample import Doubt, Sample
from oncewatch.job.reading.events.statedzone import other_zone
from oncewatch.job.reading.events.timecolumn import SERIAL_DAY, Milliseconds, TimeFault, TimeReader
from oncewatch.job.reading.events.timeforms import day_without_year, order_shown_by
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.usual import ZONES, is_among, is_later, looks_like_time
from oncewatch.rules.names import quoted

_TRIED = 60
_LIKELY = {
    "CST": "America/Chicago", "CDT": "America/Chicago", "MST": "America/Denver",
    "PST": "America/Los_Angeles", "BST": "Europe/London", "IST": "Asia/Kolkata",
}  # fmt: skip
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")
_DATE = re.compile(r"[^:]*\d[ ./-]\w+[ ,./-]+\d+")
_HALF_DAY = re.compile(r"(?i)[ap]\.?m\.?")
_SOME_ZONE = "--timezone", "Europe/Paris"
_ZONED = re.compile(r"\d:\d\d.*(\dZ|[+-]\d\d(:?\d\d)?|\b[A-Z]{2,4}T|UTC|\w/\w+\]?)\b|^[\d.Ee+]+$")


def cells_of(sample: Sample, columns: Sequence[str]) -> list[str]:
    parts = zip(*(sample.cells.get(column, ()) for column in columns), strict=False)
    return [" ".join(part) for part in parts if all(part)]


def holds_times(sample: Sample, columns: Sequence[str], options: ReadOptions) -> bool:
    """Tell whether most cells are times, under one flag or another."""
    cells = cells_of(sample, columns)
    cells = cells[:: len(cells) // _TRIED + 1]
    if looks_like_time(columns[0]) or options.time_unit:
        cells = [re.sub(r"^\d{1,8}([.,]\d+)?$", "1700000000", cell) for cell in cells]
    cells = ["1700000000" if SERIAL_DAY.fullmatch(cell) else cell for cell in cells]
    cells = [re.sub(r" [A-Z]{1,4}T$", "", cell) for cell in cells]
    trials = (ReadOptions(date_order=order, year=2000) for order in ("dmy", "mdy"))
    return any(2 * len(_read(cells, trial)[1]) < len(cells) for trial in trials)


def time_candidates(sample: Sample, options: ReadOptions) -> list[tuple[str, ...]]:
    """Return the columns, or pairs of them, that hold times: the likeliest for a raise first."""
    found: list[tuple[str, ...]] = [(c,) for c in sample.cells if holds_times(sample, [c], options)]
    names = list(sample.cells)
    for index, clock in enumerate(names):
        if (cells := sample.filled(clock)) and _CLOCK.fullmatch(cells[0]):
            nearest = sorted(names, key=lambda name: abs(names.index(name) - index + 0.1))
            dates = (
                d for d in nearest if (d,) not in found and holds_times(sample, [d, clock], options)
            )
            found += [(date, clock)] if (date := next(dates, None)) else []

    def doubtfulness(columns: tuple[str, ...]) -> tuple[bool, ...]:
        is_often_blank = 10 * len(cells_of(sample, columns)) < 9 * sample.size
        is_last = bool(re.search("(?i)last|latest|最近|最后", columns[0]))
        return is_later(columns[0]), is_often_blank, not looks_like_time(columns[0]), is_last

    return sorted(found, key=doubtfulness)


def with_clock(sample: Sample, column: str, others: Sequence[str]) -> tuple[str, ...]:
    """Return a column, with the one among `others` that has the other half of its times."""

    def is_clock(name: str) -> bool:
        return any(map(_CLOCK.fullmatch, sample.filled(name)))

    pairs = ((other, column) if is_clock(column) else (column, other) for other in others)
    found = (p for p in pairs if is_clock(p[1]) and any(map(_DATE.fullmatch, sample.cells[p[0]])))
    return next(found, (column,))


def rest_of_time(sample: Sample, chosen: Sequence[str], options: ReadOptions) -> Doubt | None:
    """Return a doubt if a further column has the time's AM or PM, or a zone that changes it."""
    if not (cells := cells_of(sample, chosen)) or _has_zone(cells[0]):
        return None
    others = {name: set(sample.filled(name)) for name in sample.cells if name not in chosen}
    more = [name for name, own in others.items() if own and all(map(_HALF_DAY.fullmatch, own))]
    more += [name for name, own in others.items() if own and is_among(name, ZONES)][:1]
    if not more:
        return None
    trial = replace(options, date_order=options.date_order or "dmy", year=options.year or 2000)
    (before, old), (after, new) = (
        min(
            (_read(own, replace(trial, date_order=order)) for order in (trial.date_order, "mdy")),
            key=lambda found: len(found[1]),
        )
        for own in (cells, cells_of(sample, [*chosen, *more]))
    )
    if np.array_equal(before, after):
        return None
    if len(new) > len(old) + len(cells) // 2 and not any(own.flag for own in new.values()):
        return Doubt(f"{quoted(more)} is not understood, so times are read in {options.timezone}")
    flags = ["--map", f"time={'+'.join([*chosen, *more])}"]
    return Doubt(f"the time goes on in {quoted(more)}, which is read only with", flags)


def zone_doubt(sample: Sample, chosen: Sequence[str], options: ReadOptions) -> Doubt | None:
    """Return a doubt if the table states another zone than its times are read in."""
    cells, stated = cells_of(sample, chosen), other_zone(chosen, sample.titles, options)
    if not (stated and cells) or _has_zone(cells[0]):
        return None
    text = f"the times are read in {options.timezone}, but {stated.place.strip()[:80]!r} says "
    if stated.key is None:
        return Doubt(f"{text}{stated.text}; name its region, as in", _SOME_ZONE, False)
    return Doubt(
        f"{text}{stated.text}; give", ["--timezone", stated.key], options.timezone == "UTC"
    )


def time_doubts(
    sample: Sample, chosen: Sequence[str], path: Path, options: ReadOptions
) -> Iterator[Doubt]:
    cells, is_whole = cells_of(sample, chosen), sample.is_whole
    faults = list(_read(cells, options)[1].values())

    def named(*flags: str) -> list[str]:
        return [fault for fault in faults if fault.flag in flags]

    if named("--year"):
        flags = ["--year", str(_year_of_first(cells, path))]
        yield Doubt(
            "the times have no year; by the file's date, its first line's is given by", flags
        )
    if 2 * len(named("--time-unit excel")) > len(cells):
        yield Doubt(
            "the times look like a spreadsheet's day numbers, which need", ["--time-unit", "excel"]
        )
    elif 2 * len(named("--time-unit", "--time-unit excel")) > len(cells):
        text = "the times are too small to show their unit (s, ms, us or ns); seconds would be"
        yield Doubt(text, ["--time-unit", "s"])
    if named("--date-order") and len(set(filter(None, map(order_shown_by, cells)))) != 1:
        order = min(
            ("dmy", "mdy", "ymd"), key=lambda o: _untidiness(cells, replace(options, date_order=o))
        )
        text = "nothing so far shows the order of day, month and year; the times lie closest with"
        yield Doubt(text, ["--date-order", order], is_whole or not re.search(r"\d{4}", cells[0]))
    unclear = {re.findall(r"--zone (\w+)=", own)[0]: own for own in reversed(named("--zone"))}
    for name, fault in sorted(unclear.items())[:10]:
        yield Doubt(f"{fault}, as in", ["--zone", f"{name}={_LIKELY.get(name, '+01:00')}"], False)
    if stated := zone_doubt(sample, chosen, options):
        yield stated
    elif not unclear and options.timezone == "UTC" and cells and not _has_zone(cells[0]):
        text = (
            "the times have no zone, and are read as UTC; if they are local, name the zone, as in"
        )
        yield Doubt(text, _SOME_ZONE, False)


def _has_zone(cell: str) -> bool:
    return bool(_ZONED.search(cell) and not SERIAL_DAY.fullmatch(cell))


def _read(cells: list[str], options: ReadOptions) -> tuple[Milliseconds, dict[int, TimeFault]]:
    return TimeReader(options, exact_numbers=True).read(pa.array(cells, pa.string()))


def _untidiness(cells: list[str], options: ReadOptions) -> tuple[int, int]:
    times, faults = _read(cells, options)
    return len(faults), int(np.ptp(np.delete(times, list(faults)))) if len(faults) < len(
        cells
    ) else 0


def _year_of_first(cells: list[str], path: Path) -> int:
    """A file was last written after its first line was, and most likely within a year."""
    written = time.gmtime(path.stat().st_mtime + 86_400)
    first = next(filter(None, map(day_without_year, cells)))
    return written.tm_year - (first > (written.tm_mon, written.tm_mday))
