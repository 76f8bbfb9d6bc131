"""Opening and resolving the incidents of one group, for every rule that has it as its `per`."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from oncewatch.operators.arrays import Marks
from oncewatch.operators.incidents import evidence
from oncewatch.operators.incidents.maintained import Cover, MaintainedWindow
from oncewatch.operators.incidents.placing import Arrival, Placer
from oncewatch.operators.incidents.state import GroupState, Incident
from oncewatch.operators.incidents.window import Change, Window
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import iso, spelled
from oncewatch.operators.rows import Rows
from oncewatch.operators.store import Store
from oncewatch.operators.timing.limits import KEEP_MS, Timing
from oncewatch.operators.timing.present import Present
from oncewatch.rules.inventory import Grouping
from oncewatch.rules.keys import location_key, strings
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook


class Visit(NamedTuple):
    """One group at one moment. Its windows are under the store's selected key."""

    group: dict[str, str]
    present: Present
    state: GroupState
    store: Store


class GroupJudge:
    """Turns a group's occurrences, and the passing of time, into incident records."""

    def __init__(self, book: Rulebook, timing: Timing) -> None:
        self.rules = {rule.state_id: rule for rule in book.rules}
        self._book = book
        self._schedules = {rule.state_id: book.schedule(rule) for rule in book.rules}
        self._timing = timing

    def judge(self, visit: Visit, occurrences: Mapping[str, list[Arrival]]) -> Iterator[Incident]:
        """Apply each rule's new occurrences, or else let time run to the present."""
        key = location_key(visit.group)
        for state_id in sorted(visit.state.due.keys() | occurrences.keys()):
            rule = self.rules.get(state_id)
            if rule and rule.incident and rule.incident.level == tuple(visit.group):
                yield from self._judge(rule, key, occurrences.get(state_id, []), visit)
            else:
                yield from _retire(state_id, visit)

    def next_visit(self, state: GroupState) -> Present:
        """Return when the group must be judged again, if it has no occurrence until then."""
        deadlines = [self._deadline(state_id, state) for state_id in state.due]
        return Present(
            min((deadline.time for deadline in deadlines), default=FOREVER),
            min((deadline.wall for deadline in deadlines), default=FOREVER),
        )

    def strays(self, rows: Rows) -> Marks:
        """Mark the occurrences that a share's group no longer has as members."""
        marks, (numbers, names) = np.zeros(len(rows), bool), rows.numbered("name")
        for number, name in enumerate(strings(names)):
            if (rule := self.rules.get(json.loads(name))) and rule.incident and rule.incident.share:
                own, grouping = np.flatnonzero(numbers == number), self._grouping(rule)
                keys, contexts = (rows.texts.take(rows.data[n][own]) for n in ("key", "context"))
                groups = grouping.groups_of(evidence.parted(contexts)[0])
                marks[own] = (groups < 0) | (groups != grouping.groups.index.find(keys))
        return marks

    def glance(self, rule: Rule, visit: Visit) -> tuple[Window, int | None, Present]:
        """Return a copy of an open incident's window as of now, its total, and when it changes."""
        key, anchor = location_key(visit.group), visit.state.anchors[rule.state_id]
        total, _ = self._roster(rule, key)
        window = self._window(rule, key, total, visit)
        window.test(Placer(window, anchor, self._timing).running(visit.present))
        change = window.next_change()
        due = anchor.deadline(change, self._timing) if change < FOREVER else Present(*[FOREVER] * 2)
        return window, total and total - window.covered, due

    def _judge(self, rule: Rule, key: str, new: list[Arrival], visit: Visit) -> Iterator[Incident]:
        assert rule.incident is not None
        state_id, (group, present, state, _) = rule.state_id, visit
        (total, roster), schedule = self._roster(rule, key), self._schedules[state_id]
        basis = own = f"{rule.incident.condition} of {roster}"
        basis += f"\0{schedule.digest(key)}" if schedule else ""
        before = state.bases.get(state_id, basis)
        if before == basis and not (new or _has_come(self._deadline(state_id, state), present)):
            return

        window, rebased = self._window(rule, key, total, visit), before.partition("\0")[0] != own
        if rebased and window.has_stops and not window.can_stop:
            yield from _retire(state_id, visit)
            if not new:
                return
            window, rebased, before = self._window(rule, key, total, visit), False, basis
        placer = Placer(window, state.anchors.get(state_id), self._timing)
        changes: list[Change | None] = []
        if rebased and rule.incident.share:
            window.keep_only(self._grouping(rule).members(key))
        is_replanned = before.partition("\0")[2] != basis.partition("\0")[2]
        if is_replanned and window.is_unsettled(placer.running(present)):
            changes.append(window.test(placer.running(present)))
        elif rebased or (window.holds and window.is_unsettled(-FOREVER)):
            changes.append(window.test(placer.reached(present)))
        if new:
            changes += placer.add(new)
            evidence.note(window, new)
        else:
            changes += self._let_time_pass(window, placer, present)
        for change in filter(None, changes):
            yield _record(rule, group, total, change, state.opened)
        self._keep(state_id, window, placer, basis, bool(new), visit)

    def _let_time_pass(self, window: Window, placer: Placer, present: Present) -> Iterator[Change]:
        assert placer.anchor is not None
        while (moment := _next_test(window)) < FOREVER:
            if not _has_come(placer.anchor.deadline(moment, self._timing), present):
                return
            if window.holds and moment < window.next_edge():
                yield window.lapse()
            else:
                yield from window.advance(moment)

    def _keep(
        self, state_id: str, window: Window, placer: Placer, basis: str, is_new: bool, visit: Visit
    ) -> None:
        _, present, state, store = visit
        assert placer.anchor is not None
        due, is_awaited = window.due(), _next_test(window) < FOREVER
        is_kept = is_new or placer.anchor.deadline(due, self._timing).wall + KEEP_MS > present.wall
        if window.holds or is_awaited or (is_kept and (window.has_stops or not window.is_empty)):
            state.due[state_id] = _next_test(window) if is_awaited else due
            state.bases[state_id] = basis
            state.reached[state_id], state.anchors[state_id] = window.now, placer.anchor
            state.opening.pop(state_id, None)
            state.opening |= {state_id: True} if is_awaited and not window.holds else {}
            store.set_entry("windows", state_id, window.dump())
        else:
            store.set_entry("windows", state_id, None)
            state.forget(state_id)

    def _window(self, rule: Rule, key: str, total: int | None, visit: Visit) -> Window:
        assert rule.incident is not None
        state_id, holds = rule.state_id, rule.state_id in visit.state.opened
        if schedule := self._schedules[state_id]:
            cover = Cover(schedule.edges_in(key), schedule.steps(key))
            window: Window = MaintainedWindow(rule.incident, total, cover, holds)
        else:
            window = Window(rule.incident, rule.incident.needed(total), holds)
        if state_id in visit.state.due and (stored := visit.store.entry("windows", state_id)):
            window.load(stored)
        return window

    def _deadline(self, state_id: str, state: GroupState) -> Present:
        """Return when a rule's incident may open or resolve, or its window is dropped."""
        if state.due[state_id] >= FOREVER:
            return Present(FOREVER, FOREVER)
        due = state.anchors[state_id].deadline(state.due[state_id], self._timing)
        is_active = state_id in state.opened or state_id in state.opening
        return due if is_active else Present(FOREVER, due.wall + KEEP_MS)

    def _roster(self, rule: Rule, key: str) -> tuple[int, int] | tuple[None, None]:
        is_share = rule.incident and rule.incident.share
        return self._grouping(rule).roster(key) if is_share else (None, None)

    def _grouping(self, rule: Rule) -> Grouping:
        assert self._book.inventory is not None and rule.incident is not None
        return self._book.inventory.grouping(rule.level, rule.incident.level)


