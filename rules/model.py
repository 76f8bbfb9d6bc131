"""What a rule is."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import combinations, groupby
from typing import Literal, NamedTuple, get_args

from oncewatch.rules.durations import format_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold, quoted
from oncewatch.rules.overlap import may_overlap
from oncewatch.rules.selectors import Selector, Step, Where, conditions_text, token

Frequency = Literal["non-overlapped", "distinct"]
Ties = Literal["strict", "any-order"]
Order = Literal["listed", "any"]
Severity = Literal["critical", "major", "minor", "warning"]

MAX_STEPS = 1000
MAX_STEPS_AS_BITS = 64
"""Where an event may fill one of several steps, the OccMap has those steps in 64 bits."""

KeyColumns = tuple[str, ...]
"""The columns that make the key of a location or a group, folded and sorted. The locations that
have the same key columns, such as all cells, are one level."""


Templates = tuple[tuple[str, str], ...]
"""Names, each with a text in which `{{ NAME }}` is filled in."""


def key_columns_of(columns: Sequence[str]) -> KeyColumns:
    return tuple(sorted(map(fold, columns)))


class Absence(NamedTuple):
    """No event that fits `step` may come for so long."""

    step: Step
    for_ms: int

    def __str__(self) -> str:
        return f"{self.step} for {format_duration(self.for_ms)}"


@dataclass(frozen=True)
class Episode:
    """Alarms in order, and how their occurrences are counted.

    `within_ms` bounds `last - first`, inclusively; None means unlimited. An alarm in `unless`
    discards the occurrences that it falls strictly inside.
    """

    sequence: Sequence[Step]
    within_ms: int | None
    frequency: Frequency = "non-overlapped"
    ties: Ties = "strict"
    unless: Sequence[Step] = ()
    order: Order = "listed"
    not_preceded_by: Absence | None = None
    not_followed_by: Absence | None = None

    def __post_init__(self) -> None:
        for name in ("sequence", "unless"):
            alarms = getattr(self, name)
            if isinstance(alarms, str) or not all(isinstance(a, Step) for a in alarms):
                raise TypeError(f"{name} must be a list of alarm names, not {alarms!r}")
            object.__setattr__(self, name, tuple(alarms))
        if not 1 <= len(self.sequence) <= MAX_STEPS:
            raise ValueError(f"a sequence has 1 to {MAX_STEPS} steps, not {len(self.sequence)}")
        if self.within_ms is not None and self.within_ms < 0:
            raise ValueError("within_ms must not be negative")
        for value, kind in ((self.frequency, Frequency), (self.ties, Ties), (self.order, Order)):
            if value not in get_args(kind):
                raise ValueError(f"{value!r} is not one of {', '.join(get_args(kind))}")
        if (size := len(self.sequence)) > MAX_STEPS_AS_BITS and (
            self.order == "any" or (self.frequency == "distinct" and self.shares_events)
        ):
            raise ValueError(
                f"in any order, or distinct with steps that one event may fit, a sequence has at "
                f"most {MAX_STEPS_AS_BITS} steps, not {size}; count with 'at_least' and 'over'"
            )

    @cached_property
    def shares_events(self) -> bool:
        """Whether one event may fit steps that ask for different things."""
        steps = list({token(step): step for step in self.sequence}.values())
        if self.not_preceded_by and token(steps[0]) in map(token, self.sequence[1:]):
            return True
        return any(may_overlap(*pair) for pair in combinations(steps, 2))

    @cached_property
    def shortfall(self) -> str:
        """Why the distinct count may miss the maximum on any stream, if it may."""
        runs = [name for name, _ in groupby(map(token, self.sequence))]
        if self.order == "listed" and len(runs) != len(set(runs)):
            return "an alarm returns after a different one"
        if self.shares_events:
            return "one event may fit different steps"
        if self.not_followed_by and len(self.sequence) > 1:
            return "an occurrence that is cancelled does not give its events back"
        return ""


def alarms_of(episode: Episode) -> dict[str, Step]:
    """Return all that the episode's matcher must see, each once and by its token."""
    before = [episode.not_preceded_by.step] if episode.not_preceded_by else []
    return {token(step): step for step in (*episode.sequence, *episode.unless, *before)}


def fingerprint_of(episode: Episode, level: KeyColumns = ()) -> str:
    """Digest all that affects matching. Checkpoints store it, so it must never change."""
    matching: list[object] = [
        [token(alarm) for alarm in episode.sequence],
        episode.within_ms,
        episode.frequency,
        episode.ties,
        sorted({token(alarm) for alarm in episode.unless}),
        level,
    ]
    absences = episode.not_preceded_by, episode.not_followed_by
    if episode.order == "any" or any(absences):
        matching += [episode.order, *(a and (token(a.step), a.for_ms) for a in absences)]
    return hashlib.sha256(json.dumps(matching).encode()).hexdigest()[:12]


class CausedBy(NamedTuple):
    """An entry of `caused_by`. Its rules' names and its columns are folded."""

    rules: tuple[str, ...]
    same: KeyColumns | None
    """The columns on which a cause agrees with its symptom, or None for `via: topology`."""


