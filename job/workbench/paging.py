"""Why an incident paged, or why it did not: the job's own `PageJudge`, watched step by step."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import cast

from oncewatch.operators.causes.changes import changes_of
from oncewatch.operators.causes.finders import TopologyFinder
from oncewatch.operators.causes.incident import PLANNED, OpenIncident
from oncewatch.operators.causes.pages import PageJudge
from oncewatch.operators.records import IncidentRecord, PageRecord, milliseconds
from oncewatch.rules.causes import entries
from oncewatch.rules.durations import format_duration
from oncewatch.rules.model import CausedBy
from oncewatch.rules.rulebook import Rulebook

_NODES_SHOWN = 12
_ROOTS_SHOWN = 5

Step = tuple[int, str]
"""A time, and what happened then."""


class PagingStory:
    """Collects the `steps` of the incidents with some ids, by playing all of a replay's records."""

    def __init__(self, book: Rulebook, ids: Iterable[str]) -> None:
        self._book, self._judge = book, PageJudge(book)
        self.steps: dict[str, list[Step]] = {own: [] for own in ids}
        self._roots: dict[str, frozenset[str]] = {}
        """The last root causes of those that are open."""

    def play(self, records: Sequence[IncidentRecord], end_of_input: int) -> None:
        changes = changes_of(records, self._book)
        for time, together in groupby(changes, itemgetter(0)):
            self._follow(self._judge.advance(time - 1), time)
            own = list(together)
            for _, status, record in (one for one in own if one.record["id"] in self.steps):
                (self._end if status == "resolved" else self._begin)(record["id"], time)
            self._follow(self._judge.apply(own), time)
        self._follow(self._judge.advance(end_of_input), end_of_input)
        for own_id in self._roots:
            self.steps[own_id].append((end_of_input, f"is still open{self._outcome(own_id)}"))

    def _begin(self, own: str, time: int) -> None:
        self._roots[own] = frozenset()
        self.steps[own].append((time, "opens"))

    def _end(self, own: str, time: int) -> None:
        self.steps[own].append((time, f"resolves{self._outcome(own)}"))
        del self._roots[own]

    def _outcome(self, own: str) -> str:
        if (incident := self._judge.incidents.get(own)) is None or incident.has_paged:
            return ""
        if incident.uncovered_since is None:
            return ", and has not paged, since a root cause stands for it"
        return f" inside its wait of {format_duration(incident.wait_ms)}, and has not paged"

    def _follow(self, records: Iterator[PageRecord], until: int) -> None:
        for record in records:
            time, incident = milliseconds(record["time"]), self._judge.incidents[record["id"]]
            self._note_lost_causes(time)
            if record["status"] == "explained" and incident.id in self._roots:
                self._roots[incident.id] = incident.roots
                self.steps[incident.id] += [(time, text) for text in self._explained(incident)]
            elif record["status"] == "paged":
                if incident.id in self._roots:
                    self.steps[incident.id] += [(time, text) for text in self._paged(incident)]
                for own in (one for one in incident.symptoms if one.id in self._roots):
                    self.steps[own.id].append((time, f"is covered: {incident.name} pages"))
        self._note_lost_causes(until)

    def _note_lost_causes(self, time: int) -> None:
        for own, roots in self._roots.items():
            if roots and (incident := self._judge.incidents.get(own)) and not incident.roots:
                since, self._roots[own] = incident.uncovered_since, frozenset()
                wait = "" if since is None else ", so its wait runs"
                self.steps[own].append(
                    (max(since or time, self.steps[own][-1][0]), f"has no cause any longer{wait}")
                )

    def _explained(self, incident: OpenIncident) -> Iterator[str]:
        for root in sorted(incident.roots)[:_ROOTS_SHOWN]:
            effect, reasons = incident, []
            while effect.id != root:
                cause = min(
                    (own for own in effect.causes if root == own.id or root in own.roots),
                    key=lambda own: (own.id != root, own.opened, own.id),
                )
                reasons.append(self._link(effect, cause))
                effect = cause
            has_paged = effect.has_paged and root != PLANNED
            yield (
                "is a symptom of "
                + "; that is a symptom of ".join(reasons)
                + ", which has paged" * has_paged
            )
        if (more := len(incident.roots) - _ROOTS_SHOWN) > 0:
            yield f"has {more:,} more root causes"

    def _link(self, effect: OpenIncident, cause: OpenIncident) -> str:
        name = "planned work" if cause.id == PLANNED else cause.name
        entry = next(
            e for e in self._entries(effect) if cause in self._judge.finders[e].causes_of(effect)
        )
        if entry.same is not None:
            return name + (f" (the same {', '.join(entry.same)})" if entry.same else "")
        assert self._book.topology and effect.node
        finder, numbers = (
            cast(TopologyFinder, self._judge.finders[entry]),
            self._book.topology.numbers,
        )
        reachability, node = finder.reachability, numbers[effect.node]
        down = numbers[cause.node] if cause.node else min(finder.planned_before(node))
        before, path = reachability.behind(down), [node]
        while path[-1] != down:
            path.append(before[path[-1]])
        way = reachability.way_from_core(down) + path[-2::-1]
        return f"{name} (cut off: {self._named(way, down)})"

    def _paged(self, incident: OpenIncident) -> Iterator[str]:
        if not incident.is_held:
            yield "pages at once, since its rule has no 'wait'"
            return
        waited = self._judge.incidents[self._judge.paged_for[incident.id]]
        who = "it" if waited is incident else f"its symptom {waited.name}"
        more = f", and stands for {len(incident.symptoms):,} more" * bool(incident.symptoms)
        yield f"pages, since {who} has gone uncovered for {format_duration(waited.wait_ms)}{more}"
        yield from (f"has no cause: {self._no_cause(incident, e)}" for e in self._entries(incident))

    def _no_cause(self, incident: OpenIncident, entry: CausedBy) -> str:
        if entry.same is not None:
            same = f" with the same {', '.join(entry.same)}" * bool(entry.same)
            return f"no incident of {' or '.join(entry.rules)} is open{same}"
        assert self._book.topology
        if (node := self._book.topology.numbers.get(incident.node or "")) is None:
            return f"the topology lacks its node {incident.node or ''!r}"
        if (depth := self._book.topology.depths[node]) <= 0:
            return (
                f"{incident.node} is a core"
                if depth == 0
                else f"no core ever reaches {incident.node}"
            )
        reachability = cast(TopologyFinder, self._judge.finders[entry]).reachability
        return f"its node is reached by {self._named(reachability.way_from_core(node))}"

    def _entries(self, incident: OpenIncident) -> list[CausedBy]:
        return [e for rule, e in entries(self._book.rules) if rule.name == incident.record["rule"]]

    def _named(self, path: Sequence[int], down: int | None = None) -> str:
        assert self._book.topology
        words, ends = [], {*path[: _NODES_SHOWN // 2], *path[-_NODES_SHOWN // 2 :], down}
        for is_shown, nodes in groupby(path, ends.__contains__):
            named = [self._book.topology.names[n] + " (down)" * (n == down) for n in nodes]
            words += named if is_shown else [f"{len(named):,} more"]
        return " > ".join(words)
