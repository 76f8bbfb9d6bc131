"""The ways in which people write one time. Anything that could mean two times is refused.

General parsers such as dateutil's fill gaps with guesses, which is why this one exists.
"""

import re
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

UNIT_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
PLAUSIBLE_S = (631_152_000, 4_102_444_800)
"""From 1990 to 2100, the size of a number shows its unit."""

SERIAL_DAY_OF_EPOCH = 25_569

EPOCH = datetime(1970, 1, 1)
MILLISECOND = timedelta(milliseconds=1)

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "sast": 2, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9,
    "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "mdt": -6, "pdt": -7,
    "met": 1, "mest": 2, "wat": 1, "cat": 2, "eat": 3, "pkt": 5, "wib": 7, "ict": 7, "awst": 8,
    "acst": 9.5, "acdt": 10.5, "brt": -3, "akdt": -8, "akst": -9, "hst": -10,
}  # fmt: skip

_NUMBER = re.compile(r"[+-]?[0-9]{1,20}(?:[.,][0-9]+)?")
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d\d)(\d\d)(\d\d)?)(?![\d:])(.*)", re.ASCII
)
_COMPACT_MS = re.compile(r"^((?:19|20)\d{6}[T _-]?\d{6})(\d{3})$", re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+")
_CLOCK = re.compile(
    r"(?:(上午|下午) ?)?(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d)"
    r"(?:[.,](\d+)(?:\.\d+)?|[: ](\d{3})(?!\d))?)?"
    r"(?: ?([ap])\.?m\b\.?)?",
    re.ASCII,
)
_YEARLESS = re.compile(
    r"(?:[A-Za-z]{3},? )?(?:([A-Za-z]{3,9}) +(\d\d?)|(\d\d?) ([A-Za-z]{3,9})) +"
    r"\d\d?:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?[+-][\d:]{2,5})?"
    r"(?: ?[A-Za-z]{1,20}(?:[+-][\d:]{1,5})?)?",
    re.ASCII,
)
_DOTTED_CLOCK = re.compile(r"(?<=\d)[ T-](\d{1,2})\.(\d\d)\.(\d\d)(?!\d)")
_ZONE = re.compile(
    r"(?:(?:utc|gmt)? ?([+-])(\d{1,2})(?::?(\d\d))?)?"
    r" ?[\[(]?([a-z][a-z_/+\d-]*)?[\])]?(?: ?(dst))?",
    re.ASCII | re.IGNORECASE,
)


class UnclearTimeError(ValueError):
    """A time that could mean several. `flag` would settle it, if any would."""

    def __init__(self, cause: str, flag: str = "") -> None:
        super().__init__(cause)
        self.flag = flag


class SmallNumberError(ValueError):
    """A number whose size does not show its unit."""


class Moment(NamedTuple):
    """Milliseconds since 1970: on the wall clock of `--timezone` if `local`, else in UTC."""

    ms: int
    local: bool
    unknown_zone: str = ""


class Zones(NamedTuple):
    """That of `--timezone`, and what `--zone` says that each name in small letters means."""

    local: ZoneInfo
    named: Mapping[str, str]


def parse_time(
    text: str, unit: str | None, zones: Zones, date_order: Callable[[], str], year: int = 0
) -> Moment:
    """Raise ValueError if `text` is no time. `date_order` is asked only where it matters.

    `year` is for a text that `day_without_year` takes.
    """
    if len(text) > 100:
        raise ValueError
    text = " ".join(text.removeprefix("=").strip("\"' \t").split())
    if unit is None:
        text = _COMPACT_MS.sub(r"\1.\2", text)
    compact = _COMPACT.fullmatch(text.lower())
    if _NUMBER.fullmatch(text) and (unit or not compact):
        number = Decimal(text.replace(",", "."))
        if unit == "excel":
            return Moment(_from_serial_day(number), local=True)
        return Moment(_from_number(number, unit), local=False)
    if compact:
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + text[compact.start(7) :]
    date_text, clock, suffix = _split(text)
    date_text += f" {year}" if year else ""
    half, hour, minute, second, fraction, thousandths, meridiem = clock.groups("")
    hours = int(hour)
    if half or meridiem:
        if hours > 12 and (meridiem == "a" or half == "上午"):
            raise ValueError
        hours = hours % 12 + (12 if meridiem == "p" or half == "下午" else 0)
    seconds = hours * 3600 + int(minute) * 60 + int(second or 0)
    if seconds > 86_400 or int(minute) > 59 or int(second or 0) > 60:
        raise ValueError
    wall = datetime(*_date(date_text, date_order)) + timedelta(
        seconds=seconds, milliseconds=int((fraction or thousandths).ljust(3, "0")[:3])
    )
    if not suffix or (offset := offset_of(suffix, wall, zones)) is None:
        return Moment((wall - EPOCH) // MILLISECOND, True, suffix)
    return Moment((wall - EPOCH - offset) // MILLISECOND, local=False)


def day_without_year(text: str) -> tuple[int, int] | None:
    """Return the month and the day of a time like syslog's, which has no year."""
    if not (match := _YEARLESS.fullmatch(text)):
        return None
    month = _MONTHS.get((match[1] or match[4]).lower())
    return (month, int(match[2] or match[3])) if month else None


def order_shown_by(text: str) -> str | None:
    """Return the only order, `dmy` or `mdy`, in which this time's date can be read."""
    match = re.search(r"(?<![\d:])(\d{1,2})[./-] ?(\d{1,2})[./-] ?\d{4}(?!\d)", text, re.ASCII)
    first, second = map(int, match.groups()) if match else (0, 0)
    if not 1 <= min(first, second) <= 12:
        return None
    return "dmy" if 12 < first <= 31 else "mdy" if 12 < second <= 31 else None


def _from_serial_day(number: Decimal) -> int:
    if number < 61:
        raise ValueError("it is too small for a spreadsheet's day")
    return round((number - SERIAL_DAY_OF_EPOCH) * 86_400_000)


def _from_number(number: Decimal, unit: str | None) -> int:
    low, high = PLAUSIBLE_S
    for name, size in UNIT_NS.items():
        if name == unit or (unit is None and low <= number * size / 10**9 < high):
            return int((number * size / 10**6).to_integral_value("ROUND_FLOOR"))
    raise SmallNumberError


def _split(text: str) -> tuple[str, re.Match[str], str]:
    """Return the date, the time of day and the zone."""
    if ":" not in text:
        text = _DOTTED_CLOCK.sub(r" \1:\2:\3", text, count=1)
    # Web servers join the year to the hour, and JavaScript spells the zone out after its offset.
    text = re.sub(r"(?<=/\d{4}):|(?<=[+-]\d{4}) \([A-Za-z ]+\)$", " ", text)
    clock = _CLOCK.search(lowered := text.lower())
    if clock is None or len(lowered) != len(text):
        raise ValueError("it has no time of day" if re.search(r"\d[./-]\d+[./-]\d", text) else "")
    date_text, suffix = lowered[: clock.start()], text[clock.end() :].strip()
    if not date_text.strip():
        if not re.search(r"\d{4}", suffix):
            raise ValueError("it has no date; join two columns with --map time=DATE+TIME")
        return suffix.lower(), clock, ""
    # As `date` prints it, with the year last.
    if not re.search(r"\d{4}", date_text) and (year := re.search(r"(?:^| )(\d{4})$", suffix)):
        date_text, suffix = f"{date_text} {year[1]}", suffix[: year.start()]
    return date_text, clock, suffix


def _date(text: str, date_order: Callable[[], str]) -> tuple[int, int, int]:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|t$)|\bat\b|[年月日]", " ", _WEEKDAY.sub("", text))
    if re.fullmatch(r"[0-9]{8}\s*", text):
        return int(text[:4]), int(text[4:6]), int(text[6:8])
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text)
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    names = [part for part in parts if part not in numbers]
    if len(parts) != 3 or len(names) > 1 or (names and names[0] not in _MONTHS):
        raise ValueError
    if names:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _year(year), _MONTHS[names[0]], int(day)
    if len(parts[0]) == 4:
        order = "ymd"
    elif int(parts[0]) == int(parts[1]) and len(parts[2]) == 4:
        order = "dmy"
    else:
        order = date_order()
    fields = dict(zip(order, parts, strict=True))
    return _year(fields["y"]), int(fields["m"]), int(fields["d"])


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 70 else 1900)