def _next_test(window: Window) -> int:
    """Return when an incident may next open or resolve without a new occurrence."""
    is_active = window.holds or window.is_opening
    return min(window.next_edge(), window.due() if is_active else FOREVER)


def _has_come(deadline: Present, present: Present) -> bool:
    return deadline.time <= present.time or deadline.wall <= present.wall


def _retire(state_id: str, visit: Visit) -> Iterator[Incident]:
    """Close the books of a rule that was removed or changed."""
    _, present, state, store = visit
    time = max(present.time, state.reached.get(state_id, -FOREVER))
    store.set_entry("windows", state_id, None)
    state.forget(state_id)
    if opened := state.opened.pop(state_id, None):
        ending = {"status": "resolved", "time": iso(time), "value": 0, "locations": []}
        yield opened | ending | {"rule_version": opened.get("rule_version")}


def _record(
    rule: Rule,
    group: dict[str, str],
    total: int | None,
    change: Change,
    opened: dict[str, Incident],
) -> Incident:
    assert rule.incident is not None
    if change.holds:
        instant = [change.time, change.setbacks] if change.setbacks else [change.time]
        identity = json.dumps([rule.state_id, group, *instant])
        incident_id = hashlib.sha256(identity.encode()).hexdigest()[:16]
    else:
        incident_id = opened.pop(rule.state_id)["id"]
    record = {
        "id": incident_id,
        "rule": rule.name,
        "group": spelled(rule.incident.per, group),
        "status": "opened" if change.holds else "resolved",
        "time": iso(change.time),
        "severity": rule.incident.severity,
        "value": change.value,
        "total": total and total - change.covered,
        "condition": rule.incident.condition,
        "locations": [spelled(rule.by, json.loads(key)) for key in change.locations],
        "rule_version": rule.version,
    }
    if change.holds:
        opened[rule.state_id] = record | {"locations": []}
    return record
