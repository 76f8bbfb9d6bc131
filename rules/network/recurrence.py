"""Maintenance that repeats: an RFC 5545 RRULE, at the same times on a zone's clock."""

import re
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dateutil.rrule import rrulestr

MAX_WINDOWS = 100_000
YEARS_AHEAD = 3

_EPOCH, _MS = datetime(1970, 1, 1, tzinfo=timezone.utc), timedelta(milliseconds=1)
_WORDS = ("daily", "weekly", "monthly", "yearly")
_UNTIL = re.compile(r"UNTIL=(\d{8})(T\d{6})?(?=;|$)")


class Repeat(NamedTuple):
    """An RRULE and its zone. Its windows are worked out up to the end of `last_year`."""

    rule: str
    zone: str
    last_year: int

    @classmethod
    def parse(cls, text: str, zone: str, start: int, end: int, year: int) -> "Repeat":
        """Read it for a first window, in the present `year`. A mistake is a ValueError."""
        rule = re.sub(r"\s", "", text).upper().removeprefix("RRULE:").strip(";")
        rule = f"FREQ={rule}" if rule.lower() in _WORDS else rule
        if not re.search(r"(^|;)FREQ=(HOURLY|DAILY|WEEKLY|MONTHLY|YEARLY)(;|$)", rule):
            raise ValueError(
                f"{text!r} is not daily, weekly, or an RRULE like FREQ=MONTHLY;BYDAY=1SU that "
                "comes at most hourly"
            )
        if ":" in rule or re.search(r"INTERVAL=(?!0*[1-9])", rule):
            raise ValueError(f"{text!r} must be one RRULE, with an INTERVAL of at least 1 if any")
        try:
            repeat = cls(rule, zone, max(year, (_EPOCH + start * _MS).year) + YEARS_AHEAD)
            size = len(spans_of(start, end, *repeat))
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise ValueError(f"{text!r} is not an RRULE: {error}") from None
        if not 0 < size <= MAX_WINDOWS:
            what = f"more than {MAX_WINDOWS:,} windows" if size else "no window"
            raise ValueError(f"{text!r} gives {what} from its start to {repeat.last_year}")
        return repeat


@lru_cache(maxsize=4096)
def spans_of(
    start: int, end: int, rule: str, zone: str, last_year: int
) -> tuple[tuple[int, int], ...]:
    """Return the start and the end of each window, given those of the first.

    A time that daylight saving repeats is its first pass, and one that it skips is taken as if the
    clocks had not yet changed. A window that would so lose all its length keeps it.
    """
    first, stop = ((_EPOCH + time * _MS).astimezone(ZoneInfo(zone)) for time in (start, end))

    def in_utc(until: re.Match[str]) -> str:
        time = datetime.strptime(until[1] + (until[2] or "T235959"), "%Y%m%dT%H%M%S")
        return f"UNTIL={time.replace(tzinfo=first.tzinfo).astimezone(timezone.utc):%Y%m%dT%H%M%S}Z"

    spans, length = list[tuple[int, int]](), stop - first
    for time in rrulestr(_UNTIL.sub(in_utc, rule), dtstart=first):
        if time.year > last_year or len(spans) > MAX_WINDOWS:
            break
        begin, finish = ((own - _EPOCH) // _MS for own in (time, time + length))
        begin = after_skip(begin, finish, zone)
        spans.append((begin, finish if finish > begin else begin + end - start))
    return tuple(spans)


def after_skip(start: int, end: int, zone: str) -> int:
    """Return a window's start, or the change of the clocks if only that has put it after the end.

    From 02:30 to 03:15, on the night that 02:00 becomes 03:00, is the quarter of an hour after it.
    """
    if start < end or start - end >= 3_600_000:
        return start

    def offset(time: int) -> timedelta:
        return (_EPOCH + time * _MS).astimezone(ZoneInfo(zone)).utcoffset() or timedelta()

    for change in range(end - end % 900_000, start - 3_600_000, -900_000):
        if offset(change - 1) < offset(change):
            return change
    return start
