"""Opening and resolving the incidents of one group, for every rule that has it as its `per`."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Set

import numpy as np

from oncewatch.operators.arrays import Marks
from oncewatch.operators.batches.rows import Rows, split_steps
from oncewatch.operators.incidents import evidence
from oncewatch.operators.incidents.evidence import GroupEvent
from oncewatch.operators.incidents.maintained import Cover, MaintainedWindow
from oncewatch.operators.incidents.window import AlertState, Change, Window
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentRecord, iso, milliseconds, spelled
from oncewatch.operators.state import names
from oncewatch.operators.state.group import Arrival, GroupState
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.timers import NEVER, Watermark
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.model import Rule
from oncewatch.rules.network.inventory import Grouping
from oncewatch.rules.network.keys import strings
from oncewatch.rules.network.values import GroupValues
from oncewatch.rules.rulebook import Rulebook


class Group:
    """One group's state at one watermark. Its windows are under the store's selected key."""

    def __init__(
        self,
        key: str,
        state: GroupState,
        store: Store,
        watermark: Watermark,
        is_current: bool = False,
        wall: int = FOREVER,
    ) -> None:
        self.key, self.state, self.store = key, state, store
        self.watermark, self.is_current, self.wall = watermark, is_current, wall
        self.values: dict[str, str] = json.loads(key)
        self.written: dict[str, bytes] = {}
        """The windows that have been stored since, which need not be read again."""
        self.opened_at = {opened["id"]: opened["time"] for opened in state.opened.values()}
        """When the incidents that were open at first had opened."""


class GroupJudge:
    """Turns a group's occurrences, and the passing of time, into incident records."""

    def __init__(self, book: Rulebook, timing: Timing) -> None:
        self.rules = {rule.state_id: rule for rule in book.rules}
        self.waiting_rules = {rule.name for rule in book.rules if rule.waits}
        self._book, self.values = book, GroupValues(book.inventory)
        self._schedules = {rule.state_id: book.schedule(rule) for rule in book.rules}
        self._timing, self._most_late_ms = timing, timing.lateness_ms + timing.tolerance_ms

    def judge(
        self,
        group: Group,
        occurrences: Mapping[str, list[GroupEvent]],
        behind: Set[str] = frozenset(),
    ) -> Iterator[IncidentRecord]:
        """Apply each rule's new occurrences, or else let time run unless the rule is `behind`."""
        key = group.key
        for state_id in sorted((group.state.due.keys() - behind) | occurrences.keys()):
            rule = self.rules.get(state_id)
            if rule and rule.incident and rule.incident.key_columns == tuple(group.values):
                yield from self._judge(rule, key, occurrences.get(state_id, []), group)
            else:
                yield from _retire(state_id, group)

    def next_timer(self, group: Group) -> Watermark:
        """Return when the group must be judged again, if it has no occurrence until then."""
        deadlines = [self._deadline(state_id, group) for state_id in group.state.due]
        return Watermark(
            min((deadline.time for deadline in deadlines), default=FOREVER),
            min((deadline.wall for deadline in deadlines), default=FOREVER),
        )

    def strays(self, rows: Rows) -> Marks:
        """Mark the occurrences that a share's group no longer has as members."""
        marks, (numbers, names) = np.zeros(len(rows), bool), rows.numbered("name")
        for number, name in enumerate(strings(names)):
            if (rule := self.rules.get(json.loads(name))) and rule.incident and rule.incident.share:
                of_rule, grouping = np.flatnonzero(numbers == number), self._grouping(rule)
                keys, contexts = (
                    rows.texts.take(rows.data[n][of_rule]) for n in ("key", "context")
                )
                groups = grouping.groups_of(split_steps(contexts)[0])
                marks[of_rule] = (groups < 0) | (groups != grouping.groups.index.find(keys))
        return marks

    def peek(self, rule: Rule, group: Group) -> tuple[Window, int | None, Watermark]:
        """Return a copy of an open incident's window as of now, its total, and when it changes."""
        key, late_ms = group.key, _late_ms(rule.state_id, group)
        total, _ = self._members(rule, key)
        window = self._window(rule, key, total, group)
        window.test(_running(window, late_ms, group))
        return window, total and total - window.covered, _due(window.next_change(), late_ms)

    def _judge(
        self, rule: Rule, key: str, new: list[GroupEvent], group: Group
    ) -> Iterator[IncidentRecord]:
        assert rule.incident is not None
        state_id, values, state = rule.state_id, group.values, group.state
        (total, roster), schedule = self._members(rule, key), self._schedules[state_id]
        basis = rule_basis = f"{rule.incident.condition} of {roster}"
        basis += f"\0{schedule.digest(key)}" if schedule else ""
        before = state.bases.get(state_id, basis)
        is_due = new or group.watermark.has_reached(self._deadline(state_id, group))
        is_behind = _late_ms(state_id, group) > self._most_late_ms
        if before == basis and not (is_due or is_behind):
            return

        window, rebased = (
            self._window(rule, key, total, group),
            before.partition("\0")[0] != rule_basis,
        )
        if rebased and window.has_stops and not window.can_stop:
            yield from _retire(state_id, group)
            if not new:
                return
            window, rebased, before = self._window(rule, key, total, group), False, basis
        self._realign(window, state_id, new, group)
        late_ms = _late_ms(state_id, group)
        changes: list[Change | None] = []
        if rebased and rule.incident.share:
            window.keep_only(self._grouping(rule).members(key))
        is_replanned = before.partition("\0")[2] != basis.partition("\0")[2]
        if rebased and window.is_firing:
            window.note("changed")
        elif is_replanned and window.is_firing and window.is_unsettled(-FOREVER):
            window.note("maintenance")
        if is_replanned and window.is_unsettled(_running(window, late_ms, group)):
            changes.append(window.test(_running(window, late_ms, group)))
        elif window.is_firing and (rebased or window.is_unsettled(-FOREVER)):
            changes.append(window.test(window.now))
        elif rebased and not new:
            # A window without an incident may still have occurrences that have long left it.
            changes.append(window.test(min(_running(window, late_ms, group), _next_test(window))))
        if new:
            changes += window.add(
                [(time, location, stops) for location, time, _, _, stops, _ in new]
            )
            evidence.note(window, new)
            _, time, sent, arrival, _, _ = new[-1]
            state.arrivals[state_id] = Arrival(arrival, max(0, sent - max(time, window.now)))
        else:
            changes += self._let_time_pass(window, late_ms, group)
        for change in filter(None, changes):
            yield _record(rule, values, total, change, state.opened)
        if opened := state.opened.get(state_id):
            _store_peak(opened, window)
        self._keep(state_id, window, basis, bool(new), group)

    def _realign(self, window: Window, state_id: str, new: list[GroupEvent], group: Group) -> None:
        """Move a window to the present, if it has been kept by another time.

        Either the stream was taken for an old one, or the job ran with its machine's clock ahead.
        """
        if (late_ms := _late_ms(state_id, group)) > self._most_late_ms:
            window.shift(late_ms)
            group.state.arrivals[state_id] = group.state.arrivals[state_id]._replace(late_ms=0)
        if new and window.now > group.wall + self._timing.tolerance_ms:
            window.shift(new[0][1] - window.now)

    def _let_time_pass(self, window: Window, late_ms: int, group: Group) -> Iterator[Change]:
        while (moment := _next_test(window)) < FOREVER:
            if not group.watermark.has_reached(_due(moment, late_ms)):
                return
            if window.is_firing and moment < window.next_edge():
                yield window.lapse()
            else:
                yield from window.advance(moment)

    def _keep(self, state_id: str, window: Window, basis: str, is_new: bool, group: Group) -> None:
        watermark, state, store = group.watermark, group.state, group.store
        due, is_awaited = window.due(), _next_test(window) < FOREVER
        is_standing = due >= FOREVER and window.has_stops
        is_kept = is_new or is_standing or self._expiry(state_id, due, group) > watermark.wall
        if (
            window.is_firing
            or is_awaited
            or (is_kept and (window.has_stops or not window.is_empty))
        ):
            state.due[state_id] = _next_test(window) if is_awaited else due
            state.bases[state_id] = basis
            state.reached[state_id] = window.now
            state.pending.pop(state_id, None)
            state.pending |= {state_id: True} if is_awaited and not window.is_firing else {}
            group.written[state_id] = window.dump()
            store.set_entry(names.WINDOWS, state_id, group.written[state_id])
        else:
            store.set_entry(names.WINDOWS, state_id, None)
            state.forget(state_id)

    def _window(self, rule: Rule, key: str, total: int | None, group: Group) -> Window:
        assert rule.incident is not None
        state_id, is_firing = rule.state_id, rule.state_id in group.state.opened
        if schedule := self._schedules[state_id]:
            cover = Cover(schedule.edges_in(key), schedule.steps(key))
            window: Window = MaintainedWindow(rule.incident, total, cover, is_firing)
        else:
            window = Window(rule.incident, rule.incident.needed(total), is_firing)
        if state_id in group.state.due and (
            stored := group.written.get(state_id) or group.store.entry(names.WINDOWS, state_id)
        ):
            window.load(stored)
        if opened := group.state.opened.get(state_id):
            value, time = _peak_of(opened)
            window.peak = value, milliseconds(time)
            window.reason = opened.get("reason", "recovered" if rule.until else "expired")
        return window

    def _deadline(self, state_id: str, group: Group) -> Watermark:
        """Return when a rule's incident may open or resolve, or its window is dropped."""
        state = group.state
        due = state.due[state_id]
        if state_id in state.opened or state_id in state.pending:
            return _due(due, _late_ms(state_id, group))
        is_standing = due >= FOREVER and state_id in self.rules and self.rules[state_id].until
        return NEVER if is_standing else Watermark(FOREVER, self._expiry(state_id, due, group))

    def _expiry(self, state_id: str, due: int, group: Group) -> int:
        """Return the wall time at which a window without an incident is dropped.

        That is `--state-ttl` after its last occurrence arrived, and after it is empty at `due`.
        """
        timing, (time, wall) = self._timing, group.watermark
        arrival = group.state.arrivals[state_id].wall
        if due >= FOREVER:
            return arrival + timing.count_ttl_ms if timing.count_ttl_ms else FOREVER
        return max(arrival, min(FOREVER // 2, wall + due - time)) + timing.state_ttl_ms

    def _members(self, rule: Rule, key: str) -> tuple[int, int] | tuple[None, None]:
        is_share = rule.incident and rule.incident.share
        return self._grouping(rule).roster(key) if is_share else (None, None)

    def _grouping(self, rule: Rule) -> Grouping:
        assert self._book.inventory is not None
        return self._book.inventory.grouping(*rule.grouping)


def _next_test(window: Window) -> int:
    """Return when an incident may next open or resolve without a new occurrence."""
    is_active = window.state != AlertState.INACTIVE
    return min(window.next_edge(), window.due() if is_active else FOREVER)


def _late_ms(state_id: str, group: Group) -> int:
    """Return how far a window's time is behind the stream's, because its last occurrence was."""
    arrival = group.state.arrivals.get(state_id)
    return arrival.late_ms if arrival and group.is_current else 0


def _due(time: int, late_ms: int) -> Watermark:
    """Return how far the watermark must come for a window to have reached `time`."""
    return Watermark(min(time + late_ms, FOREVER), FOREVER)


def _running(window: Window, late_ms: int, group: Group) -> int:
    """Return the window's time, as it has run on since its last occurrence."""
    return max(window.now, group.watermark.time - late_ms)


def _retire(state_id: str, group: Group) -> Iterator[IncidentRecord]:
    """Drop the window of a rule that was removed or changed, and resolve its incident."""
    watermark, state, store = group.watermark, group.state, group.store
    time = max(watermark.time, state.reached.get(state_id, -FOREVER))
    store.set_entry(names.WINDOWS, state_id, None)
    state.forget(state_id)
    if opened := state.opened.pop(state_id, None):
        version = opened.get("rule_version")
        ending = opened | {"status": "resolved", "time": iso(time), "value": 0}
        ending |= {"locations": [], "rule_version": version}
        peak, peak_time = _peak_of(opened)
        yield ending | {"peak": peak, "peak_time": peak_time, "reason": "changed"}


def _peak_of(opened: IncidentRecord) -> tuple[int, str]:
    return opened.get("peak", opened["value"]), opened.get("peak_time", opened["time"])


def _store_peak(opened: IncidentRecord, window: Window) -> None:
    """Keep beside an open incident's record what its resolved one will need."""
    if window.peak[0] > _peak_of(opened)[0]:
        opened["peak"], opened["peak_time"] = window.peak[0], iso(window.peak[1])
    opened.pop("reason", None)
    if window.is_failing:
        opened["reason"] = window.reason


def _record(
    rule: Rule,
    values: dict[str, str],
    total: int | None,
    change: Change,
    opened: dict[str, IncidentRecord],
) -> IncidentRecord:
    assert rule.incident is not None
    if change.is_firing:
        identity = json.dumps([rule.state_id, values, change.time])
        incident_id = hashlib.sha256(identity.encode()).hexdigest()[:16]
    else:
        incident_id = opened.pop(rule.state_id)["id"]
    record: IncidentRecord = {
        "id": incident_id,
        "rule": rule.name,
        "group": spelled(rule.incident.per, values),
        "status": "opened" if change.is_firing else "resolved",
        "time": iso(change.time),
        "severity": rule.incident.severity,
        "value": change.value,
        "total": total and total - change.covered,
        "condition": rule.incident.condition,
        "locations": [spelled(rule.by, json.loads(key)) for key in change.locations],
        "rule_version": rule.version,
    }
    if change.is_firing:
        opened[rule.state_id] = record | {"locations": []}
    else:
        peak, time = change.peak
        record |= {"peak": peak, "peak_time": iso(time), "reason": change.reason}
    return record
