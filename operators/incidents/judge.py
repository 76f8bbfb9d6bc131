"""Opening and resolving the incidents of one group, for every rule that has it as its `per`."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence

from oncewatch.operators.incidents.placing import Arrival, Placer
from oncewatch.operators.incidents.state import GroupState, Incident
from oncewatch.operators.incidents.window import Change, Window
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import iso, spelled
from oncewatch.operators.store import Store
from oncewatch.operators.timing.limits import KEEP_MS, Timing
from oncewatch.operators.timing.present import Present
from oncewatch.rules.inventory import Grouping, Inventory
from oncewatch.rules.keys import location_key
from oncewatch.rules.model import Rule


class GroupJudge:
    """Turns a group's occurrences, and the passing of time, into incident records.

    The group's windows are under the store's selected key.
    """

    def __init__(self, rules: Sequence[Rule], inventory: Inventory | None, timing: Timing) -> None:
        self._rules = {rule.state_id: rule for rule in rules}
        self._inventory = inventory
        self._timing = timing

    def judge(
        self,
        group: dict[str, str],
        occurrences: Mapping[str, list[Arrival]],
        present: Present,
        state: GroupState,
        store: Store,
    ) -> Iterator[Incident]:
        """Apply each rule's new occurrences, or else let time run to the `present`."""
        key = location_key(group)
        for state_id in sorted(state.due.keys() | occurrences.keys()):
            rule, new = self._rules.get(state_id), occurrences.get(state_id)
            if rule is None or rule.incident is None or rule.incident.level != tuple(group):
                yield from self._retire(state_id, present.time, state, store)
                continue
            total = roster = None
            if rule.incident.share:
                total, roster = self._grouping(rule).roster(key)
            basis = f"{rule.incident.condition} of {roster}"
            rebased = state.bases.get(state_id, basis) != basis
            if not (rebased or new or _has_come(self._deadline(state_id, state), present)):
                continue

            window = Window(rule.incident, rule.incident.needed(total), state_id in state.opened)
            if state_id in state.due and (stored := store.entry("windows", state_id)):
                window.load(stored)
            if rebased and window.has_stops and not window.can_stop:
                yield from self._retire(state_id, present.time, state, store)
                if not new:
                    continue
                window, rebased = Window(rule.incident, rule.incident.needed(total)), False
            placer = Placer(window, state.anchors.get(state_id), self._timing)
            changes: list[Change] = []
            if rebased:
                if rule.incident.share:
                    window.keep_only(self._grouping(rule).members(key))
                changes += filter(None, [window.test(placer.reached(present))])
            if new:
                changes += placer.add(new)
            assert placer.anchor is not None
            due = placer.anchor.deadline(window.due(), self._timing)
            if window.is_opening and not new and _has_come(due, present):
                changes += window.advance(window.due())
                due = placer.anchor.deadline(window.due(), self._timing)
            if window.holds and not new and _has_come(due, present):
                changes.append(window.lapse())
            for change in changes:
                yield _record(rule, group, total, change, state.opened)

            is_kept = new or due.wall + KEEP_MS > present.wall
            is_kept = is_kept and (window.has_stops or not window.is_empty)
            if not (window.holds or window.is_opening or is_kept):
                store.set_entry("windows", state_id, None)
                state.forget(state_id)
            else:
                store.set_entry("windows", state_id, window.dump())
                state.due[state_id], state.bases[state_id] = window.due(), basis
                state.reached[state_id], state.anchors[state_id] = window.now, placer.anchor
                state.opening.pop(state_id, None)
                state.opening |= {state_id: True} if window.is_opening else {}

    def next_visit(self, state: GroupState) -> Present:
        """Return when the group must be judged again, if it has no occurrence until then."""
        deadlines = [self._deadline(state_id, state) for state_id in state.due]
        return Present(
            min((deadline.time for deadline in deadlines), default=FOREVER),
            min((deadline.wall for deadline in deadlines), default=FOREVER),
        )

    def _deadline(self, state_id: str, state: GroupState) -> Present:
        """Return when a rule's incident opens or resolves, or its window is dropped."""
        if state.due[state_id] >= FOREVER:
            return Present(FOREVER, FOREVER)
        due = state.anchors[state_id].deadline(state.due[state_id], self._timing)
        is_active = state_id in state.opened or state_id in state.opening
        return due if is_active else Present(FOREVER, due.wall + KEEP_MS)

    def _grouping(self, rule: Rule) -> Grouping:
        assert self._inventory is not None and rule.incident is not None
        return self._inventory.grouping(rule.level, rule.incident.level)

    @staticmethod
    def _retire(state_id: str, now: int, state: GroupState, store: Store) -> Iterator[Incident]:
        """Close the books of a rule that a restore has removed or changed."""
        time = max(now, state.reached.get(state_id, -FOREVER))
        store.set_entry("windows", state_id, None)
        state.forget(state_id)
        if opened := state.opened.pop(state_id, None):
            yield opened | {"status": "resolved", "time": iso(time), "value": 0, "locations": []}


def _has_come(deadline: Present, present: Present) -> bool:
    return deadline.time <= present.time or deadline.wall <= present.wall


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
        "total": total,
        "condition": rule.incident.condition,
        "locations": [spelled(rule.by, json.loads(key)) for key in change.locations],
    }
    if change.holds:
        opened[rule.state_id] = record | {"locations": []}
    return record
