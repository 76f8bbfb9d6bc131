"""One location's alarms as `explain` sees them, and reading them from a history."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.decoder import Decoded
from oncewatch.job.reading.formats.cells import trimmed
from oncewatch.job.reading.intake import Intake
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import place_text
from oncewatch.job.workbench.history import read_history
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.events import EVENT, SPAN, Events, concatenate, digest
from oncewatch.operators.counting.spans import Spans
from oncewatch.rules.errors import UsageError
from oncewatch.rules.fitting import Values, names_fit
from oncewatch.rules.model import Rule
from oncewatch.rules.names import did_you_mean
from oncewatch.rules.network.keys import location_key, strings
from oncewatch.rules.selectors import Alarm, token

_MAX_HINTS = 200_000
_QUOTED_CHARS = 60


@dataclass(eq=False)
class Sighting:
    """One alarm, with the tokens of what it fits, and the part that it plays.

    `failures` has, by token, why it does not fit a selector that has its name. `context` is the
    key of its wider levels.
    """

    time: int
    alarm: Alarm
    source: str
    fits: frozenset[str]
    failures: Mapping[str, str] = field(default_factory=dict)
    context: str = "{}"
    match: "Match | None" = None
    step: int = 0
    ends_row: bool = False
    is_passed_over: bool = False
    """Whether it is the clear of a history's row, at which another row still stands."""


@dataclass(eq=False)
class Match:
    """An occurrence, numbered by its count, or a near miss, which has a reason."""

    sightings: list[Sighting]
    number: int = 0
    exact: bool = True
    reason: str = ""
    wait_ms: int = 0

    @property
    def start(self) -> int:
        return min(sighting.time for sighting in self.sightings)

    @property
    def last(self) -> int:
        return max(sighting.time for sighting in self.sightings)

    @property
    def end(self) -> int:
        return self.last + self.wait_ms


def read_sightings(
    settings: Settings, plan: Plan, location: dict[str, str]
) -> tuple[list[Sighting], int]:
    """Return the alarms that concern the plan's one rule, and the time of the input's last."""
    key, others, is_seen, intake = location_key(location), set[str](), False, Intake()
    sightings, by_identity = [], dict[tuple[int, int, int], Sighting]()
    spans = [np.empty(0, EVENT)]
    for decoded in read_history(settings, plan, intake):
        keys = decoded.batch.keys(0)
        here = pc.equal(keys, key).fill_null(False).to_numpy(zero_copy_only=False)
        is_seen |= here.any()
        if not is_seen and len(others) < _MAX_HINTS:
            others.update(strings(keys))
        rows = np.flatnonzero(here[decoded.batch.slot_numbers])
        are_spans = decoded.batch.events["id"][rows] == SPAN
        spans.append(decoded.batch.events[rows[are_spans]])
        rows = rows[~are_spans]
        for identity, sighting in _sighted(plan.rules[0], decoded, rows) if len(rows) else ():
            first = by_identity.setdefault(identity, sighting) if identity[0] else sighting
            first.fits |= sighting.fits
            sightings += [sighting] if first is sighting else []
    if not is_seen:
        seen = [", ".join(json.loads(other).values()) for other in others if other]
        hint = did_you_mean(", ".join(json.loads(key).values()), seen)
        raise UsageError(f"the input has no alarm at {place_text(location)}{hint}")
    assert intake.last is not None
    _pass_over([own for own in sightings if own.ends_row], concatenate(spans))
    return sightings, intake.last


def _pass_over(clears: list[Sighting], spans: Events) -> None:
    alarms = np.array([*spans["alarm"], *(digest(token(own.alarm)) for own in clears)], np.int64)
    series, cleared = np.split(np.unique(alarms, return_inverse=True)[1], [len(spans)])
    times = np.array([own.time for own in clears], np.int64)
    marks = Spans(series, spans["time"].copy(), ~spans["position"]).stand_at(cleared, times)
    for own, stands in zip(clears, marks.tolist(), strict=True):
        own.is_passed_over = stands


def _sighted(
    rule: Rule, decoded: Decoded, rows: Numbers
) -> Iterator[tuple[tuple[int, int, int], Sighting]]:
    batch, tokens = decoded.batch.take(rows), {digest(name): name for name in rule.named}
    events = batch.events.tolist()
    alarms = [decoded.alarms[alarm] for _, alarm, _, _ in events]
    failures = _failures(rule, decoded, rows, alarms)
    contexts = [text or "{}" for text in strings(batch.slots.column(1).take(batch.slot_numbers))]
    indexes, listed = batch.listed_fits()
    for row, (time, alarm, identity, position) in enumerate(events):
        fits = frozenset(tokens[n] for n in (alarm, *listed[indexes[row]]) if n in tokens)
        if fits or row in failures:
            facts = alarms[row], batch.origin.at(position), fits, failures.get(row, {})
            sighting = Sighting(time, *facts, contexts[row], ends_row=position < 0)
            yield (identity, alarm, time), sighting


def _failures(
    rule: Rule, decoded: Decoded, rows: Numbers, alarms: list[Alarm]
) -> dict[int, dict[str, str]]:
    failures: dict[int, dict[str, str]] = {}
    for selector, has_name in zip(rule.selectors, names_fit(rule.selectors, alarms), strict=True):
        for column, condition in selector.where:
            texts = trimmed(decoded.values[column].take(rows))
            for row in np.flatnonzero(has_name & ~Values(texts).meet(condition)).tolist():
                value = repr(text[:_QUOTED_CHARS]) if (text := texts[row].as_py()) else "empty"
                own, failure = (
                    failures.setdefault(row, {}),
                    f"{column} is {value}, and must be {condition}",
                )
                own[selector.token] = "; ".join(filter(None, [own.get(selector.token), failure]))
    return failures
