"""Each incident's value over time, from its occurrences and by the job's own threshold code."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oncewatch.job.legend import Legend
from oncewatch.job.report.collect import Incident, Occurrences
from oncewatch.job.report.planned import Planned
from oncewatch.operators.arrays import Numbers, changes, edges_of
from oncewatch.operators.incidents.maintained import Cover, MaintainedWindow
from oncewatch.operators.incidents.window import Window
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Threshold
from oncewatch.rules.network.maintenance import Edges, covers
from oncewatch.rules.network.schedule import Steps

_STRETCHES = 200
_LEAD_MS = 3_600_000


@dataclass
class Curve:
    """An incident's value over time, and the value that opens it.

    It is `faithful` if it has the opening value and the peak that the job recorded. `planned` are
    spans in which one of its locations was under maintenance, and `covered` are the locations that
    were so when it opened.
    """

    threshold: Threshold
    times: Numbers
    values: Numbers
    needed: Numbers
    faithful: bool
    planned: list[Edges]
    covered: list[int]


def curves(
    incidents: Sequence[Incident], found: Occurrences, legend: Legend, planned: Planned, last: int
) -> dict[str, Curve]:
    """Return each incident's curve by its id. None goes past the time `last`."""
    series = defaultdict(list)
    for incident in incidents:
        series[incident.rule, incident.group, incident.condition].append(incident)
    keys = found.rules.astype(np.int64) << 32 | found.groups + 1
    order, ends = keys.argsort(kind="stable"), found.ends
    keys, drawn = keys[order], dict[str, Curve]()
    for (rule, group, condition), some in series.items():
        key, threshold = rule << 32 | group + 1, legend.threshold(condition)
        rows = order[slice(*keys.searchsorted([key, key + 1]))]
        locations = found.locations[rows]
        edges = {str(n): planned.edges(rule, n, group) for n in set(locations.tolist())}
        members = planned.edges_of_members(rule, group) if threshold.share else []
        stops = found.stops[rows] if threshold.until else np.full(len(rows), FOREVER)
        drawn.update(_draw(threshold, some, ends[rows], stops, locations, edges, members, last))
    return drawn


def thinned(times: Numbers, values: Numbers) -> Numbers:
    """Return the indexes to draw: of each stretch of time, its first, last, least and greatest."""
    if len(times) <= 4 * _STRETCHES:
        return np.arange(len(times))
    stretches = (times - times[0]) // ((times[-1] - times[0]) // _STRETCHES + 1)
    edges, order = edges_of(changes(stretches)), np.lexsort((values, stretches))
    ends = np.append(edges[:-1], edges[1:] - 1)
    return np.union1d(ends, order[ends])


def _draw(
    threshold: Threshold,
    incidents: Sequence[Incident],
    ends: Numbers,
    stops: Numbers,
    locations: Numbers,
    edges: Mapping[str, Edges],
    members: Sequence[Edges],
    last: int,
) -> Iterator[tuple[str, Curve]]:
    every = {*edges.values(), *members}
    spans = sorted({own[n : n + 2] for own in every for n in range(0, len(own), 2)})
    moments = [ends, stops, ends + (threshold.over_ms or 0), np.array(spans, np.int64).ravel()]
    instants = np.unique(np.concatenate(moments))
    shown = [_shown(incident, instants, threshold, last) for incident in incidents]
    times = np.unique(np.concatenate(shown))
    levels = _values(threshold, times, ends, stops, locations, edges)
    entered, left = (np.sort([time for own in members for time in own[n::2]]) for n in (0, 1))
    covered = entered.searchsorted(times, "right") - left.searchsorted(times, "right")
    for incident, own in zip(incidents, shown, strict=True):
        rows, opening = times.searchsorted(own), int(times.searchsorted(incident.opened))
        values, totals = levels[rows], (incident.total or 0) + covered[opening] - covered[rows]
        sizes, indexes = np.unique(totals, return_inverse=True)
        needed = np.array([threshold.needed(size) for size in sizes.tolist()])[indexes]
        highest = values[(own >= incident.opened) & (own < (incident.resolved or FOREVER))]
        faithful = levels[opening] == incident.value
        faithful &= incident.peak in (None, highest.max(initial=incident.value))
        kept = np.union1d(thinned(own, values), thinned(own, needed))
        kept = np.union1d(kept, own.searchsorted([incident.opened, incident.resolved or own[-1]]))
        planned = [span for span in spans if span[0] < own[-1] and span[1] > own[0]][:_STRETCHES]
        aside = [int(place) for place in edges if covers(edges[place], incident.opened)]
        drawn = own[kept], values[kept], needed[kept]
        yield incident.id, Curve(threshold, *drawn, bool(faithful), planned, aside)


def _values(
    threshold: Threshold,
    times: Numbers,
    ends: Numbers,
    stops: Numbers,
    locations: Numbers,
    edges: Mapping[str, Edges],
) -> Numbers:
    """Return a group's value at each of the times."""
    places, stood = list(map(str, locations.tolist())), np.flatnonzero(stops > ends)
    stopped = stood[stops[stood] < FOREVER]
    # At one instant the stops come first, since they end only what came before it.
    moments, rows = np.append(stops[stopped], ends[stood]), np.append(stopped, stood).tolist()
    order = moments.argsort(kind="stable").tolist()
    entries = [(int(moments[n]), places[rows[n]], int(n < len(stopped))) for n in order]
    window, values, start = Window(threshold, FOREVER), [], 0
    if any(edges.values()):
        window = MaintainedWindow(threshold, None, Cover(edges.__getitem__, Steps([], [0], [0])))
    reached = moments[order].searchsorted(times, "right").tolist()
    for time, stop in zip(times.tolist(), reached, strict=True):
        list(window.add(entries[start:stop]))
        window.test(time)
        values.append(window.value)
        start = stop
    return np.array(values, np.int64)


def _shown(incident: Incident, instants: Numbers, threshold: Threshold, last: int) -> Numbers:
    """Return each instant of change, from a period before an incident to a little after it."""
    closed = last if incident.resolved is None else incident.resolved
    period = threshold.over_ms
    if threshold.until:
        period = min(period or FOREVER, max(closed - incident.opened, _LEAD_MS))
    first = (
        incident.opened - period - threshold.for_ms
        if period
        else int(instants.min(initial=incident.opened)) - 1
    )
    stop = min(last, closed + (period or 0) // 2)
    inside = instants[slice(*instants.searchsorted([first, stop]))]
    return np.union1d(inside, [first, incident.opened, closed, stop])
