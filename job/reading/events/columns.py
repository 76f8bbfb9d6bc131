"""Choosing the columns that hold an event's time, alarm and locations."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

from oncewatch.job.reading.formats.extracting import Extractor
from oncewatch.job.reading.options import Pairs, ReadOptions
from oncewatch.job.reading.usual import (
    ALARMS,
    DEVICES,
    SEVERITIES,
    TIMES,
    is_among,
    is_later,
    is_severity,
    looks_like_time,
    spellings,
    words_of,
)
from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.errors import FlagError, UsageError
from oncewatch.rules.names import did_you_mean, fold, quoted

ROLES = ("time", "alarm", "id", "severity", "cleared_at")

GIVEN_TIME = "\0time"
"""The column of an input whose times come from outside its records."""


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
    cleared_at: tuple[str, ...] = ()
    clear_patterns: Pairs = ()
    pairs: dict[str, str] = field(default_factory=dict)
    """By the folded name of a clear, that of its raise."""
    is_log: bool = False
    """Whether a record without an alarm is ignored."""
    ignored: Pairs = ()
    ignored_patterns: Pairs = ()
    reference: tuple[str, ...] = ()

    @property
    def wanted(self) -> list[str]:
        others = [self.id, *self.locations.values(), *(c for c, _ in self.clears), *self.devices]
        others += [*self.fields.values(), *self.cleared_at, *self.reference]
        others += [c for c, _ in (*self.clear_patterns, *self.ignored, *self.ignored_patterns)]
        return list(dict.fromkeys([self.time[0], self.alarm, *self.time, *filter(None, others)]))

    def describe(self) -> str:
        parts = [f"time={'+'.join(self.time)!r}", f"alarm={self.alarm!r}"]
        parts += [f"id={self.id!r}"] if self.id else []
        parts += [f"{name}={column!r}" for name, column in (self.locations | self.fields).items()]
        parts += [f"a clear when {column!r} is {value!r}" for column, value in self.clears]
        parts += [f"a clear when {c!r} has {pattern!r}" for c, pattern in self.clear_patterns]
        parts += [f"{clear!r} clears {raised!r}" for clear, raised in self.pairs.items()]
        parts += [f"also a clear at {'+'.join(self.cleared_at)!r}"] if self.cleared_at else []
        parts += [f"ignored when {column!r} is {value!r}" for column, value in self.ignored]
        parts += [f"ignored when {c!r} has {pattern!r}" for c, pattern in self.ignored_patterns]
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
        self._devices = DEVICES if live else ()
        named = [part for column in options.maps.values() for part in (column, *column.split("+"))]
        named += [*self._locations, *self._fields, *Extractor.names(options.extract)]
        named += [column for column, _ in (*options.clear_when, *options.clear_patterns)]
        named += [column for column, _ in (*options.ignore_when, *options.ignore_patterns)]
        named += [*options.preset_roles, *options.reference]
        self._folded = {fold(name) for name in named}
        usual = spellings((*TIMES, *ALARMS, *SEVERITIES, *self._devices))
        self._candidates = {fold(name): name for name in (*usual, *named)}

    def is_known(self, name: str) -> bool:
        usual = (*TIMES, *ALARMS)
        return len(name) < 200 and (
            fold(name.strip('"\ufeff')) in self._folded or is_among(name, usual)
        )

    def candidates(self) -> list[str]:
        """Return every name that could be chosen from a message, whose fields are not yet known."""
        return list(self._candidates.values())

    def choose(self, columns: Sequence[str], sparse: bool = False, is_log: bool = False) -> Layout:
        """Raise a UsageError that lists `columns` if one is missing or in doubt.

        In a `sparse` input, such as JSON, any record may have a column that `columns` lacks.
        """
        maps = self._options.maps

        def find(column: str, required: bool = True) -> str | None:
            found = find_column(column, columns, required and not sparse)
            return found or (self._candidates[fold(column)] if sparse else None)

        time = self.time(columns) if self._timed else (GIVEN_TIME,)
        locations = {
            name: column
            for name in self._locations
            if (column := find(maps.get(name, name), required=name in maps))
        }
        alarm = self.alarm(columns, [c for name, c in locations.items() if name != "alarm"])
        severities = list(filter(is_severity, columns))
        roles = {"alarm": alarm} | ({"severity": severities[0]} if len(severities) == 1 else {})
        for name in roles.keys() & self._locations - maps.keys():
            if not find_column(name, columns, required=False):
                locations[name] = roles[name]
        fields = {
            name: column
            for name in self._fields
            if (
                column := (name not in maps and roles.get(name))
                or find(maps.get(name, name), name in maps)
            )
        }
        cleared_at = ("cleared_at",) * ("cleared_at" in self._options.preset_roles and sparse)
        if "cleared_at" in maps:
            parts = _parts_of(maps["cleared_at"], columns)
            cleared_at, severities = tuple(find(part) or "" for part in parts), []
        elif (
            self._options.preset == "syslog"
            and "severity" not in maps
            and not self._has_own("severity")
        ):
            severities = []
        elif "severity" in self._options.preset_roles and "severity" not in maps:
            severities = [find("severity") or ""]
        elif "severity" in maps:
            severities = [find(maps["severity"]) or ""]
        elif sparse:
            severities += [find(name) or "" for name in spellings(SEVERITIES)]
        clears = [(column, "cleared") for column in dict.fromkeys(severities)]
        clears += [(find(column) or "", fold(value)) for column, value in self._options.clear_when]
        devices = tuple(column for column in columns if is_among(column, self._devices))
        identity = find(maps["id"]) if "id" in maps else None
        identity = identity or ("id" if self._options.has_ids and sparse else None)
        patterns = tuple((find(c) or "", pattern) for c, pattern in self._options.clear_patterns)
        pairs = {fold(clear): raised for raised, clear in self._options.pair}
        return Layout(
            time,
            alarm,
            identity,
            locations,
            tuple(clears),
            devices,
            fields,
            cleared_at,
            patterns,
            pairs,
            is_log,
            tuple((find(c) or "", fold(value)) for c, value in self._options.ignore_when),
            tuple((find(c) or "", pattern) for c, pattern in self._options.ignore_patterns),
            tuple(find(name) or "" for name in self._options.reference if sparse),
        )

    def _has_own(self, column: str) -> bool:
        return column in map(fold, Extractor.names(self._options.extract))

    def alarm(self, columns: Sequence[str], locations: Sequence[str]) -> str:
        """Choose the alarm's column. One that is only guessed cannot also be a location's."""

        def is_candidate(name: str) -> bool:
            is_taken = name in locations and (len(set(locations)) == 1 or words_of(name) == "name")
            return is_among(name, ALARMS) and not is_taken

        return _choose("alarm", self._options.maps.get("alarm"), columns, is_candidate)

    def time(self, columns: Sequence[str]) -> tuple[str, ...]:
        mapped = self._options.maps.get("time")
        if mapped and len(parts := _parts_of(mapped, columns)) > 1:
            return tuple(find_column(part, columns) or "" for part in parts)
        column = _choose("time", mapped, columns, looks_like_time)
        if not mapped and is_later(column):
            raise FlagError(
                f"the only time column, {column!r}, does not look like the time of raising; "
                f"to use it all the same, give --map 'time={column}'"
            )
        return (column,)


def missing_column(name: str, columns: Sequence[str], advice: str = "") -> UsageError:
    listed = quoted(columns[:60]) + (", ..." if len(columns) > 60 else "")
    hint = did_you_mean(name, columns)
    return FlagError(
        f"no column {name!r}{hint or '.'} The columns found are {listed}. {advice}".strip()
    )


def find_column(name: str, columns: Sequence[str], required: bool = True) -> str | None:
    found = [column for column in columns if fold(column) == fold(name)]
    repeats = [column for column in columns if fold(column).rpartition("#")[0] == fold(name)]
    if repeats and not found:
        raise FlagError(f"{name!r} heads several columns; choose {quoted(repeats)} with --map")
    if not found and re.fullmatch(r"#[1-9][0-9]{0,4}", name):
        found = list(columns[int(name[1:]) - 1 : int(name[1:])])
    if required and not found:
        raise missing_column(name, columns)
    return found[0] if found else None


def _parts_of(mapped: str, columns: Sequence[str]) -> list[str]:
    """Split `Date+Time`, unless a column has that very name."""
    is_one = "+" not in mapped or find_column(mapped, columns, required=False)
    return [mapped] if is_one else mapped.split("+")


def _choose(
    role: str, mapped: str | None, columns: Sequence[str], is_candidate: Callable[[str], bool]
) -> str:
    if exact := find_column(mapped or role, columns, required=mapped is not None):
        return exact
    candidates = [column for column in columns if is_candidate(column)]
    if not candidates:
        raise missing_column(role, columns, f"Name one with --map {role}=COLUMN.")
    if len(candidates) > 1:
        raise FlagError(
            f"the {role} could be in any of {quoted(candidates)}; choose with --map {role}=COLUMN"
        )
    return candidates[0]


def check_locations(locator: Locator, present: Collection[str], found: Sequence[str]) -> None:
    """Raise a UsageError unless the location columns in `present` can give every level."""
    for column in locator.missing(present):
        rules = locator.needing(column)
        advice = (
            f"It is needed by {quoted(rules[:5])}{' and others' if rules[5:] else ''}; "
            f"name it with --map {column}=COLUMN, or supply it with --inventory."
        )
        raise missing_column(column, found, advice)
