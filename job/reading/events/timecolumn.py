"""A column of times as milliseconds. ISO and epoch columns never leave Arrow and NumPy."""

import re
import shlex
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from itertools import starmap
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.events.rounding import rounded_down
from oncewatch.job.reading.events.timeforms import (
    EPOCH,
    MILLISECOND,
    PLAUSIBLE_S,
    SERIAL_DAY_OF_EPOCH,
    UNIT_NS,
    Moment,
    SmallNumberError,
    UnclearTimeError,
    Zones,
    day_without_year,
    parse_time,
)
from oncewatch.job.reading.events.years import Years, day_of_year, nearest_years, years_from
from oncewatch.job.reading.formats.cells import coded, texts, trimmed
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.limits import EARLIEST_MS, LATEST_MS
from oncewatch.rules.errors import FlagError, UsageError
from oncewatch.rules.network.keys import numbered, strings

Milliseconds = NDArray[np.int64]

_BAD = np.iinfo(np.int64).min
_QUARTER_HOUR_MS = 900_000
_RECENT_MS = 2 * _QUARTER_HOUR_MS
_FEW = 100
_EXPONENT = re.compile(r"[0-9][.,]?[0-9]*[eE][+-]?[0-9]{1,2}")
SERIAL_DAY = re.compile(r"[345][0-9]{4}[.,][0-9]+")
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
_FORMS = (_ISO + r"(Z|[+-]\d\d:\d\d)$", _ISO + "$", r"^\d{1,18}$")


class TimeFault(str):
    """Why a cell is no time, with the `flag` that would make it one."""

    flag = ""


class _NoYearError(ValueError):
    pass


