"""How a live job's incidents stand now, for its alerts and its page."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import cast

from oncewatch.operators.incidents import evidence
from oncewatch.operators.incidents.judge import Group, GroupJudge
from oncewatch.operators.incidents.window import MAX_LISTED_LOCATIONS, Window
from oncewatch.operators.records import IncidentRecord, IncidentView, spelled
from oncewatch.operators.time.timers import TimerQueue, Watermark
from oncewatch.rules.model import Rule
from oncewatch.rules.templates import filled_in

_APART_MS = 1000
_GROUPS_AT_ONCE = 2000


class Viewer:
    """Makes a view of an incident when it opens, and another whenever its values have changed.

    None of this is stored: after a restore every group is looked at again.
    """

    def __init__(self) -> None:
        self._timers = TimerQueue()
        self._stale: dict[str, None] = {}
        self._shown: dict[str, int] = {}
        self._looked_at = 0

    def after(
        self, records: Sequence[IncidentRecord], judge: GroupJudge, group: Group
    ) -> list[IncidentView]:
        """Return a view for each new record, in their order."""
        views = [cast(IncidentView, record.copy()) for record in records]
        rules = {rule.name: rule for rule in judge.rules.values()} if records else {}
        still_open = {opened["id"] for opened in group.state.opened.values()}
        for view in views:
            if view["status"] == "resolved":
                self._shown.pop(view["id"], None)
                if view["id"] in group.opened_at:
                    view["opened"] = group.opened_at[view["id"]]
                continue
            rule, view["evidence"] = rules[view["rule"]], []
            if view["id"] in still_open:
                window, total, due = judge.peek(rule, group)
                view["evidence"] = evidence.listed(window, rule)
                if len(still_open) == 1 and _present(view, window, total, rule) == view:
                    self._stale.pop(group.key, None)  # A further look would show nothing new.
                    self._timers.add(group.key, due)
            self._is_news(_described(view, rule, group, judge))
        return views

    @property
    def is_behind(self) -> bool:
        return bool(self._stale)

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

    def look(self, judge: GroupJudge, group: Group) -> Iterator[IncidentView]:
        """Yield the views of a group's open incidents that have changed."""
        for state_id, opened in group.state.opened.items():
            rule = judge.rules.get(state_id)
            if rule and rule.incident and rule.incident.key_columns == tuple(group.values):
                window, total, due = judge.peek(rule, group)
                self._timers.add(group.key, due)
                view = _present(cast(IncidentView, opened), window, total, rule)
                view.pop("reason", None)
                view["condition"] = rule.incident.condition
                view["evidence"] = evidence.listed(window, rule)
                if view["id"] in group.state.held:
                    view["is_held"] = True
                if self._is_news(view := _described(view, rule, group, judge)):
                    yield view

    def _is_news(self, view: IncidentView) -> bool:
        before, self._shown[view["id"]] = self._shown.get(view["id"]), hash(repr(view))
        return before != self._shown[view["id"]]


def _present(view: IncidentView, window: Window, total: int | None, rule: Rule) -> IncidentView:
    locations = [spelled(rule.by, at) for at in json.loads(f"[{','.join(sorted(window.latest))}]")]
    view = view | {"value": window.value, "total": total}
    view["locations"] = locations[:MAX_LISTED_LOCATIONS]
    if further := locations[MAX_LISTED_LOCATIONS:]:
        view["further_locations"] = further
    return view


def _described(view: IncidentView, rule: Rule, group: Group, judge: GroupJudge) -> IncidentView:
    """Fill in the rule's labels and annotations."""
    assert rule.incident is not None
    fields = group.values, view["value"], view["total"], judge.values.of
    view["labels"] = filled_in(rule.incident.labels, *fields)
    view["annotations"] = filled_in(rule.incident.annotations, *fields)
    return view
