"""Each incident's value over time, worked out again by the job's own threshold code."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oncewatch.job.legend import Legend
from oncewatch.job.report.collect import Incident, Occurrences
from oncewatch.job.report.planned import Planned
from oncewatch.operators.incidents.maintained import Cover, MaintainedWindow
from oncewatch.operators.incidents.window import Window
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Threshold
from oncewatch.rules.network.maintenance import Edges, covers
from oncewatch.rules.network.schedule import Steps

_POINTS = 200
_LEAD_MS = 3_600_000

Times = NDArray[np.int64]


@dataclass
class Curve:
    """An incident's value over time. It is `faithful` if it has the value that the job reported.

    `planned` are spans in which one of its locations was under maintenance, and `covered` are the
    locations that were so when it opened.
    """

    threshold: Threshold
    times: Times
    values: NDArray[np.int32]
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
        key = rule << 32 | group + 1
        rows = order[slice(*keys.searchsorted([key, key + 1]))]
        locations = found.locations[rows]
        edges = {str(n): planned.edges(rule, n, group) for n in set(locations.tolist())}
        own = ends[rows], found.stops[rows], locations
        drawn.update(_draw(legend.threshold(condition), some, *own, edges, last))
    return drawn


def _draw(
    threshold: Threshold,
    incidents: Sequence[Incident],
    ends: Times,
    stops: Times,
    locations: NDArray[np.int32],
    edges: Mapping[str, Edges],
    last: int,
) -> Iterator[tuple[str, Curve]]:
    over_ms, places = threshold.over_ms, list(map(str, locations.tolist()))
    stops = stops if threshold.until else np.full_like(stops, FOREVER)
    changes = np.union1d(np.append(ends, stops), ends + over_ms if over_ms else ends)
    spans = sorted({own[n : n + 2] for own in edges.values() for n in range(0, len(own), 2)})
    changes = np.union1d(changes, np.array(spans, np.int64))
    samples = [_sample(incident, changes, threshold, last) for incident in incidents]
    times = np.unique(np.concatenate(samples))
    stood, stopped = (
        np.flatnonzero(stops > ends),
        np.flatnonzero((stops > ends) & (stops < FOREVER)),
    )
    # At one instant the stops come first, since they end only what came before it.
    moments, rows = np.append(stops[stopped], ends[stood]), np.append(stopped, stood).tolist()
    order = moments.argsort(kind="stable").tolist()
    entries = [(int(moments[n]), places[rows[n]], int(n < len(stopped))) for n in order]
    window, values, start = Window(threshold, FOREVER), [], 0
    if spans:
        window = MaintainedWindow(threshold, None, Cover(edges.__getitem__, Steps([], [0], [0])))
    for time, stop in zip(
        times.tolist(), moments[order].searchsorted(times, "right").tolist(), strict=True
    ):
        list(window.add(entries[start:stop]))
        window.test(time)
        values.append(window.value)
        start = stop
    levels = np.array(values, np.int32)
    for incident, own in zip(incidents, samples, strict=True):
        faithful = values[times.searchsorted(incident.opened)] == incident.value
        drawn = own, levels[times.searchsorted(own)]
        planned = [span for span in spans if span[0] < own[-1] and span[1] > own[0]][:_POINTS]
        covered = [int(place) for place in edges if covers(edges[place], incident.opened)]
        yield incident.id, Curve(threshold, *drawn, faithful, planned, covered)


def _sample(incident: Incident, changes: Times, threshold: Threshold, last: int) -> Times:
    """Return the instants to draw: each change from a period before to a little after, thinned."""
    closed = last if incident.resolved is None else incident.resolved
    period = threshold.over_ms
    if threshold.until:
        period = min(period or FOREVER, max(closed - incident.opened, _LEAD_MS))
    first = (
        incident.opened - period - threshold.for_ms
        if period
        else int(changes.min(initial=incident.opened)) - 1
    )
    stop = min(last, closed + (period or 0) // 2)
    inside = changes[slice(*changes.searchsorted([first, stop]))]
    marks = [first, incident.opened, closed, stop]
    return np.union1d(inside[:: len(inside) // _POINTS + 1], marks)
