"""`oncewatch explain`: one rule at one location, on a timeline."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta, timezone
from zoneinfo import ZoneInfo

import pyarrow as pa

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.events.timeforms import EPOCH
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import place_text, plain, say, show_table
from oncewatch.job.workbench.misses import Explanation
from oncewatch.job.workbench.sightings import Match, Sighting, read_sightings
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.durations import format_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule
from oncewatch.rules.names import did_you_mean, fold, quoted
from oncewatch.rules.network.maintenance import Work
from oncewatch.rules.network.schedule import Schedule
from oncewatch.rules.selectors import token
from oncewatch.rules.wording import conditions_of, describe_episode

_SHOWN_ROWS = 300


def choose_rule(rules: Sequence[Rule], name: str | None) -> Rule:
    names = [rule.name for rule in rules]
    chosen = [rule for rule in rules if name is None or fold(rule.name) == fold(name)]
    if len(chosen) != 1:
        hint = name and did_you_mean(name, names)
        lead = f"there is no rule {name!r}" if name else "choose a rule with --rule"
        raise UsageError(lead + (hint or f"; there are {quoted(names[:30])}"))
    return chosen[0]


def without_groups(rule: Rule) -> Rule:
    """Return the rule as if each location were a group, so that it needs no further column."""
    return replace(
        rule, incident=rule.incident and replace(rule.incident, per=rule.by, share=False)
    )


def choose_location(rule: Rule, given: Sequence[str]) -> dict[str, str]:
    """Read COLUMN=VALUE pairs, or a bare value where the rule has one column."""
    pairs = (text.partition("=") for text in given)
    location = {fold(column): value.strip() for column, _, value in pairs}
    if len(given) == len(rule.key_columns) == 1 and not location.get(rule.key_columns[0]):
        location = {rule.key_columns[0]: given[0].strip()}
    if set(location) != set(rule.key_columns) and not is_group(rule, location):
        flags = " ".join(f"--location {column}=VALUE" for column in rule.by)
        raise UsageError(f"rule {rule.name!r} needs {flags or 'no --location'}")
    return location


def is_group(rule: Rule, place: Mapping[str, str]) -> bool:
    """Tell whether a place is one of a rule's groups, and wider than its locations."""
    per = set(rule.incident.key_columns) if rule.incident else None
    return set(place) == per != set(rule.key_columns)


def choose_period(since: str | None, until: str | None, options: ReadOptions) -> range:
    """Return the period to explain, with both its ends. A date alone stands for its whole day."""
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


def clock_of(settings: Settings) -> Callable[[int], str]:
    """Return what writes a time in the input's zone."""
    zone = ZoneInfo(settings.reading.timezone)

    def clock(time: int) -> str:
        moment = (EPOCH + timedelta(milliseconds=time)).replace(tzinfo=timezone.utc)
        return moment.astimezone(zone).isoformat(" ", "milliseconds")[:23].removesuffix(".000")

    return clock


def explain(
    settings: Settings,
    plan: Plan,
    location: dict[str, str],
    period: range,
    schedule: Schedule | None,
) -> None:
    """Count over the whole history, since a count depends on all before it, and show `period`."""
    (rule,) = plan.rules
    zone, clock = settings.reading.timezone, clock_of(settings)
    sightings, end_of_input = read_sightings(settings, plan, location)
    found = Explanation(rule.episode, sightings, lambda time: clock(time)[11:], end_of_input)
    occurrences, misses = (
        [match for match in matches if match.end >= period.start and match.start < period.stop]
        for matches in (found.occurrences, found.misses)
    )
    labels = {match: (f"occurrence {match.number}", "green") for match in occurrences}
    labels |= {match: (f"near miss {n}", "yellow") for n, match in enumerate(misses, 1)}
    shown = [s for s in found.sightings if s.time in period or s.match in labels]

    say()
    say(f"{rule.name} at {place_text(location)}", "bold")
    say(describe_episode(rule))
    say()
    if shown:
        _show_timeline(rule, shown[:_SHOWN_ROWS], labels, found.stops(rule.until), zone, clock)
    visible = {sighting.match for sighting in shown[:_SHOWN_ROWS]}
    rows = [(labels[m][0], clock(m.start), m.reason) for m in misses if m in visible]
    if rows:
        show_table("Near misses", ["", "from", "why"], rows)
    if schedule:
        known = location | json.loads(sightings[-1].context if sightings else "{}")
        first = min((sighting.time for sighting in sightings), default=end_of_input)
        read = range(max(period.start, first), min(period.stop, end_of_input + 1))
        rows_over = schedule.rows_over(known)
        windows = [w for row in rows_over for w in row.windows(read if row.repeat else period)]
        _show_maintenance(rule, windows[:_SHOWN_ROWS], occurrences, clock)
    bound = "" if all(match.exact for match in occurrences) else " or more"
    say(
        f"Alarms: {len(shown):,}. Occurrences: {len(occurrences):,}{bound}. "
        f"Near misses: {len(misses):,}."
    )
    if len(shown) > _SHOWN_ROWS:
        say(f"To see past the first {_SHOWN_ROWS}: --from '{clock(shown[_SHOWN_ROWS].time)}'")


def _show_maintenance(
    rule: Rule, windows: Sequence[Work], occurrences: Sequence[Match], clock: Callable[[int], str]
) -> None:
    if not windows:
        say("No maintenance covers this location in the period.")
        return
    fate = "count only from its end, if they still stand" if rule.until else "count for no incident"
    rows = []
    for window in sorted(windows, key=lambda window: window[:2]):
        inside = [match.number for match in occurrences if window.start <= match.end < window.end]
        numbers = " to ".join(map(str, dict.fromkeys([*inside[:1], *inside[-1:]]))) or "none"
        where = place_text(window.place) if window.place else "everywhere"
        rows.append((clock(window.start), clock(window.end), where, numbers, window.source))
    show_table("Maintenance", ["start", "end", "for", "occurrences inside", "read at"], rows)
    say(f"Occurrences that end inside a window {fate}.")


def _show_timeline(
    rule: Rule,
    sightings: Sequence[Sighting],
    labels: Mapping[Match, tuple[str, str]],
    stops: Mapping[Sighting, list[Match]],
    zone: str,
    clock: Callable[[int], str],
) -> None:
    roles = {key: set(map(token, steps)) for key, steps in conditions_of(rule).items()}
    rows = []
    for before, sighting in zip([None, *sightings], sightings, strict=False):
        text, style = ", ".join(key for key in roles if roles[key] & sighting.fits), "red"
        if match := sighting.match:
            label, style = labels[match]
            text = f"{label}, step {sighting.step}"
            if match.number and match.wait_ms and sighting is match.sightings[-1]:
                text += f"; ends at {clock(match.end)[11:]}"
        elif not sighting.fits:
            text, style = "; ".join(dict.fromkeys(sighting.failures.values())), "dim"
        if stopped := stops.get(sighting):
            first, last = stopped[0].number, stopped[-1].number
            stop = (
                f"stops occurrence {first}"
                if first == last
                else f"stops occurrences {first} to {last}"
            )
            text = f"{text}; {stop}" if match else stop
        part = plain(text, style)
        gap = f"+{format_duration(sighting.time - before.time)}" if before else ""
        rows.append((clock(sighting.time), gap, str(sighting.alarm), part, sighting.source))
    show_table("Timeline", [f"time ({zone})", "after", "alarm", "part of", "read at"], rows)