class TimeReader:
    """Reads time columns.

    `find_date_order` looks through the whole column. Without it, as on a topic, there is no one
    to ask, and a time that a flag would settle is a bad time rather than a UsageError.

    In a `live` input, a number that shows no unit is taken for the time of a clock that is decades
    off, in the unit of the other times. Times without a year need no `--year` there.

    A spreadsheet rounds a number that it writes with an exponent, so only `exact_numbers` may
    have one. Where the input `is_unordered`, `--year` does not roll over. Otherwise `years` turns
    the days of the next times into their years.

    A syslog device may be given any word for its zone. One that is not known is reported in
    `remarks`, and its time is taken to be local.
    """

    def __init__(
        self,
        options: ReadOptions,
        find_date_order: Callable[[], str | None] | None = None,
        live: bool = False,
        exact_numbers: bool = False,
        is_unordered: bool = False,
        years: Callable[[Numbers], Numbers] | None = None,
    ) -> None:
        self._live = live
        self._exact_numbers = exact_numbers
        self._is_unordered = is_unordered
        self._year, self._years = options.year, years or Years(options.year or 0).of
        self._usual_unit: str | None = None
        self._unit = options.time_unit
        self._zone = ZoneInfo(options.timezone)
        self._zones = Zones(self._zone, {name.lower(): meaning for name, meaning in options.zone})
        self._takes_any_zone = options.preset == "syslog"
        self.remarks = Counter[str]()
        self.years: set[int] = set()
        """Those that were given to times without one."""
        self._find_date_order = find_date_order
        self._given_order = options.date_order
        self.found_order: str | None = None
        self.shifts = Counter[str]()
        """How many times fell in an hour that daylight saving `repeated` or `skipped`."""

    def read(
        self, column: pa.Array, since: Milliseconds | None = None
    ) -> tuple[Milliseconds, dict[int, TimeFault]]:
        """Return the times, and what is wrong with each row that has none.

        For the times of clears, `since` has those of their raises.
        """
        times = self._read_uniform(column)
        if times is None:
            column = texts(column)
            times = np.full(len(column), _BAD)
            for form in _forms_in(column) if len(column) > _FEW else ():
                mask = pc.match_substring_regex(column, form).fill_null(False)
                if (
                    mask.true_count
                    and (some := self._read_uniform(column.filter(mask))) is not None
                ):
                    times[mask.to_numpy(zero_copy_only=False)] = some
        rest = np.flatnonzero((times < EARLIEST_MS) | (times > LATEST_MS))
        if not len(rest):
            return times, {}
        times = times.copy()
        times[rest], faults = self._read_each(
            column.take(rest), len(column), None if since is None else since[rest]
        )
        return times, {int(rest[row]): fault for row, fault in faults.items()}

    def _read_uniform(self, column: pa.Array) -> Milliseconds | None:
        """Read a column that is all in one of the common forms, or return None."""
        if column.null_count or not len(column):
            return None
        kind = column.type
        if pa.types.is_timestamp(kind):
            times = _scale(column.cast(pa.int64()).to_numpy(), kind.unit)
            return times if kind.tz else self._from_wall_clock(times)
        if self._unit == "excel" and (days := _serial_days(column)) is not None:
            return self._from_wall_clock(days)
        if pa.types.is_signed_integer(kind):
            return self._from_numbers(column.cast(pa.int64()).to_numpy())
        if not pa.types.is_string(kind):
            return None
        first = column[0].as_py()
        if first.isdecimal() and pc.all(pc.ascii_is_decimal(column)).as_py():
            target = pa.int64()
        elif first[4:5] == "-" and pc.min(pc.binary_length(column)).as_py() >= 16:
            zoned = first.endswith("Z") or any(sign in first[16:] for sign in "+-")
            target = pa.timestamp("us", "UTC" if zoned else None)
        else:
            return None
        try:
            return self._read_uniform(column.cast(target))
        except pa.ArrowInvalid:
            return None

    def _from_numbers(self, numbers: Milliseconds) -> Milliseconds:
        if self._unit == "excel":
            return np.full(len(numbers), _BAD)
        if self._unit:
            in_range = np.abs(numbers) <= LATEST_MS * 10**6 / UNIT_NS[self._unit]
            return np.where(in_range, _scale(numbers, self._unit), _BAD)
        times = np.full(len(numbers), _BAD)
        for unit, size in UNIT_NS.items():
            low, high = (bound * (10**9 // size) for bound in PLAUSIBLE_S)
            mask = (numbers >= low) & (numbers < high)
            if 2 * np.count_nonzero(mask) >= len(mask):
                self._usual_unit = unit
            if mask.all():
                return _scale(numbers, unit)
            times[mask] = _scale(numbers[mask], unit)
        return times

    def _read_each(
        self, column: pa.Array, rows_in_block: int, since: Milliseconds | None
    ) -> tuple[Milliseconds, dict[int, TimeFault]]:
        """Parse each different text once. Among many, those of five minutes count as one."""
        column = trimmed(column)
        rounded, added = rounded_down(column) if len(column) > _FEW else (column, 0)
        indexes, values = coded(rounded)
        indexes, dated = self._with_years(indexes, values, since)
        times, local = np.full(len(dated), _BAD), np.zeros(len(dated), bool)
        errors: dict[int, Exception] = {}
        sizes = np.bincount(indexes, minlength=len(dated))
        for index, (text, year) in enumerate(dated):
            try:
                ms, is_local, unknown_zone = self._parse(text, year)
                if unknown_zone:
                    self._note_zone(unknown_zone, int(sizes[index]))
                if not EARLIEST_MS <= ms <= LATEST_MS:
                    raise ValueError("it is not between the years 1 and 9999")
                times[index], local[index] = ms, is_local
            except UsageError:
                raise
            except (ValueError, OverflowError) as error:
                errors[index] = error
        times, local = times[indexes], local[indexes]
        bad = np.flatnonzero(times == _BAD)
        times += added
        times[local] = self._from_wall_clock(times[local])
        why = list(
            zip(strings(column.take(bad)), map(errors.get, indexes[bad].tolist()), strict=True)
        )
        if self._find_date_order:
            _refuse_what_a_flag_settles(why, rows_in_block)
        times[bad] = _BAD
        return times, dict(zip(bad.tolist(), starmap(_fault, why), strict=True))

    def _note_zone(self, name: str, size: int) -> None:
        advice = f"say what it means with --zone {shlex.quote(name + '=ZONE')}"
        if not self._takes_any_zone:
            raise ValueError(f"if {name!r} is a zone, {advice}")
        if size and len(self.remarks) < _FEW:
            taken = f"are read as if in {self._zone.key}"
            self.remarks[f"times have the unknown zone {name!r}, and {taken}; {advice}"] += size

    def _with_years(
        self, indexes: Numbers, values: list[str], since: Milliseconds | None
    ) -> tuple[Numbers, list[tuple[str, int]]]:
        """Number the texts again, each with the year that it lacks, or 0. An unknown one is -1."""
        days = np.full(len(values), -1)
        for index, text in enumerate(values):
            with suppress(ValueError):
                days[index] = day_of_year(*date) if (date := day_without_year(text)) else -1
        rows = np.flatnonzero(days[indexes] >= 0)
        if not len(rows):
            return indexes, [(text, 0) for text in values]
        years, own = np.zeros(len(indexes), np.int64), days[indexes[rows]]
        if self._year is None:
            years[rows] = nearest_years(own) if self._live else -1
        elif since is not None:
            years[rows] = years_from(own, since[rows])
        else:
            years[rows] = self._year if self._is_unordered else self._years(own)
            self.years.update([int(years[rows].min()), int(years[rows].max())])
        indexes, pairs = numbered(pa.array(years * len(values) + indexes))
        dated = (divmod(pair, len(values)) for pair in pairs.to_pylist())
        return indexes, [(values[index], year) for year, index in dated]

    def _parse(self, text: str, year: int) -> Moment:
        if year < 0:
            raise _NoYearError("it has no year; give that of the file's first line with --year")
        if self._exact_numbers and _EXPONENT.fullmatch(text):
            text = f"{Decimal(text):f}"
        try:
            return parse_time(text, self._unit, self._zones, self._date_order, year)
        except SmallNumberError:
            # Zero is how many devices say that they have no time at all.
            if not (self._live and text.isdecimal() and int(text)):
                raise
            unit = self._usual_unit or ("ms" if int(text) >= PLAUSIBLE_S[1] else None)
            return parse_time(text, unit, self._zones, self._date_order)

    def _date_order(self) -> str:
        if self._given_order is None and self.found_order is None and self._find_date_order:
            self.found_order = self._find_date_order()
        if order := self._given_order or self.found_order:
            return order
        raise UnclearTimeError(
            "nothing shows whether the day or the month comes first; "
            "say so with --date-order dmy, mdy or ymd",
            "--date-order",
        )

    def _from_wall_clock(self, times: Milliseconds) -> Milliseconds:
        """Around a change of offset, use the offset from before it.

        Live, a time in the repeated hour is from its second pass if that has only just been.
        """
        if self._zone.key == "UTC":
            return times
        valid = times.clip(EARLIEST_MS, LATEST_MS)
        quarters, indexes, sizes = np.unique(
            valid // _QUARTER_HOUR_MS, return_inverse=True, return_counts=True
        )
        offsets, now = [], time.time() * 1000
        for quarter, size in zip(quarters.tolist(), sizes.tolist(), strict=True):
            wall = EPOCH + timedelta(milliseconds=quarter * _QUARTER_HOUR_MS)
            before, after = (
                self._zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1)
            )
            age = now - (quarter * _QUARTER_HOUR_MS - after // MILLISECOND)
            is_second = self._live and before > after and -_QUARTER_HOUR_MS < age < _RECENT_MS
            offsets.append((after if is_second else before) // MILLISECOND)
            if before != after and not is_second:
                self.shifts["repeated" if before > after else "skipped"] += size
        return times - np.array(offsets, np.int64)[indexes]


def _forms_in(column: pa.Array) -> list[str]:
    some = column.take(np.arange(0, len(column), len(column) // 200 + 1))
    return [form for form in _FORMS if pc.match_substring_regex(some, form).true_count]


def _scale(numbers: Milliseconds, unit: str) -> Milliseconds:
    return numbers * 1000 if unit == "s" else numbers // (10**6 // UNIT_NS[unit])


def _serial_days(column: pa.Array) -> Milliseconds | None:
    """A double holds today's days to a microsecond, so only a value near a half could differ."""
    try:
        days = column.cast(pa.float64()).to_numpy()
    except pa.ArrowException:
        return None
    if not ((days >= 61) & (days < 100_000)).all():
        return None
    return np.asarray(np.rint((days - SERIAL_DAY_OF_EPOCH) * 86_400_000), np.int64)


def _refuse_what_a_flag_settles(why: list[tuple[str, Exception | None]], rows: int) -> None:
    for text, error in why:
        if isinstance(error, UnclearTimeError):
            raise FlagError(_fault(text, error))
    yearless = [(text, error) for text, error in why if isinstance(error, _NoYearError)]
    if 2 * len(yearless) > rows:
        raise FlagError(_fault(*yearless[0]))
    # A stray zero among good times is a bad record, but a run of small numbers is a scale.
    small = [(text, error) for text, error in why if isinstance(error, SmallNumberError)]
    if 2 * len(small) > rows or (len(dict(small)) >= 3 and 100 * len(small) > rows):
        raise FlagError(_fault(*small[-1]))


def _fault(text: str, error: Exception | None) -> TimeFault:
    cause, flag = str(error), error.flag if isinstance(error, UnclearTimeError) else ""
    if isinstance(error, _NoYearError):
        flag = "--year"
    elif isinstance(error, SmallNumberError) and SERIAL_DAY.fullmatch(text):
        flag = "--time-unit excel"
        cause = f"if it is a spreadsheet's day number, give {flag}"
    elif isinstance(error, SmallNumberError):
        flag = "--time-unit"
        cause = f"its size does not show its unit; give {flag} s, ms, us or ns"
    elif _EXPONENT.fullmatch(text):
        cause = "a spreadsheet has rounded it; export the column as text or as dates"
    message = f"cannot read {text[:100]!r} as a time" + (f": {cause}" if cause else "")
    fault = TimeFault(message if text else "the time is empty")
    fault.flag = flag
    return fault
