"""The zone that a table states for all its times, in a column's name or in a title above it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from oncewatch.job.reading.events.timeforms import ZONE_HOURS, Zones, offset_of
from oncewatch.job.reading.options import ReadOptions

_ZONE = re.compile(
    r"(?<![A-Za-z])(?:[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+){1,2}"
    r"|(?i:utc|gmt)(?: ?[+-]\d\d?(?::?\d\d)?)?|[A-Z]{2,4})(?![A-Za-z])"
)
ZONE_NAMES = {*ZONE_HOURS, "cst", "cdt", "mst", "pst", "bst", "ist", "ast", "et", "ct", "mt", "pt"}
_ABOUT_ZONES = re.compile(r"(?i)\b(time ?zone|tz|times)\b|时区")
_ODD_MINUTES = {210: "Asia/Tehran", 270: "Asia/Kabul", 330: "Asia/Kolkata", 345: "Asia/Kathmandu"}


class StatedZone(NamedTuple):
    """A zone as `text` in the table's `place`. `key` is its name for `--timezone`, if certain."""

    place: str
    text: str
    key: str | None


def other_zone(
    columns: Sequence[str], titles: Sequence[str], options: ReadOptions
) -> StatedZone | None:
    """Return the zone that a time's columns or else the titles state, unless it is `--timezone`."""
    places = [*columns, *filter(_ABOUT_ZONES.search, titles)]
    stated = next((own for place in places for own in _zones_in(place, options)), None)
    return None if stated is None or _is_local(stated, options) else stated


def _zones_in(place: str, options: ReadOptions) -> Iterator[StatedZone]:
    named = {name.lower(): meaning for name, meaning in options.zone}
    for text in _ZONE.findall(place):
        meaning = named.get(text.lower(), text)
        with suppress(KeyError, ValueError, OSError):
            if "/" in meaning:
                yield StatedZone(place, text, ZoneInfo(meaning).key)
            elif re.match(r"(?i)utc|gmt|[+-]", meaning):
                yield StatedZone(place, text, _key_of(_offsets(meaning, options)[0][0]))
            elif text.lower() in ZONE_NAMES:
                yield StatedZone(place, text, None)


def _is_local(stated: StatedZone, options: ReadOptions) -> bool:
    """`CET` and `UTC+01:00` are also labels of Europe/Paris, which they fit only in winter."""
    is_exact = "/" in stated.text or stated.text.upper() == "UTC"
    fits = [own == local for own, local in _offsets(stated.text, options)]
    return all(fits) if is_exact else any(fits)


def _offsets(text: str, options: ReadOptions) -> list[tuple[timedelta | None, timedelta | None]]:
    """Return the offset of a zone and that of `--timezone`, in January and in July."""
    zones = Zones(ZoneInfo(options.timezone), {name.lower(): own for name, own in options.zone})
    found = []
    for wall in (datetime(date.today().year, month, 15) for month in (1, 7)):
        offset = None
        with suppress(ValueError):
            offset = offset_of(text, wall, zones)
        found.append((offset, zones.local.utcoffset(wall)))
    return found


def _key_of(offset: timedelta | None) -> str | None:
    """The zones under `Etc` have their signs the other way round."""
    if offset is None:
        return None
    hours, minutes = divmod(offset // timedelta(minutes=1), 60)
    if minutes or not -12 <= hours <= 14:
        return _ODD_MINUTES.get(60 * hours + minutes)
    return f"Etc/GMT{-hours:+}" if hours else "UTC"
