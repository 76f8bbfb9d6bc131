"""Choosing the columns that hold an event's time, alarm and locations."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean, fold, quoted

ROLES = ("time", "alarm", "id", "severity")

GIVEN_TIME = "\0time"
"""The column of an input whose times come from outside its records."""

_TIMES = (
    "time", "timestamp", "@timestamp", "ts", "datetime", "date", "event time", "alarm time",
    "occurred", "occurred on", "occurred at", "occurrence time", "occur time", "first occurrence",
    "raised", "raised at", "raised on", "raise time", "raised time", "alarm raised time",
    "start time", "start timestamp", "created at", "发生时间", "告警时间", "时间",
)  # fmt: skip
_ALARMS = (
    "alarm", "alarm name", "alarm title", "alarm text", "alarm code", "alarm id", "alarm type",
    "alertname", "alert", "specific problem", "problem", "probable cause", "event", "event name",
    "name", "告警名称", "告警标题", "告警码", "告警类型", "告警",
)  # fmt: skip
_SEVERITIES = ("severity", "perceived severity", "alarm severity", "告警级别", "级别")
_DEVICES = ("resource", "device", "device id", "host", "source", "node", "ne", "cell", "site")

_TIME_WORDS = re.compile(
    r"\b(time|timestamp|datetime|date)\b|\b(occurred|raised|cleared|created) (on|at)\b|时间"
)
_LATER_WORDS = re.compile(r"\b(clear\w*|end|ack\w*|recover\w*|update\w*)\b|恢复|清除|确认")


def _words(name: str) -> str:
    """Make `eventTime`, `EVENT_TIME` and `Event Time (UTC)` alike."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]|\(.*\)$|#[0-9]+$", " ", name)
    return fold(spaced)


def _among(name: str, usual: Sequence[str]) -> bool:
    return _words(name).replace(" ", "") in {other.replace(" ", "") for other in usual}


def _spellings(usual: Iterable[str]) -> list[str]:
    return [name.replace(" ", joint) for name in usual for joint in ("_", "", "-", " ")]


def is_severity(name: str) -> bool:
    return _among(name, _SEVERITIES)


def _looks_like_time(name: str) -> bool:
    words = _words(name)
    return _among(name, _TIMES) or bool(_TIME_WORDS.search(words) and "zone" not in words)


@dataclass(frozen=True)
class Layout:
    """The chosen columns, as the input spells them. A time in two columns is joined."""

    time: tuple[str, ...]
    alarm: str
    id: str | None
    locations: dict[str, str]
    clears: tuple[tuple[str, str], ...]
    devices: tuple[str, ...]
    fields: dict[str, str] = field(default_factory=dict)
    """Those that a `where` names."""

    @property
    def wanted(self) -> list[str]:
        others = [self.id, *self.locations.values(), *(c for c, _ in self.clears), *self.devices]
        others += self.fields.values()
        return list(dict.fromkeys([self.time[0], self.alarm, *self.time, *filter(None, others)]))

    def describe(self) -> str:
        parts = [f"time={'+'.join(self.time)!r}", f"alarm={self.alarm!r}"]
        parts += [f"id={self.id!r}"] if self.id else []
        parts += [f"{name}={column!r}" for name, column in (self.locations | self.fields).items()]
        parts += [f"a clear when {column!r} is {value!r}" for column, value in self.clears]
        return ", ".join(parts)


