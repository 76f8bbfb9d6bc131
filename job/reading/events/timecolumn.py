"""A column of times as milliseconds. ISO and epoch columns never leave Arrow and NumPy."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.events.timeforms import (
    EARLIEST_MS,
    EPOCH,
    LATEST_MS,
    MILLISECOND,
    PLAUSIBLE_S,
    UNIT_NS,
    Moment,
    SmallNumberError,
    UnclearTimeError,
    parse_time,
)
from oncewatch.job.reading.formats.cells import coded, texts
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules.errors import UsageError

Milliseconds = NDArray[np.int64]

_BAD = np.iinfo(np.int64).min
_QUARTER_HOUR_MS = 900_000
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
_FORMS = (_ISO + r"(Z|[+-]\d\d:\d\d)$", _ISO + "$", r"^\d{1,18}$")


class TimeReader:
    """Reads time columns.

    `find_date_order` looks through the whole column. Without it, as on a topic, there is no one
    to ask, and a time that a flag would settle is a bad time rather than a UsageError.

    In a `live` input, a number that shows no unit is taken for the time of a clock that is decades
    off, in the unit of the other times.
    """

    def __init__(
        self,
        options: ReadOptions,
        find_date_order: Callable[[], str | None] | None = None,
        live: bool = False,
    ) -> None:
        self._live = live
        self._usual_unit: str | None = None
        self._unit = options.time_unit
        self._zone = ZoneInfo(options.timezone)
        self._find_date_order = find_date_order
        self._given_order = options.date_order
        self.found_order: str | None = None
        self.shifts = Counter[str]()
        """How many times fell in an hour that daylight saving `repeated` or `skipped`."""

    def read(self, column: pa.Array) -> tuple[Milliseconds, dict[int, str]]:
        """Return the times, and what is wrong with each row that has none."""
        times = self._read_uniform(column)
        if times is None:
            column = texts(column)
            times = np.full(len(column), _BAD)
            for form in _FORMS if len(column) > 100 else ():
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
        times[rest], faults = self._read_each(column.take(rest), len(column))
        return times, {int(rest[row]): fault for row, fault in faults.items()}

    def _read_uniform(self, column: pa.Array) -> Milliseconds | None:
        """Read a column that is all in one of the common forms, or return None."""
        if column.null_count or not len(column):
            return None
        kind = column.type
        if pa.types.is_timestamp(kind):
            times = _scale(column.cast(pa.int64()).to_numpy(), kind.unit)
            return times if kind.tz else self._from_wall_clock(times)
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
        self, column: pa.Array, rows_in_block: int
    ) -> tuple[Milliseconds, dict[int, str]]:
        indexes, values = coded(column)
        times, local = np.full(len(values), _BAD), np.zeros(len(values), bool)
        faults: dict[int, str] = {}
        small = []
        for index, text in enumerate(values):
            try:
                ms, local[index] = self._parse(text)
                if not EARLIEST_MS <= ms <= LATEST_MS:
                    raise ValueError("it is not between the years 1 and 9999")
                times[index] = ms
            except UsageError:
                raise
            except (ValueError, OverflowError) as error:
                local[index] = False
                faults[index] = _fault(text, error)
                if isinstance(error, SmallNumberError):
                    small.append(index)
                elif isinstance(error, UnclearTimeError) and self._find_date_order:
                    raise UsageError(faults[index]) from None

        # A stray zero among good times is a bad record, but a run of small numbers is a scale.
        rows = np.isin(indexes, small).sum()
        scale = 2 * rows > rows_in_block or (len(small) >= 3 and 100 * rows > rows_in_block)
        if scale and self._find_date_order:
            raise UsageError(faults[small[-1]])
        times, local = times[indexes], local[indexes]
        times[local] = self._from_wall_clock(times[local])
        bad = np.flatnonzero(times == _BAD).tolist()
        return times, {row: faults[int(indexes[row])] for row in bad}

    def _parse(self, text: str) -> Moment:
        try:
            return parse_time(text, self._unit, self._zone, self._date_order)
        except SmallNumberError:
            # Zero is how many devices say that they have no time at all.
            if not (self._live and text.isdecimal() and int(text)):
                raise
            unit = self._usual_unit or ("ms" if int(text) >= PLAUSIBLE_S[1] else None)
            return parse_time(text, unit, self._zone, self._date_order)

    def _date_order(self) -> str:
        if self._given_order is None and self.found_order is None and self._find_date_order:
            self.found_order = self._find_date_order()
        if order := self._given_order or self.found_order:
            return order
        raise UnclearTimeError(
            "nothing shows whether the day or the month comes first; "
            "say so with --date-order dmy, mdy or ymd"
        )

    def _from_wall_clock(self, times: Milliseconds) -> Milliseconds:
        """Around a change of offset, use the offset from before it."""
        if self._zone.key == "UTC":
            return times
        valid = times.clip(EARLIEST_MS, LATEST_MS)
        quarters, indexes, sizes = np.unique(
            valid // _QUARTER_HOUR_MS, return_inverse=True, return_counts=True
        )
        offsets = []
        for quarter, size in zip(quarters.tolist(), sizes.tolist(), strict=True):
            wall = EPOCH + timedelta(milliseconds=quarter * _QUARTER_HOUR_MS)
            before, after = (
                self._zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1)
            )
            offsets.append(before // MILLISECOND)
            if before != after:
                self.shifts["repeated" if before > after else "skipped"] += size
        return times - np.array(offsets, np.int64)[indexes]


def _scale(numbers: Milliseconds, unit: str) -> Milliseconds:
    return numbers * 1000 if unit == "s" else numbers // (10**6 // UNIT_NS[unit])


def _fault(text: str, error: Exception) -> str:
    if not text:
        return "the time is empty"
    cause = str(error)
    if isinstance(error, SmallNumberError):
        cause = "its size does not show its unit; give --time-unit s, ms, us or ns"
        if re.fullmatch(r"[34]\d{4}[.,]\d+", text):
            cause += ". If it is a spreadsheet's day number, format the column as dates instead"
    return f"cannot read {text[:100]!r} as a time" + (f": {cause}" if cause else "")
