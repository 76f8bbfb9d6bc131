"""Opening and resolving the incidents of one group, for every rule that has it as its `per`."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

import numpy as np

from oncewatch.operators.arrays import Marks
from oncewatch.operators.incidents import evidence
from oncewatch.operators.incidents.evidence import Arrival
from oncewatch.operators.incidents.maintained import Cover, MaintainedWindow
from oncewatch.operators.incidents.state import GroupState, Incident, Lag
from oncewatch.operators.incidents.window import Change, Window
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import iso, spelled
from oncewatch.operators.rows import Clock, Rows
from oncewatch.operators.store import Store
from oncewatch.operators.time.limits import Timing
from oncewatch.operators.time.timers import NEVER, Watermark, runs_on_event_time, wait_start
from oncewatch.rules.inventory import Grouping
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook


class Visit(NamedTuple):
    """One group at one moment. Its windows are under the store's selected key."""

    key: str
    group: dict[str, str]
    watermark: Watermark
    state: GroupState
    store: Store
    is_current: bool
    wall: int
    written: dict[str, bytes]
    """The windows that it has stored, which need not be read again."""


class GroupJudge:
    """Turns a group's occurrences, and the passing of time, into incident records."""

    def __init__(self, book: Rulebook, timing: Timing) -> None:
        self.rules = {rule.state_id: rule for rule in book.rules}
        self._book = book
        self._schedules = {rule.state_id: book.schedule(rule) for rule in book.rules}
        self._timing = timing

    def judge(
        self, visit: Visit, occurrences: Mapping[str, list[Arrival]], behind: Set[str]
    ) -> Iterator[Incident]:
        """Apply each rule's new occurrences, or else let time run, unless the rule is `behind`."""
        key = visit.key
        for state_id in sorted((visit.state.due.keys() - behind) | occurrences.keys()):
            rule = self.rules.get(state_id)
            if rule and rule.incident and rule.incident.level == tuple(visit.group):
                yield from self._judge(rule, key, occurrences.get(state_id, []), visit)
            else:
                yield from _retire(state_id, visit)

    def next_visit(self, visit: Visit) -> Watermark:
        """Return when the group must be judged again, if it has no occurrence until then."""
        deadlines = [self._deadline(state_id, visit) for state_id in visit.state.due]
        return Watermark(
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

    def glance(self, rule: Rule, visit: Visit) -> tuple[Window, int | None, Watermark]:
        """Return a copy of an open incident's window as of now, its total, and when it changes."""
        key, lag = visit.key, visit.state.lags[rule.state_id]
        total, _ = self._roster(rule, key)
        window = self._window(rule, key, total, visit)
        window.test(_running(window, lag, visit))
        return window, total and total - window.covered, self._due(window.next_change(), lag, visit)

    def _judge(self, rule: Rule, key: str, new: list[Arrival], visit: Visit) -> Iterator[Incident]:
        assert rule.incident is not None
        state_id, group, state = rule.state_id, visit.group, visit.state
        (total, roster), schedule = self._roster(rule, key), self._schedules[state_id]
        basis = own = f"{rule.incident.condition} of {roster}"
        basis += f"\0{schedule.digest(key)}" if schedule else ""
        before = state.bases.get(state_id, basis)
        is_due = new or visit.watermark.has_reached(self._deadline(state_id, visit))
        if before == basis and not is_due:
            return

        window, rebased = self._window(rule, key, total, visit), before.partition("\0")[0] != own
        if rebased and window.has_stops and not window.can_stop:
            yield from _retire(state_id, visit)
            if not new:
                return
            window, rebased, before = self._window(rule, key, total, visit), False, basis
        lag = self._realign(window, state.lags.get(state_id), new, visit.wall)
        changes: list[Change | None] = []
        if rebased and rule.incident.share:
            window.keep_only(self._grouping(rule).members(key))
        is_replanned = before.partition("\0")[2] != basis.partition("\0")[2]
        if is_replanned and window.is_unsettled(_running(window, lag, visit)):
            changes.append(window.test(_running(window, lag, visit)))
        elif window.holds and (rebased or window.is_unsettled(-FOREVER)):
            changes.append(window.test(window.now))
        elif rebased and not new:
            # A window without an incident may still have occurrences that have long left it.
            changes.append(window.test(min(_running(window, lag, visit), _next_test(window))))
        if new:
            changes += window.add(
                [(time, location, stops) for location, time, _, _, stops, _ in new]
            )
            evidence.note(window, new)
            _, time, sent, clock, _, _ = new[-1]
            lag = Lag(max(0, wait_start(sent, clock) - max(time, window.now)), clock)
        else:
            changes += self._let_time_pass(window, lag, visit)
        for change in filter(None, changes):
            yield _record(rule, group, total, change, state.opened)
        self._keep(state_id, window, lag, basis, bool(new), visit)

    def _realign(self, window: Window, lag: Lag | None, new: list[Arrival], wall: int) -> Lag:
        """Move a window to the wall clock, if a new occurrence shows that it was not on it.

        Either the stream was taken for an old one, or the job ran with its machine's clock ahead.
        """
        if lag is None or not new:
            return lag or Lag(0, Clock.RIGHT)
        _, time, _, clock, _, _ = new[0]
        if lag.clock == Clock.OLD and clock in (Clock.RIGHT, Clock.WRONG):
            window.shift(lag.ms)
            return Lag(0, clock)
        if window.now > wall + self._timing.tolerance_ms > 0:
            window.shift(time - window.now)
        return lag

    def _let_time_pass(self, window: Window, lag: Lag, visit: Visit) -> Iterator[Change]:
        while (moment := _next_test(window)) < FOREVER:
            if not visit.watermark.has_reached(self._due(moment, lag, visit)):
                return
            if window.holds and moment < window.next_edge():
                yield window.lapse()
            else:
                yield from window.advance(moment)

    def _keep(
        self, state_id: str, window: Window, lag: Lag, basis: str, is_new: bool, visit: Visit
    ) -> None:
        watermark, state, store = visit.watermark, visit.state, visit.store
        due, is_awaited = window.due(), _next_test(window) < FOREVER
        is_standing = due >= FOREVER and window.has_stops
        is_kept = is_new or is_standing or self._expiry(due, window.now, lag) > watermark.wall
        if window.holds or is_awaited or (is_kept and (window.has_stops or not window.is_empty)):
            state.due[state_id] = _next_test(window) if is_awaited else due
            state.bases[state_id] = basis
            state.reached[state_id], state.lags[state_id] = window.now, lag
            state.opening.pop(state_id, None)
            state.opening |= {state_id: True} if is_awaited and not window.holds else {}
            visit.written[state_id] = window.dump()
            store.set_entry("windows", state_id, visit.written[state_id])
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
        if state_id in visit.state.due and (
            stored := visit.written.get(state_id) or visit.store.entry("windows", state_id)
        ):
            window.load(stored)
        return window

    def _deadline(self, state_id: str, visit: Visit) -> Watermark:
        """Return when a rule's incident may open or resolve, or its window is dropped."""
        state = visit.state
        due, lag = state.due[state_id], state.lags[state_id]
        if state_id in state.opened or state_id in state.opening:
            return self._due(due, lag, visit)
        is_standing = due >= FOREVER and state_id in self.rules and self.rules[state_id].until
        return (
            NEVER
            if is_standing
            else Watermark(FOREVER, self._expiry(due, state.reached[state_id], lag))
        )

    def _due(self, time: int, lag: Lag, visit: Visit) -> Watermark:
        """Return how far the watermark must come for a window to have reached `time`."""
        if time >= FOREVER:
            return NEVER
        wall = time + lag.ms + self._timing.jitter_ms
        return Watermark(time if runs_on_event_time(lag.clock, visit.is_current) else FOREVER, wall)

    def _expiry(self, due: int, reached: int, lag: Lag) -> int:
        """Return the wall time at which a window without an incident is dropped."""
        if due < FOREVER:
            return due + lag.ms + self._timing.state_ttl_ms
        return reached + lag.ms + ttl_ms if (ttl_ms := self._timing.count_ttl_ms) else FOREVER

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


def _running(window: Window, lag: Lag, visit: Visit) -> int:
    """Return the window's time, as it has run on since its last occurrence."""
    time, wall = visit.watermark
    time = time if runs_on_event_time(lag.clock, visit.is_current) else -FOREVER
    return max(window.now, wall - lag.ms, time)


def _retire(state_id: str, visit: Visit) -> Iterator[Incident]:
    """Close the books of a rule that was removed or changed."""
    watermark, state, store = visit.watermark, visit.state, visit.store
    time = max(watermark.time, state.reached.get(state_id, -FOREVER))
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
        identity = json.dumps([rule.state_id, group, change.time])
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
