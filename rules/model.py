"""What a rule is."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import groupby
from typing import Literal, get_args

from oncewatch.rules.durations import format_duration
from oncewatch.rules.names import fold

Frequency = Literal["non-overlapped", "distinct"]
Ties = Literal["strict", "any-order"]
Severity = Literal["critical", "major", "minor", "warning"]

MAX_STEPS = 64

Level = tuple[str, ...]
"""A set of location columns, folded and sorted."""


@dataclass(frozen=True)
class Cleared:
    """The clear of an alarm, wherever an alarm's name can stand."""

    alarm: str

    def __str__(self) -> str:
        return f"{self.alarm} (cleared)"


Alarm = str | Cleared


def token(alarm: Alarm) -> str:
    """Return what `alarm` is compared by. No folded name has a line break, so none is a clear."""
    return f"cleared\n{fold(alarm.alarm)}" if isinstance(alarm, Cleared) else fold(alarm)


def level_of(columns: Sequence[str]) -> Level:
    return tuple(sorted(map(fold, columns)))


@dataclass(frozen=True)
class Episode:
    """Alarms in order, and how their occurrences are counted.

    `within_ms` bounds `last - first`, inclusively; None means unlimited. An alarm in `unless`
    discards the occurrences that it falls strictly inside.
    """

    sequence: Sequence[Alarm]
    within_ms: int | None
    frequency: Frequency = "non-overlapped"
    ties: Ties = "strict"
    unless: Sequence[Alarm] = ()

    def __post_init__(self) -> None:
        for name in ("sequence", "unless"):
            alarms = getattr(self, name)
            if isinstance(alarms, str) or not all(isinstance(a, str | Cleared) for a in alarms):
                raise TypeError(f"{name} must be a list of alarm names, not {alarms!r}")
            object.__setattr__(self, name, tuple(alarms))
        if not 1 <= len(self.sequence) <= MAX_STEPS:
            raise ValueError(f"a sequence has 1 to {MAX_STEPS} steps, not {len(self.sequence)}")
        if self.within_ms is not None and self.within_ms < 0:
            raise ValueError("within_ms must not be negative")
        for value, kind in ((self.frequency, Frequency), (self.ties, Ties)):
            if value not in get_args(kind):
                raise ValueError(f"{value!r} is not one of {', '.join(get_args(kind))}")


def alarms_of(episode: Episode) -> dict[str, Alarm]:
    """Return each alarm that the episode names, once, by its token."""
    return {token(alarm): alarm for alarm in (*episode.sequence, *episode.unless)}


def alarm_returns(episode: Episode) -> bool:
    """Tell whether an alarm comes back after a different one, as in A B A."""
    runs = [name for name, _ in groupby(map(token, episode.sequence))]
    return len(runs) != len(set(runs))


def fingerprint_of(episode: Episode, level: Level = ()) -> str:
    """Digest all that affects matching. Checkpoints store it, so it must never change."""
    matching = [
        [token(alarm) for alarm in episode.sequence],
        episode.within_ms,
        episode.frequency,
        episode.ties,
        sorted({token(alarm) for alarm in episode.unless}),
        level,
    ]
    return hashlib.sha256(json.dumps(matching).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Threshold:
    """When a group's occurrences make an incident. A share's `amount` is in percent."""

    per: tuple[str, ...]
    comparison: Literal["more_than", "at_least"]
    amount: Decimal
    share: bool = False
    over_ms: int | None = None
    severity: Severity = "major"

    def needed(self, total: int | None) -> int:
        """Return the smallest value that opens an incident in a group of `total` locations."""
        top, bottom = self.amount.as_integer_ratio()
        if self.share:
            top, bottom = top * (total or 0), bottom * 100
        return max(1, -(-top // bottom) if self.comparison == "at_least" else top // bottom + 1)

    @cached_property
    def condition(self) -> str:
        text = f"{self.comparison.replace('_', ' ')} {self.amount:f}{'%' if self.share else ''}"
        return text if self.over_ms is None else f"{text} over {format_duration(self.over_ms)}"

    @cached_property
    def level(self) -> Level:
        return level_of(self.per)


@dataclass(frozen=True)
class Rule:
    """An episode, where it is counted and, optionally, when it makes an incident."""

    name: str
    episode: Episode
    by: tuple[str, ...] = ()
    incident: Threshold | None = None

    @cached_property
    def level(self) -> Level:
        return level_of(self.by)

    @cached_property
    def state_id(self) -> str:
        """The name of the rule's state: it changes exactly when counts must start afresh."""
        return f"{self.name}/{fingerprint_of(self.episode, self.level)}"
