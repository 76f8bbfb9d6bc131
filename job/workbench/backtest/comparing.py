"""The pages that a change of the rules gains, loses or moves."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import Any

from oncewatch.job.workbench.backtest.figures import Incident
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import iso
from oncewatch.rules.names import fold

Pair = tuple[Incident | None, Incident | None]
"""A page before the change, and the one that stands for it after."""


def compare(before: Sequence[Incident], after: Sequence[Incident]) -> dict[str, Any]:
    """Two pages of one rule and group are one that has moved, if their incidents overlap."""
    groups = defaultdict[object, tuple[list[Incident], list[Incident]]](lambda: ([], []))
    for side, incidents in enumerate((before, after)):
        for own in (incident for incident in incidents if incident.paged < FOREVER):
            groups[fold(own.rule), tuple(sorted((fold(c), v) for c, v in own.group))][side].append(
                own
            )
    changes: dict[str, list[dict[str, Any]]] = {"gained": [], "lost": [], "moved": []}
    same = 0
    for old, new in (pair for sides in groups.values() for pair in _paired(*sides)):
        if old and new and old.paged == new.paged:
            same += 1
        elif old and new:
            moved = {"was": iso(old.paged), "by_ms": new.paged - old.paged}
            changes["moved"].append(_page(new) | moved)
        else:
            changes["gained" if new else "lost"] += map(_page, filter(None, (old, new)))
    for pages in changes.values():
        pages.sort(key=lambda page: (page["time"], page["rule"], *page["group"].values()))
    return {"unchanged": same, **changes}


def _paired(before: Sequence[Incident], after: Sequence[Incident]) -> Iterator[Pair]:
    """Pair off one group's pages: first those at the same time, and then each with the earliest."""
    same = {own.paged for own in before} & {own.paged for own in after}
    yield from zip(
        *([o for o in side if o.paged in same] for side in (before, after)), strict=False
    )
    old, new = (deque(own for own in side if own.paged not in same) for side in (before, after))
    while old and new:
        if old[0].resolved < new[0].opened:
            yield old.popleft(), None
        elif new[0].resolved < old[0].opened:
            yield None, new.popleft()
        else:
            yield old.popleft(), new.popleft()
    yield from ((own, None) for own in old)
    yield from ((None, own) for own in new)


def _page(incident: Incident) -> dict[str, Any]:
    is_over = incident.resolved < FOREVER
    return {
        "rule": incident.rule,
        "group": dict(incident.group),
        "time": iso(incident.paged),
        "duration_ms": incident.resolved - incident.opened if is_over else None,
    }