@dataclass(frozen=True)
class Threshold:
    """When a group's occurrences make an incident. A share's `amount` is in percent."""

    per: tuple[str, ...]
    comparison: Literal["more_than", "at_least"]
    amount: Decimal
    share: bool = False
    over_ms: int | None = None
    severity: Severity = "major"
    until: tuple[Step, ...] = ()
    count_locations: bool = False
    for_ms: int = 0
    keep_for_ms: int = 0
    labels: Templates = ()
    annotations: Templates = ()
    caused_by: tuple[CausedBy, ...] = ()
    wait_ms: int | None = None
    """How long an incident may go uncovered. None if there is neither `wait` nor `caused_by`."""
    node: str = ""
    """The folded column that names an incident's node in the topology, if any does."""
    of: Where = ()
    """The conditions on the inventory that the locations of a share meet."""

    def needed(self, total: int | None) -> int:
        """Return the smallest value that opens an incident in a group of `total` locations."""
        top, bottom = self.amount.as_integer_ratio()
        if self.share:
            top, bottom = top * (total or 0), bottom * 100
        return max(1, -(-top // bottom) if self.comparison == "at_least" else top // bottom + 1)

    @cached_property
    def condition(self) -> str:
        unit = "%" if self.share else " locations" * self.count_locations
        text = f"{self.comparison.replace('_', ' ')} {self.amount:f}{unit}"
        spans = {" over": self.over_ms, ", for": self.for_ms, ", kept for": self.keep_for_ms}
        text += "".join(f"{words} {format_duration(ms)}" for words, ms in spans.items() if ms)
        text += f", of those where {conditions_text(self.of)}" if self.of else ""
        return f"{text}, until {' or '.join(map(str, self.until))}" if self.until else text

    @cached_property
    def key_columns(self) -> KeyColumns:
        return key_columns_of(self.per)


@dataclass(frozen=True)
class Rule:
    """An episode, where it is counted and, optionally, when it makes an incident.

    A live job sets `generation` to the number of times that it has dropped this rule before.
    """

    name: str
    episode: Episode
    by: tuple[str, ...] = ()
    incident: Threshold | None = None
    generation: int = 0

    @cached_property
    def key_columns(self) -> KeyColumns:
        return key_columns_of(self.by)

    @cached_property
    def grouping(self) -> tuple[KeyColumns, KeyColumns, Where]:
        """The level of its locations, that of its groups, and which locations are in those."""
        own = self.incident
        return self.key_columns, own.key_columns if own else (), own.of if own else ()

    @cached_property
    def until(self) -> tuple[Step, ...]:
        return self.incident.until if self.incident else ()

    @cached_property
    def waits(self) -> bool:
        """Whether its incidents page only if they are found to be root causes, or last."""
        return bool(self.incident and self.incident.wait_ms is not None)

    @cached_property
    def endings(self) -> tuple[Step, ...]:
        """What ends an occurrence that waits or stands."""
        after = self.episode.not_followed_by
        return (after.step, *self.until) if after else self.until

    @cached_property
    def named(self) -> dict[str, Step]:
        """All that the rule asks of events, by its token."""
        return alarms_of(self.episode) | {token(step): step for step in self.endings}

    @cached_property
    def selectors(self) -> list[Selector]:
        return [step for step in self.named.values() if isinstance(step, Selector)]

    @cached_property
    def state_id(self) -> str:
        """The name of the rule's state: it changes exactly when counts must start afresh."""
        first = f"{self.name}/{fingerprint_of(self.episode, self.key_columns)}"
        return f"{first}/{self.generation}" if self.generation else first

    @cached_property
    def version(self) -> str:
        """Digest what decides the rule's records. They carry it, so it must never change."""
        meaning: list[object] = [fingerprint_of(self.episode, self.key_columns)]
        if own := self.incident:
            meaning += [own.key_columns, own.comparison, own.amount.as_integer_ratio(), own.share]
            meaning += [own.over_ms, sorted(set(map(token, own.until))), own.count_locations]
            meaning += [own.for_ms, own.keep_for_ms, own.severity]
            meaning += [sorted(own.labels), sorted(own.annotations)]
            meaning += [Selector(where=own.of).token] if own.of else []
        return hashlib.sha256(json.dumps(meaning).encode()).hexdigest()[:8]


def location_columns(rules: Sequence[Rule]) -> set[str]:
    wider = (column for rule in rules if rule.incident for column in rule.incident.key_columns)
    return {column for rule in rules for column in rule.key_columns}.union(wider)


def columns_of(rules: Sequence[Rule]) -> set[str]:
    """Return the columns that the rules count by, group by or test."""
    tested = (column for rule in rules for step in rule.selectors for column, _ in step.where)
    return location_columns(rules).union(tested)


def refuse_shares(rules: Sequence[Rule], option: str = "--inventory") -> None:
    """Raise a UsageError if a rule has a share, which needs the inventory that `option` gives."""
    if names := quoted(rule.name for rule in rules if rule.incident and rule.incident.share):
        raise UsageError(f"a share needs an inventory; give one with {option} (for {names})")


def by_key_columns(rules: Sequence[Rule]) -> dict[KeyColumns, list[Rule]]:
    levels: dict[KeyColumns, list[Rule]] = {}
    for rule in rules:
        levels.setdefault(rule.key_columns, []).append(rule)
    return levels
