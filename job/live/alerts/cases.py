"""One incident's way to Alertmanager, and the watchdog's."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from oncewatch.job.live.alerts.labels import incident_alert, watchdog_alert
from oncewatch.job.live.alerts.outbox import Outbox
from oncewatch.operators.flink.stages import Beat
from oncewatch.operators.incidents.state import Incident

RESEND_MS = 15_000
RETRY_MS = 1000
VALID_MS = 30 * 60_000
"""Alertmanager resolves a firing alert by itself if the job is silent for this long."""
WATCHDOG_VALID_MS = 60_000
PEER_WAIT_MS = 15_000
"""Each member of a cluster waits this long for the one before it to notify."""

_CURRENT = ("value", "total", "condition", "locations", "annotations")


@dataclass
class Case:
    """It is kept in state until every member has taken its end, or has let it lapse.

    However short its incident was, an alert fires until a member has had it for long enough to
    notify, without a restart in between.
    """

    opened: Incident
    starts_at: int | None = None
    fired_at: int | None = None
    ends_at: int | None = None
    resolved: bool = False
    resend_at: int = 0
    held: dict[str, tuple[str, int]] = field(default_factory=dict)
    """By member: when it started, and since when it has had the alert."""
    has_paged: bool = False
    told: list[str] = field(default_factory=list)
    """The members that have taken its end."""
    current: Incident = field(default_factory=dict)
    """What has changed since it `opened`, while it is open."""

    def hear(self, view: Incident) -> None:
        """Take the incident as it stands now, but for what would give its alert other labels.

        Once it is over its alert may still have to page, and then says what it opened with.
        """
        self.resolved |= view["status"] == "resolved"
        news = () if self.resolved else _CURRENT
        self.current = {name: view[name] for name in news if view[name] != self.opened.get(name)}

    def step(
        self, members: Sequence[Outbox], wall: int, page: str | None = None, has_news: bool = False
    ) -> int | None:
        """Send what is due. Returns when to come back, or None when all is done."""
        firing = f"{self.opened['id']} firing"
        self.starts_at = self.starts_at or wall
        for member in members:
            if member.was_accepted(firing):
                self._note(member, member.flush_ms + PEER_WAIT_MS * len(members), wall)
        if self.resolved and self.has_paged and self.ends_at is None:
            self.ends_at = wall
        if self.ends_at is not None and self.ends_at <= wall:
            for member in members:
                member.withdraw(firing)
            return self._end(members, self.starts_at, self.ends_at, wall, page)
        if wall < self.resend_at and not has_news:
            return self.resend_at
        alert = incident_alert(self.opened | self.current, self.starts_at, wall + VALID_MS, page)
        for member in members:
            member.offer(firing, alert)
        return wall + RETRY_MS

    def _note(self, member: Outbox, hold_ms: int, wall: int) -> None:
        if self.held.get(member.name, (None,))[0] != member.started:
            self.held[member.name] = member.started, wall
        due = self.held[member.name][1] + hold_ms
        self.fired_at, self.has_paged = self.fired_at or wall, self.has_paged or wall >= due
        self.resend_at = wall + RESEND_MS if self.has_paged else min(due, wall + RESEND_MS)

    def _end(
        self, members: Sequence[Outbox], start: int, end: int, wall: int, page: str | None
    ) -> int | None:
        ending, has_lapsed = f"{self.opened['id']} resolved", wall > end + VALID_MS
        self.told += [member.name for member in members if member.was_accepted(ending)]
        untold = [member for member in members if member.name not in self.told]
        for member in members:
            if has_lapsed or member not in untold:
                member.withdraw(ending)
            else:
                member.offer(ending, incident_alert(self.opened, start, end, page))
        return wall + RETRY_MS if untold and not has_lapsed else None


class Watchdog:
    """Renews its alert whenever every subtask of the incident stage has judged further."""

    def __init__(self, job: str) -> None:
        self._job = job
        self._throughs: dict[int, int] = {}
        self._through = self._starts_at = 0

    def hear(self, beat: Beat, members: Sequence[Outbox], wall: int) -> None:
        self._throughs[beat.number] = beat.through
        if len(self._throughs) == beat.peers and min(self._throughs.values()) > self._through:
            self._through, self._starts_at = min(self._throughs.values()), self._starts_at or wall
            alert = watchdog_alert(self._job, self._starts_at, wall + WATCHDOG_VALID_MS)
            for member in members:
                member.offer("watchdog", alert)
