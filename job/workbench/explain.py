"""`oncewatch explain`: one rule at one location, on a timeline."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.plan import Plan
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.times import TimeReader
from oncewatch.job.reading.timetext import EPOCH
from oncewatch.job.replay.intake import Intake
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import place_text, plain, say, show_table
from oncewatch.job.workbench.history import read_history
from oncewatch.job.workbench.misses import Explanation, Match, Sighting
from oncewatch.operators.events import concatenate, digest, duplicates
from oncewatch.operators.occmap import FOREVER
from oncewatch.rules.durations import format_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.keys import location_key, strings
from oncewatch.rules.model import Rule, alarms_of, token
from oncewatch.rules.names import did_you_mean, fold, quoted

_SHOWN_ROWS = 300
_MAX_HINTS = 200_000


def choose_rule(rules: Sequence[Rule], name: str | None) -> Rule:
    names = [rule.name for rule in rules]
    chosen = [rule for rule in rules if name is None or fold(rule.name) == fold(name)]
    if len(chosen) != 1:
        hint = name and did_you_mean(name, names)
        lead = f"there is no rule {name!r}" if name else "choose a rule with --rule"
        raise UsageError(lead + (hint or f"; there are {quoted(names[:30])}"))
    return replace(chosen[0], incident=None)


def choose_location(rule: Rule, given: Sequence[str]) -> dict[str, str]:
    """Read COLUMN=VALUE pairs, or a bare value where the rule has one column."""
    pairs = (text.partition("=") for text in given)
    location = {fold(column): value.strip() for column, _, value in pairs}
    if len(given) == len(rule.level) == 1 and not location.get(rule.level[0]):
        location = {rule.level[0]: given[0].strip()}
    if set(location) != set(rule.level):
        flags = " ".join(f"--location {column}=VALUE" for column in rule.by)
        raise UsageError(f"rule {rule.name!r} needs {flags or 'no --location'}")
    return location


def choose_period(since: str | None, until: str | None, options: ReadOptions) -> range:
    """Both ends are included. A date alone stands for its whole day."""
    bounds = []
    for flag, text, clock in (("--from", since, "00:00"), ("--to", until, "23:59:59.999")):
        if text and re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            text = f"{text} {clock}"
        times, faults = TimeReader(options).read(pa.array([text or ""]))
        if text and faults:
            raise UsageError(f"{flag}: {faults[0]}")
        bounds.append(int(times[0]) if text else None)
    first, last = bounds
    period = range(-FOREVER if first is None else first, FOREVER if last is None else last + 1)
    if period.start >= period.stop:
        raise UsageError("--from is after --to")
    return period


def explain(settings: Settings, plan: Plan, location: dict[str, str], period: range) -> None:
    """Count over the whole history, since a count depends on all before it, and show `period`."""
    (rule,) = plan.rules
    zone = ZoneInfo(settings.reading.timezone)

    def clock(time: int) -> str:
        moment = (EPOCH + timedelta(milliseconds=time)).replace(tzinfo=timezone.utc)
        return moment.astimezone(zone).isoformat(" ", "milliseconds")[:23].removesuffix(".000")

    sightings = _sightings(settings, plan, location)
    found = Explanation(rule.episode, sightings, lambda time: clock(time)[11:])
    occurrences, misses = (
        [match for match in matches if match.end >= period.start and match.start < period.stop]
        for matches in (found.occurrences, found.misses)
    )
    labels = {match: (f"occurrence {match.number}", "green") for match in occurrences}
    labels |= {match: (f"near miss {n}", "yellow") for n, match in enumerate(misses, 1)}
    shown = [s for s in found.sightings if s.time in period or s.match in labels]

    say()
    say(f"{rule.name} at {place_text(location)}", "bold")
    say(_describe(rule))
    say()
    if shown:
        _show_timeline(rule, shown[:_SHOWN_ROWS], labels, zone.key, clock)
    visible = {sighting.match for sighting in shown[:_SHOWN_ROWS]}
    rows = [(labels[m][0], clock(m.start), m.reason) for m in misses if m in visible]
    if rows:
        show_table("Near misses", ["", "from", "why"], rows)
    bound = "" if all(match.exact for match in occurrences) else " or more"
    say(
        f"Alarms: {len(shown):,}. Occurrences: {len(occurrences):,}{bound}. "
        f"Near misses: {len(misses):,}."
    )
    if len(shown) > _SHOWN_ROWS:
        say(f"To see past the first {_SHOWN_ROWS}: --from '{clock(shown[_SHOWN_ROWS].time)}'")


def _describe(rule: Rule) -> str:
    episode = rule.episode
    within = "unlimited" if episode.within_ms is None else format_duration(episode.within_ms)
    unless = f", unless {' or '.join(map(str, episode.unless))}" if episode.unless else ""
    steps = " > ".join(map(str, episode.sequence))
    return f"{steps}, within {within}{unless} ({episode.frequency}, {episode.ties} ties)"


def _show_timeline(
    rule: Rule,
    sightings: Sequence[Sighting],
    labels: Mapping[Match, tuple[str, str]],
    zone: str,
    clock: Callable[[int], str],
) -> None:
    cancelling = set(map(token, rule.episode.unless))
    rows = []
    for before, sighting in zip([None, *sightings], sightings, strict=False):
        part = plain("unless" if token(sighting.alarm) in cancelling else "", "red")
        if sighting.match:
            label, style = labels[sighting.match]
            part = plain(f"{label}, step {sighting.step}", style)
        gap = f"+{format_duration(sighting.time - before.time)}" if before else ""
        rows.append((clock(sighting.time), gap, str(sighting.alarm), part, sighting.source))
    show_table("Timeline", [f"time ({zone})", "after", "alarm", "part of", "read at"], rows)


def _sightings(settings: Settings, plan: Plan, location: dict[str, str]) -> list[Sighting]:
    alarms = {digest(name): alarm for name, alarm in alarms_of(plan.rules[0].episode).items()}
    key, others, is_seen = location_key(location), set[str](), False
    parts, sightings = [], []
    for batch in read_history(settings, plan, Intake()):
        keys = batch.keys(0)
        here = pc.equal(keys, key).fill_null(False).to_numpy(zero_copy_only=False)
        is_seen |= here.any()
        if not is_seen and len(others) < _MAX_HINTS:
            others.update(strings(keys))
        events = batch.events[here[batch.places]]
        parts.append(events[np.isin(events["alarm"], list(alarms))])
        sightings += [
            Sighting(time, alarms[alarm], batch.origin.at(position))
            for time, alarm, _, position in parts[-1].tolist()
        ]
    if not is_seen:
        seen = [", ".join(json.loads(other).values()) for other in others if other]
        hint = did_you_mean(", ".join(json.loads(key).values()), seen)
        raise UsageError(f"the input has no alarm at {place_text(location)}{hint}")
    repeated = duplicates(concatenate(parts)).tolist()
    return [sighting for sighting, again in zip(sightings, repeated, strict=True) if not again]
