"""Deciding which incidents page. Time is always an argument.

An incident is covered while it has paged, or one of its root causes has. When an open incident has
gone uncovered for its `wait`, its root causes page.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any, Literal, NamedTuple, cast

from oncewatch.operators.causes.finders import Finder, SameFinder, TopologyFinder
from oncewatch.operators.causes.incident import PLANNED, OpenIncident
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentView, PageRecord, iso
from oncewatch.rules.causes import entries, on_topology
from oncewatch.rules.model import CausedBy
from oncewatch.rules.names import fold
from oncewatch.rules.network.values import GroupValues
from oncewatch.rules.rulebook import Rulebook

_AS_OPENED = attrgetter("opened", "id")
_EntryFinder = Finder[int] | Finder[tuple[str, ...]]


class IncidentChange(NamedTuple):
    """An incident has opened, or else it has resolved or is only reported to be open."""

    time: int
    status: Literal["opened", "held", "open", "resolved"]
    """One that is `held` has opened, and its alert waits until it pages."""
    record: IncidentView


class PageJudge:
    """All open incidents, with their causes. Its methods yield the records of `pages`."""

    def __init__(self, book: Rulebook) -> None:
        self._book, self._values = book, GroupValues(book.inventory)
        self.incidents: dict[str, OpenIncident] = {}
        planned = cast(IncidentView, {"id": PLANNED, "rule": "planned work", "group": {}})
        self._planned = OpenIncident(planned, -FOREVER, False, True)
        self._rules = {rule.name: rule for rule in book.rules}
        self._placed = {rule.name for rule in on_topology(book.rules)}
        self.finders: dict[CausedBy, _EntryFinder] = {}
        self._as_cause, self._as_symptom = (
            defaultdict[str, list[_EntryFinder]](list) for _ in "ab"
        )
        for rule, entry in entries(book.rules):
            if entry not in self.finders:
                self.finders[entry] = self._finder(entry)
                for cause in (own for own in book.rules if fold(own.name) in entry.rules):
                    self._as_cause[cause.name].append(self.finders[entry])
            self._as_symptom[rule.name].append(self.finders[entry])
        rows = book.maintenance.rows if book.maintenance and self.finders else ()
        self._edges = sorted({time for row in rows for span in row.spans for time in span})
        self._edges_passed = 0
        self._timers: list[tuple[int, str]] = []
        self.changed: dict[str, OpenIncident] = {}
        """Those that have opened, resolved or otherwise changed, until the caller clears this."""
        self.grown: set[OpenIncident] = set()
        """Likewise, the root causes whose symptoms have changed."""
        self.paged_for: dict[str, str] = {}
        """For each incident that paged at the last such instant, one whose wait was over."""
        self.unknown_nodes: set[str] = set()
        """The nodes of incidents that the topology lacks."""

    def adopt(self, incidents: Iterable[OpenIncident], time: int) -> Iterator[PageRecord]:
        """Take over the incidents of a checkpoint or of another rulebook, as of this time."""
        kept = [own for own in incidents if own.is_held or self._book.has_pages]
        for incident in kept:
            incident.causes, incident.effects, incident.symptoms = frozenset(), set(), set()
            self._open(incident)
            if incident.uncovered_since is not None:
                heappush(self._timers, (incident.uncovered_since + incident.wait_ms, incident.id))
        yield from self._settle(time, set(kept), time)

    def apply(
        self, changes: Iterable[IncidentChange], not_before: int = -FOREVER
    ) -> Iterator[PageRecord]:
        """Apply changes that are in the order of time.

        If one is late, the symptoms that it uncovers still get their whole wait from `not_before`.
        """
        for time, together in groupby(changes, itemgetter(0)):
            yield from self.advance(time - 1)
            new = set[OpenIncident]()
            for _, status, record in together:
                incident = self.incidents.get(record["id"])
                if status == "resolved":
                    new -= {self._resolve(incident)} if incident else set()
                elif not incident and (status == "held" or self._book.has_pages):
                    incident = OpenIncident(record, time, status == "held", status != "held")
                    incident.changed_at = time
                    new.add(self._open(incident))
                    if status == "opened":
                        yield _record(incident, time, "paged")
            yield from self._settle(time, new, not_before)

    def advance(self, time: int) -> Iterator[PageRecord]:
        """Let time pass, up to and including `time`."""
        while self.incidents:
            edges, passed = self._edges, self._edges_passed
            edge = edges[passed] if passed < len(edges) else FOREVER
            if (due := min(edge, self._timers[0][0] if self._timers else FOREVER)) > time:
                return
            if due < edge and not self._is_waiting(*self._timers[0]):
                heappop(self._timers)
            else:
                yield from self._settle(due, set(), -FOREVER, keeps_plan=due < edge)

    def _is_waiting(self, due: int, incident_id: str) -> bool:
        """Tell whether a timer still holds. Most are for symptoms that have been covered since."""
        own = self.incidents.get(incident_id)
        return own is not None and own.uncovered_since == due - own.wait_ms

    def _finder(self, entry: CausedBy) -> _EntryFinder:
        if entry.same is None:
            return TopologyFinder(entry, self._book, self._planned)
        return SameFinder(entry, self._book, self._values, self._planned)

    def _open(self, incident: OpenIncident) -> OpenIncident:
        name, topology = incident.record["rule"], self._book.topology
        incident.node = None
        if (rule := self._rules.get(name)) and rule.incident:
            incident.wait_ms = rule.incident.wait_ms or 0
            if name in self._placed and topology:
                incident.node = self._values.of(incident.record["group"], rule.incident.node)
                if incident.node not in topology.numbers:
                    self.unknown_nodes.add(incident.node or incident.name)
        self.incidents[incident.id] = incident
        self._note(incident, True)
        return incident

    def _resolve(self, incident: OpenIncident) -> OpenIncident:
        del self.incidents[incident.id]
        self._note(incident, False)
        self._set_causes(incident, frozenset())
        for root in filter(None, map(self.incidents.get, incident.roots)):
            root.symptoms.discard(incident)
            self.grown.add(root)
        return incident

    def _note(self, incident: OpenIncident, is_open: bool) -> None:
        self.changed[incident.id] = incident
        for is_cause, finders in ((True, self._as_cause), (False, self._as_symptom)):
            for finder in finders.get(incident.record["rule"], ()):
                finder.note(incident, is_cause, is_open)

    def _settle(
        self, time: int, new: set[OpenIncident], not_before: int, keeps_plan: bool = False
    ) -> Iterator[PageRecord]:
        """Work out what an instant has changed, and then page all that is due at it."""
        # 1. Find the causes of the incidents that it bears on.
        if not keeps_plan and (passed := bisect_right(self._edges, time)) != self._edges_passed:
            self._edges_passed = passed
            for finder in self.finders.values():
                finder.plan(time)
        stale = new.union(*(finder.changed() for finder in self.finders.values()))
        stack = [own for own in stale if self._find_causes(own) or own in new]

        # 2. Follow those that have changed, and all their effects, to their root causes.
        stale = set(stack)
        while stack:
            stack += (effects := stack.pop().effects - stale)
            stale |= effects
        roots: dict[frozenset[OpenIncident], frozenset[str]] = {}
        for incident in sorted(stale, key=_AS_OPENED):
            if incident.causes not in roots:
                roots[incident.causes] = _roots(incident.causes, stale)
            yield from self._explain(incident, roots[incident.causes], time)
            if incident.has_paged or any(map(self._has_paged, incident.roots)):
                incident.uncovered_since = None
            elif incident.uncovered_since is None:
                since = time if incident.opened == time else max(time, not_before)
                incident.uncovered_since = since = max(since, incident.changed_at)
                heappush(self._timers, (since + incident.wait_ms, incident.id))
            self.changed[incident.id] = incident

        # 3. Page the root causes of all that have gone uncovered for their wait.
        due: dict[str, str] = {}
        while self._timers and self._timers[0][0] <= time:
            at, own = heappop(self._timers)
            if self._is_waiting(at, own):
                due.update(dict.fromkeys((self.incidents[own].roots or {own}) - due.keys(), own))
        self.paged_for = due or self.paged_for
        for root in sorted(map(self.incidents.__getitem__, due), key=_AS_OPENED):
            root.has_paged = True
            for incident in (root, *root.symptoms):
                incident.uncovered_since, self.changed[incident.id] = None, incident
            yield _record(root, time, "paged")

    def _find_causes(self, incident: OpenIncident) -> bool:
        """Returns whether they have changed."""
        causes = frozenset[OpenIncident]()
        for finder in self._as_symptom.get(incident.record["rule"], ()):
            found = finder.causes_of(incident)
            causes = causes | found if causes else found
        if has_changed := causes != incident.causes:
            self._set_causes(incident, causes)
        return has_changed

    def _set_causes(self, incident: OpenIncident, causes: frozenset[OpenIncident]) -> None:
        for cause in incident.causes - causes:
            cause.effects.remove(incident)
        for cause in causes - incident.causes:
            cause.effects.add(incident)
        incident.causes = causes

    def _explain(
        self, incident: OpenIncident, roots: frozenset[str], time: int
    ) -> Iterator[PageRecord]:
        for root in filter(None, map(self.incidents.get, incident.roots - roots)):
            root.symptoms.discard(incident)
            self.grown.add(root)
        for root in filter(None, map(self.incidents.get, roots)):
            if incident not in root.symptoms:
                root.symptoms.add(incident)
                self.grown.add(root)
        before, incident.roots = incident.roots, roots
        if roots and roots != before:
            yield cast(PageRecord, _record(incident, time, "explained") | causes_of(roots))

    def _has_paged(self, incident_id: str) -> bool:
        return incident_id == PLANNED or self.incidents[incident_id].has_paged


def causes_of(roots: frozenset[str]) -> dict[str, Any]:
    """Return the fields that name root causes, in a record or in the status."""
    return {"causes": sorted(roots - {PLANNED})} | (
        {"maintenance": True} if PLANNED in roots else {}
    )


def _roots(causes: frozenset[OpenIncident], stale: set[OpenIncident]) -> frozenset[str]:
    """Follow causes to the incidents that have none. The roots of all but the `stale` are known."""
    roots, seen, stack = set[str](), set(causes), list(causes)
    while stack:
        if not (cause := stack.pop()).causes:
            roots.add(cause.id)
        elif cause in stale:
            stack += cause.causes - seen
            seen |= cause.causes
        else:
            roots |= cause.roots
    return frozenset(roots)


def _record(incident: OpenIncident, time: int, status: Literal["paged", "explained"]) -> PageRecord:
    own, incident.changed_at = incident.record, max(time, incident.changed_at)
    record: PageRecord = {
        "id": own["id"],
        "rule": own["rule"],
        "group": own["group"],
        "status": status,
        "time": iso(incident.changed_at),
    }
    if incident.node:
        record["node"] = incident.node
    return record
