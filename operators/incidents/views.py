"""How a live job's incidents stand now, for its alerts and its page."""

import json
from collections.abc import Iterator, Sequence
from heapq import nsmallest
from itertools import islice

from oncewatch.operators.incidents import evidence
from oncewatch.operators.incidents.judge import GroupJudge, Visit
from oncewatch.operators.incidents.state import Incident
from oncewatch.operators.incidents.window import MAX_LISTED_LOCATIONS, Window
from oncewatch.operators.records import spelled
from oncewatch.operators.time.timers import TimerQueue, Watermark
from oncewatch.rules.model import Rule
from oncewatch.rules.templates import filled_in

_APART_MS = 1000
_GROUPS_AT_ONCE = 2000


class Viewer:
    """A view is an incident's record with its present `value`, `total` and `locations`, and with
    `evidence`, `labels` and `annotations`. None of this is stored: a restore visits every group.
    """

    def __init__(self) -> None:
        self._timers = TimerQueue()
        self._stale: dict[str, None] = {}
        self._shown: dict[str, int] = {}
        self._looked_at = 0

    def after(self, records: Sequence[Incident], judge: GroupJudge, visit: Visit) -> list[Incident]:
        """Return a view for each new record, in their order."""
        views, names = [], {rule.name: rule for rule in judge.rules.values()} if records else {}
        still_open = {opened["id"] for opened in visit.state.opened.values()}
        for record in records:
            if record["status"] == "resolved":
                self._shown.pop(record["id"], None)
                views.append(record)
                continue
            rule, shown = names[record["rule"]], []
            if record["id"] in still_open:
                window, total, due = judge.glance(rule, visit)
                shown, present = evidence.listed(window, rule), _present(window, total, rule)
                if len(still_open) == 1 and record | present == record:
                    self._stale.pop(visit.key, None)  # A further look would show nothing new.
                    self._timers.add(visit.key, due)
            views.append(_described(record | {"evidence": shown}, rule, visit))
            self._is_news(views[-1])
        return views

    def touch(self, key: str) -> None:
        self._stale[key] = None

    def due(self, watermark: Watermark, wall: int) -> list[str]:
        """Return the groups to look at: once a second, and only so many."""
        if abs(wall - self._looked_at) < _APART_MS:
            return []
        self._looked_at = wall
        self._stale |= dict.fromkeys(self._timers.due(watermark))
        keys = list(islice(self._stale, _GROUPS_AT_ONCE))
        for key in keys:
            del self._stale[key]
        return keys

    def look(self, judge: GroupJudge, visit: Visit) -> Iterator[Incident]:
        """Yield the views of a group's open incidents that have changed."""
        for state_id, opened in visit.state.opened.items():
            rule = judge.rules.get(state_id)
            if rule and rule.incident and rule.incident.level == tuple(visit.group):
                window, total, due = judge.glance(rule, visit)
                self._timers.add(visit.key, due)
                view = opened | _present(window, total, rule)
                view |= {"condition": rule.incident.condition}
                view["evidence"] = evidence.listed(window, rule)
                if self._is_news(view := _described(view, rule, visit)):
                    yield view

    def _is_news(self, view: Incident) -> bool:
        before, self._shown[view["id"]] = self._shown.get(view["id"]), hash(repr(view))
        return before != self._shown[view["id"]]


def _present(window: Window, total: int | None, rule: Rule) -> Incident:
    listed = nsmallest(MAX_LISTED_LOCATIONS, window.latest)
    locations = [spelled(rule.by, json.loads(location)) for location in listed]
    return {"value": window.value, "total": total, "locations": locations}


def _described(view: Incident, rule: Rule, visit: Visit) -> Incident:
    assert rule.incident is not None
    fields = visit.group, view["value"], view["total"]
    return view | {
        "labels": filled_in(rule.incident.labels, *fields),
        "annotations": filled_in(rule.incident.annotations, *fields),
    }
