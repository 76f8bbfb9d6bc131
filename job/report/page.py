"""`oncewatch report`: gathering what its page shows."""

import base64
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.job import results
from oncewatch.job.legend import Legend
from oncewatch.job.report.assembly import asset, check_target, write_html
from oncewatch.job.report.causes import causes_in
from oncewatch.job.report.collect import Numbering, Results
from oncewatch.job.report.curves import curves
from oncewatch.job.report.planned import Planned
from oncewatch.job.terminal import meter
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import milliseconds
from oncewatch.rules.errors import UsageError

_SCRIPTS = (
    "text.js", "tables.js", "address.js", "search.js", "data.js", "plot.js", "charts.js",
    "network.js", "page.js",
)  # fmt: skip
_TIMES = ("times", "ends", "stops")


def write_report(folder: Path, out: Path | None = None) -> Path:
    if not any((folder / stream).is_dir() for stream in results.STREAMS):
        raise UsageError(f"{folder} holds no results; give the folder that a run had as --out")
    out = out or folder / results.REPORT
    check_target(out, "--out")
    with meter() as progress:
        try:
            data = _gather(folder, progress.update)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            if isinstance(error, UsageError):
                raise
            raise UsageError(f"{folder} holds a record that no run wrote ({error!r})") from None
    write_html(out, asset("page.html"), [asset(name) for name in _SCRIPTS], data)
    return out


def _gather(folder: Path, progress: Callable[[str], None]) -> dict[str, Any]:
    read, legend = Results(folder, progress), Legend.of(folder)
    read.rules.update((name, number) for number, name in enumerate(legend.rules))
    # A running job commits as this reads. Incidents go first, so that their evidence is there.
    incidents = read.incidents()
    found, summary = read.occurrences(legend, incidents), read.summary()
    moments = [time for i in incidents for time in (i.opened, i.resolved or i.opened)]
    moments += [int(found.times.min()), int(found.ends.max())] if len(found.times) else []
    moments += [milliseconds(summary[k]) for k in ("first_event", "last_event")] if summary else []
    moments += (
        [int(found.stops.max(initial=max(moments), where=found.stops < FOREVER))] if moments else []
    )
    last = max(moments, default=0)

    progress("Drawing")
    planned = Planned(legend, list(read.rules), list(read.places))
    drawn = curves(incidents, found, legend, planned, last)
    causes = causes_in(read.records("pages"), incidents, list(read.rules), legend.topology)
    listed, points = [], 0
    for incident in incidents:
        curve = drawn[incident.id]
        own, facts = curve.threshold, dict[str, object](faithful=curve.faithful)
        facts |= {"needed": own.needed(incident.total), "over": own.over_ms}
        facts |= {"ofLocations": own.share or own.count_locations, "hasUntil": bool(own.until)}
        work = {"planned": curve.planned, "covered": curve.covered} | causes.get(incident.id, {})
        listed.append(
            vars(incident) | facts | work | {"curve": [points, points + len(curve.times)]}
        )
        points += len(curve.times)
    ordered = [drawn[incident.id] for incident in incidents]
    inside, period = planned.ended_inside(found), range(min(moments, default=0), last + 1)
    listed_names = sorted({name for column in legend.listed.values() for name in column} - {""})
    names = Numbering[str]((name, number) for number, name in enumerate(listed_names))
    wider = [[names[n] for n in legend.wider_names(dict(place))] for place in read.places]
    return {
        "title": folder.resolve().name,
        "first": min(moments, default=0),
        "last": last,
        "records": summary and summary["records"],
        "rules": [
            {
                "name": name,
                "sequence": legend.rules.get(name, {}).get("sequence", []),
                "exact": number not in read.inexact,
            }
            for name, number in read.rules.items()
        ],
        "places": list(read.places),
        "names": list(names),
        "wider": wider,
        "incidents": listed,
        "hasPages": bool(causes),
        "rejects": read.rejects(),
        "maintenance": planned.windows(period, found, inside, incidents),
        "integers": {
            "planned": _packed(inside, "<i4"),
            **{name: _packed(v, "<i4") for name, v in vars(found).items() if name not in _TIMES},
            "curveValues": _packed(np.concatenate([[], *(c.values for c in ordered)]), "<i4"),
        },
        "floats": {
            **{name: _packed(getattr(found, name), "<f8") for name in _TIMES},
            "curveNeeded": _packed(np.concatenate([[], *(c.needed for c in ordered)]), "<f8"),
            "curveTimes": _packed(np.concatenate([[], *(c.times for c in ordered)]), "<f8"),
        },
    }


def _packed(column: NDArray[Any], kind: str) -> str:
    """A browser unpacks a typed array far faster than it parses as many numbers."""
    return base64.b64encode(zlib.compress(column.astype(kind).tobytes(), 1)).decode()
