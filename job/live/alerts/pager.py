"""Each incident's way to Alertmanager, and the watchdog's. Time is an argument."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

from oncewatch.job.live.alerts.labels import Alert, incident_alert, watchdog_alert
from oncewatch.job.live.alerts.outbox import Outbox
from oncewatch.operators.flink.outputs import Beat
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentView
from oncewatch.operators.state import codec, migrations
from oncewatch.operators.time.timers import TimerQueue, Watermark

RESEND_MS = 15_000
VALID_MS = 30 * 60_000
"""Alertmanager resolves a firing alert by itself if the job is silent for this long."""
WATCHDOG_VALID_MS = 60_000
PEER_WAIT_MS = 15_000
"""Each member of a cluster waits this long for the one before it to notify."""

_RESEND_MS_PER_ALERT = 4
_ENDS_PER_SERVER = 8
"""A URL that several servers share is sent each end so often for each, in order to reach all."""
_CURRENT = ("value", "total", "condition", "locations", "annotations")


@dataclass(slots=True)
class Delivery:
    """An incident's alert, which is kept until every member has taken its end or let it lapse.

    However short its incident was, it fires until a member has had it for long enough to notify,
    without a restart in between.
    """

    opened: IncidentView
    starts_at: int
    ends_at: int | None = None
    is_resolved: bool = False
    has_paged: bool = False
    current: dict[str, Any] = field(default_factory=dict)
    """What has changed since it `opened`, while it is open. This and the rest is not stored."""
    held: dict[str, tuple[int, int]] = field(default_factory=dict)
    """By member: how many starts it had shown, and since when it has had the alert."""
    told: dict[str, int] = field(default_factory=dict)
    """By member: how often it has taken the end."""

    def dump(self) -> bytes:
        fields = [self.opened, self.starts_at, self.ends_at, self.is_resolved, self.has_paged]
        return codec.dump_json(fields, 7)


class Pager:
    """One subtask's deliveries. `page` is the live page's URL, and `job` names the watchdog."""

    def __init__(
        self, members: Sequence[Outbox], max_hold_ms: int, page: str | None, job: str | None
    ) -> None:
        self._members, self._max_hold_ms, self._page, self._job = members, max_hold_ms, page, job
        self._deliveries: dict[str, Delivery] = {}
        self._held: dict[str, IncidentView] = {}
        self._symptoms: dict[str, dict[str, str]] = {}
        self._timers = TimerQueue()
        self._changed: set[str] = set()
        self._starts = [0] * len(members)
        self._throughs: dict[int, int] = {}
        self._through = self._watched_since = self._wall = self._machine = 0
        self.refused: dict[str, str] = {}
        """By incident: what a member has said in refusing its alert."""

    def set_clocks(self, wall: int, machine: int) -> None:
        """Set the steady clock and the machine's. Where they differ, an alert suits both."""
        self._wall, self._machine = wall, machine

    def restore(self, stored: Iterable[tuple[str, bytes]]) -> None:
        for incident, value in stored:
            self._deliveries[incident] = Delivery(*migrations.delivery(value, self._wall))
            self._send(incident)

    def hear(self, view: IncidentView) -> None:
        """Update an incident's alert from a view, but for what would give it other labels.

        Once the incident is over its alert may still have to page, and then says what it opened
        with.
        """
        incident, is_over = view["id"], view["status"] == "resolved"
        if view.get("is_held"):
            # Only the cause stage starts and ends such an alert, but these views are the latest.
            self._held[incident] = view
            if is_over:
                del self._held[incident]
            if is_over or incident not in self._deliveries:
                return
        if is_over or incident not in self._deliveries:
            self._changed.add(incident)
        own = self._deliveries.setdefault(incident, Delivery(view, self._wall))
        own.is_resolved |= is_over
        if incident in self._symptoms:
            own.opened["symptoms"] = self._symptoms[incident]
        view = self._held.get(incident, view)
        news = () if own.is_resolved else _CURRENT
        own.current = {n: view.get(n) for n in news if view.get(n) != own.opened.get(n)}
        self._send(incident, is_again=bool(own.held) and not own.is_resolved)

    def hear_symptoms(self, incident: str, annotations: dict[str, str] | None) -> None:
        """Note what an incident's alert stands for, which may come before its first view."""
        if annotations is None:
            self._symptoms.pop(incident, None)
            return
        self._symptoms[incident] = annotations
        own = self._deliveries.get(incident)
        if own and not own.is_resolved and own.opened.get("symptoms", {}) != annotations:
            own.opened["symptoms"] = annotations
            self._changed.add(incident)
            self._send(incident, is_again=bool(own.held))

    def hear_beat(self, beat: Beat) -> None:
        """Renew the watchdog whenever every subtask has judged further, and has no fault."""
        self._throughs[beat.number] = 0 if beat.fault else beat.judged_to
        through = min(self._throughs.values())
        if self._job and len(self._throughs) == beat.peers and through > self._through:
            self._through, self._watched_since = through, self._watched_since or self._wall
            alert = watchdog_alert(self._job, *self._span(self._watched_since, WATCHDOG_VALID_MS))
            for member in self._members:
                member.offer("", "", alert.copy)

    def step(self) -> None:
        """Note the members' answers, and send what is due."""
        for number, member in enumerate(self._members):
            if member.starts > max(1, self._starts[number]):
                for incident in list(self._deliveries):
                    self._send(incident, is_again=True)
            self._starts[number] = member.starts
            for incident, is_end, refusal in member.answers():
                if own := self._deliveries.get(incident):
                    self._note(incident, own, member, is_end, refusal)
        for incident in self._timers.due(Watermark(wall=self._wall)):
            self._send(incident, is_again=True)

    def changes(self) -> Iterator[tuple[str, bytes]]:
        """Yield what is to be stored anew. A delivery that is done is empty."""
        while self._changed:
            own = self._deliveries.get(incident := self._changed.pop())
            yield incident, own.dump() if own else b""

    def _send(self, incident: str, is_again: bool = False) -> None:
        own = self._deliveries[incident]
        if own.is_resolved and own.has_paged and own.ends_at is None:
            own.ends_at, is_again = self._wall, False
            self._changed.add(incident)
        members = [member for member in self._members if not self._is_told(own, member)]
        has_lapsed = own.ends_at is not None and self._wall > own.ends_at + VALID_MS
        if own.is_resolved and (has_lapsed or not members):
            self._finish(incident)
            return
        # Each rule has its turns, and what is only sent again has others.
        queue, is_end = f"{own.opened['rule']} {is_again}", own.ends_at is not None
        for member in members:
            member.offer(queue, incident, partial(self._alert, own, is_end), is_end)
        if own.ends_at is not None:
            self._wake(incident, own.ends_at + VALID_MS + 1)

    def _note(
        self, incident: str, own: Delivery, member: Outbox, is_end: bool, refusal: str
    ) -> None:
        wall, size = self._wall, len(self._deliveries)
        resend_at = wall + min(VALID_MS // 3, max(RESEND_MS, size * _RESEND_MS_PER_ALERT))
        self.refused.pop(incident, None)
        if refusal:
            self.refused[incident] = f"an alert of {own.opened['rule']!r}: {refusal}"
            own.has_paged |= own.is_resolved and wall > own.starts_at + VALID_MS
        elif is_end:
            own.told[member.name], resend_at = own.told.get(member.name, 0) + 1, wall + 1
            if all(self._is_told(own, member) for member in self._members):
                self._finish(incident)
                return
        elif not own.has_paged:
            if own.held.get(member.name, (None,))[0] != member.starts:
                own.held[member.name] = member.starts, wall
            hold_ms = min(self._max_hold_ms, member.flush_ms + PEER_WAIT_MS * len(self._members))
            if wall < (due := own.held[member.name][1] + hold_ms):
                resend_at = min(resend_at, due)
            else:
                own.has_paged, resend_at = True, wall if own.is_resolved else resend_at
                self._changed.add(incident)
        self._wake(incident, resend_at)

    def _is_told(self, own: Delivery, member: Outbox) -> bool:
        needed = member.servers * _ENDS_PER_SERVER if member.servers > 1 else 1
        return own.told.get(member.name, 0) >= needed

    def _finish(self, incident: str) -> None:
        del self._deliveries[incident]
        self._changed.add(incident)
        self.refused.pop(incident, None)
        self._wake(incident, FOREVER)
        for member in self._members:
            member.withdraw(incident)

    def _wake(self, incident: str, wall: int) -> None:
        self._timers.add(incident, Watermark(FOREVER, wall))

    def _alert(self, own: Delivery, is_end: bool) -> Alert:
        """This is called by a member's thread when the alert's turn has come."""
        if is_end and own.ends_at is not None:
            end = min(own.ends_at, self._wall, self._machine)
            return incident_alert(own.opened, min(own.starts_at, end), end, self._page)
        span = self._span(own.starts_at, VALID_MS)
        return incident_alert(cast(IncidentView, own.opened | own.current), *span, self._page)

    def _span(self, start: int, valid_ms: int) -> tuple[int, int]:
        clocks = self._wall, self._machine
        return min(start, *clocks), max(clocks) + valid_ms