class ColumnChooser:
    """Applies `--map`, and otherwise takes a column only where there is one candidate."""

    def __init__(
        self,
        options: ReadOptions,
        locations: Iterable[str],
        fields: Iterable[str],
        live: bool = False,
        timed: bool = True,
    ) -> None:
        self._timed = timed
        self._options = options
        self._locations = list(locations)
        self._fields = list(fields)
        self._devices = _DEVICES if live else ()
        named = [part for column in options.maps.values() for part in (column, *column.split("+"))]
        named += [*self._locations, *self._fields, *(column for column, _ in options.clear_when)]
        self._folded = {fold(name) for name in named}
        usual = _spellings((*_TIMES, *_ALARMS, *_SEVERITIES, *self._devices))
        self._candidates = {fold(name): name for name in (*usual, *named)}

    def is_known(self, name: str) -> bool:
        usual = (*_TIMES, *_ALARMS)
        return len(name) < 200 and (
            fold(name.strip('"\ufeff')) in self._folded or _among(name, usual)
        )

    def candidates(self) -> list[str]:
        """Every name that could be chosen from a message, whose fields are not known in advance."""
        return list(self._candidates.values())

    def choose(self, columns: Sequence[str], sparse: bool = False) -> Layout:
        """Raise a UsageError that lists `columns` if one is missing or in doubt.

        In a `sparse` input, such as JSON, any record may have a column that `columns` lacks.
        """
        maps = self._options.maps

        def find(column: str, required: bool = True) -> str | None:
            found = _find(column, columns, required and not sparse)
            return found or (self._candidates[fold(column)] if sparse else None)

        time = self._time(columns) if self._timed else (GIVEN_TIME,)
        alarm = _choose("alarm", maps.get("alarm"), columns, lambda name: _among(name, _ALARMS))
        locations = {
            name: column
            for name in self._locations
            if (column := find(maps.get(name, name), required=name in maps))
        }
        severities = list(filter(is_severity, columns))
        roles = {"alarm": alarm} | ({"severity": severities[0]} if len(severities) == 1 else {})
        fields = {
            name: column
            for name in self._fields
            if (
                column := (name not in maps and roles.get(name))
                or find(maps.get(name, name), name in maps)
            )
        }
        if "severity" in maps:
            severities = [find(maps["severity"]) or ""]
        elif sparse:
            severities += [find(name) or "" for name in _spellings(_SEVERITIES)]
        clears = [(column, "cleared") for column in dict.fromkeys(severities)]
        clears += [(find(column) or "", fold(value)) for column, value in self._options.clear_when]
        devices = tuple(column for column in columns if _among(column, self._devices))
        identity = find(maps["id"]) if "id" in maps else None
        return Layout(time, alarm, identity, locations, tuple(clears), devices, fields)

    def _time(self, columns: Sequence[str]) -> tuple[str, ...]:
        mapped = self._options.maps.get("time")
        if mapped and "+" in mapped and not _find(mapped, columns, required=False):
            return tuple(_find(part, columns) or "" for part in mapped.split("+"))
        column = _choose("time", mapped, columns, _looks_like_time)
        if not mapped and _LATER_WORDS.search(_words(column)):
            raise UsageError(
                f"the only time column, {column!r}, does not look like the time of raising; "
                f"to use it all the same, give --map 'time={column}'"
            )
        return (column,)


def missing_column(name: str, columns: Sequence[str], advice: str = "") -> UsageError:
    listed = quoted(columns[:60]) + (", ..." if len(columns) > 60 else "")
    hint = did_you_mean(name, columns)
    return UsageError(
        f"no column {name!r}{hint or '.'} The columns found are {listed}. {advice}".strip()
    )


def _find(name: str, columns: Sequence[str], required: bool = True) -> str | None:
    found = [column for column in columns if fold(column) == fold(name)]
    repeats = [column for column in columns if fold(column).rpartition("#")[0] == fold(name)]
    if repeats and not found:
        raise UsageError(f"{name!r} heads several columns; choose {quoted(repeats)} with --map")
    if required and not found:
        raise missing_column(name, columns)
    return found[0] if found else None


def _choose(
    role: str, mapped: str | None, columns: Sequence[str], is_candidate: Callable[[str], bool]
) -> str:
    if exact := _find(mapped or role, columns, required=mapped is not None):
        return exact
    candidates = [column for column in columns if is_candidate(column)]
    if not candidates:
        raise missing_column(role, columns, f"Name one with --map {role}=COLUMN.")
    if len(candidates) > 1:
        raise UsageError(
            f"the {role} could be in any of {quoted(candidates)}; choose with --map {role}=COLUMN"
        )
    return candidates[0]