def offset_of(suffix: str, wall: datetime, zones: Zones) -> timedelta | None:
    """Return None for a word that is not known to be a zone."""
    meaning, zone = zones.named.get(suffix.strip("[]()").lower(), ""), zones.local
    if meaning[:1].isalpha():
        zone = ZoneInfo(meaning)
    elif meaning:
        suffix, meaning = meaning, ""
    match = _ZONE.fullmatch(re.sub(r"^Z(?=\[)", "+00", suffix))
    if match is None:
        raise ValueError
    sign, hours, minutes, name, summer = match.groups("")
    if sign and not meaning:
        if int(hours) > 18 or int(minutes or 0) > 59:
            raise ValueError
        offset = int(sign + "1") * timedelta(hours=int(hours), minutes=int(minutes or 0))
        return _in_summer(offset, wall, zones) if summer or name.lower() == "dst" else offset
    passes = [wall.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    for moment in passes:
        if name.upper() == moment.tzname() or (name.upper() == "DST" and moment.dst()):
            return moment.utcoffset() or timedelta()
    if meaning:
        return zone.utcoffset(wall)
    if name.lower() in ZONE_HOURS:
        return timedelta(hours=ZONE_HOURS[name.lower()])
    if "/" in name:
        try:
            return ZoneInfo(name).utcoffset(wall) or timedelta()
        except (ZoneInfoNotFoundError, OSError):
            raise ValueError(f"there is no zone {name!r}") from None
    if re.fullmatch(r"[A-Z]{1,4}T", name):
        raise UnclearTimeError(
            f"{name} may name several zones; say which with --zone {name}=ZONE, or with --timezone",
            "--zone",
        )
    return None


def _in_summer(written: timedelta, wall: datetime, zones: Zones) -> timedelta | None:
    """In `+01:00 DST`, some devices give the offset of the summer, and some that of the winter."""
    offset, saved = zones.local.utcoffset(wall), zones.local.dst(wall)
    if "dst" in zones.named or (saved and offset in (written, written + saved)):
        return offset_of("DST", wall, zones)
    raise UnclearTimeError(
        "it is unclear whether its offset includes daylight saving; give its zone with "
        "--zone DST=ZONE, or with --timezone",
        "--zone",
    )
