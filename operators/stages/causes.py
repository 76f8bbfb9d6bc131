"""The third stage: incidents in, pages out. It runs once, since any incident may cause any."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.rows import INCIDENT, Rows
from oncewatch.operators.causes.changes import changes_in
from oncewatch.operators.causes.incident import PLANNED, OpenIncident
from oncewatch.operators.causes.pages import PageJudge, causes_of
from oncewatch.operators.causes.picture import Painter, Picture, describe_symptoms
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import PageRecord
from oncewatch.operators.stages.incidents import Views
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import codec, names
from oncewatch.operators.state.store import in_pieces
from oncewatch.operators.time.live import IncidentTime
from oncewatch.operators.time.policy import EventTime, TimePolicy
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.causes import entries
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import strings
from oncewatch.rules.rulebook import Rulebook

_TELL_MS = 1000
_ROOTS_AT_ONCE = 50
_RECORDS_AT_ONCE = 2000


class Pages(list[PageRecord]):
    """Records for the `pages` stream."""


class Symptoms(dict[str, dict[str, str] | None]):
    """By the id of a cause that has paged: the annotations of its alert, or None at its end."""


class Standings(dict[str, dict[str, Any] | None]):
    """By an incident's id: what the status says of its causes, or None once it is over."""


CauseOutput = Pages | Views | Symptoms | Standings


class CauseStage(Stage[CauseOutput]):
    """Hands incidents to a `PageJudge` as they open and resolve, in the order of their times."""

    def __init__(self, subtask: Subtask, time: TimePolicy, book: Rulebook) -> None:
        super().__init__(subtask, time)
        self.judge = PageJudge(book)

    @classmethod
    def for_replay(cls, subtask: Subtask, book: Rulebook) -> "CauseStage":
        return cls(subtask, EventTime(INCIDENT), book)

    def _process(self, rows: Rows) -> Iterator[CauseOutput]:
        return self._emit(self.judge.apply(changes_in(rows)))

    def _on_watermark(self) -> Iterator[CauseOutput]:
        return self._emit(self.judge.advance(self.time.watermark.time))

    def _emit(self, records: Iterator[PageRecord]) -> Iterator[CauseOutput]:
        while some := Pages(islice(records, _RECORDS_AT_ONCE)):
            yield some
            self.judge.changed.clear()
            self.judge.grown.clear()


class LiveCauseStage(CauseStage):
    """A live job's cause stage, which also keeps its incidents in state, and lets their alerts go.

    Its views are those of held incidents: one when such an incident pages, and one when it is over.
    """

    time: IncidentTime

    def __init__(self, subtask: Subtask, timing: Timing) -> None:
        super().__init__(subtask, IncidentTime(timing), Rulebook())
        self._painter, self._told_at = Painter(None), -FOREVER
        self._restored: list[OpenIncident] = []
        self._unstored: set[str] = set()
        self._alerted: set[str] = set()
        """The ids of the open incidents whose pages have been passed on."""
        self._untold: dict[OpenIncident, None] = {}

    def restore(self, wall: int) -> None:
        super().restore(wall)
        self._store.select(self._subtask.groups.routing_keys[0])
        if stored := self._store.value(names.CAUSE_TIME):
            self.time.resume(codec.load_json(stored), wall)
        for keys in in_pieces(self._store.keys(names.OPEN_INCIDENT)):
            stored_values = strings(self._store.values(names.OPEN_INCIDENT, keys))
            self._restored += map(OpenIncident.load, stored_values)
        self._alerted = {incident.id for incident in self._restored if incident.has_paged}
        # The machine's clock may have been set back since.
        np.minimum(self.buffer.rows.data["time"], wall, out=self.buffer.rows.data["time"])
        for incident in self._restored:
            if incident.uncovered_since is not None and incident.uncovered_since > wall:
                incident.uncovered_since = wall

    def _revise(self, revision: Revision) -> Iterator[CauseOutput | Envelope]:
        book, incidents = revision.rulebook(), [*self._restored, *self.judge.incidents.values()]
        self.judge, self._painter, self._restored = PageJudge(book), Painter(book.topology), []
        self.time.waits_for_timers = _has_timers(book)
        self.judge.changed |= {incident.id: incident for incident in incidents}
        yield from self._emit(self.judge.adopt(incidents, self.time.watermark.time))
        yield from super()._revise(revision)

    def _process(self, rows: Rows) -> Iterator[CauseOutput]:
        return self._emit(self.judge.apply(changes_in(rows), self.time.present))

    def _on_watermark(self) -> Iterator[CauseOutput]:
        yield from super()._on_watermark()
        if self._untold and abs((wall := self.inputs.progress.wall) - self._told_at) >= _TELL_MS:
            self._told_at, roots = wall, list(islice(self._untold, _ROOTS_AT_ONCE))
            for root in roots:
                del self._untold[root]
            roots = [root for root in roots if root.id in self.judge.incidents]
            yield Symptoms({r.id: describe_symptoms(r.symptoms) for r in roots if r.has_paged})
            yield Standings({root.id: {"picture": self._picture(root)} for root in roots})

    def _emit(self, records: Iterator[PageRecord]) -> Iterator[CauseOutput]:
        judge, views, symptoms, standings = self.judge, Views(), Symptoms(), Standings()
        while some := Pages(islice(records, _RECORDS_AT_ONCE)):
            yield some
        for own, incident in judge.changed.items():
            if incident.has_paged and own not in self._alerted:
                self._alerted.add(own)
                views += [incident.record] * incident.is_held
                if incident.symptoms:
                    symptoms[own] = describe_symptoms(incident.symptoms)
            standings[own] = {"paged": incident.has_paged, **causes_of(incident.roots)}
            if own not in judge.incidents:
                standings[own] = None
            if own not in judge.incidents and own in self._alerted:
                self._alerted.remove(own)
                views += [incident.record | {"status": "resolved"}] * incident.is_held
        # An alert that opens has its symptoms from the start, and one that is over keeps them.
        over = Symptoms(dict.fromkeys(own for own, left in standings.items() if left is None))
        yield from filter(None, [symptoms, views, over, standings])
        self._unstored.update(judge.changed)
        self._untold |= dict.fromkeys(judge.grown)
        judge.changed, judge.grown = {}, set()

    def _picture(self, root: OpenIncident) -> Picture | None:
        if not root.symptoms:
            return None
        others = frozenset[str]().union(*{own.roots for own in root.symptoms}) - {PLANNED}
        down = (self.judge.incidents[own].node or "" for own in others)
        symptoms = [(own.record["rule"], own.node or "") for own in root.symptoms]
        return self._painter.draw((root.name, root.node or ""), down, symptoms)

    def _snapshot(self) -> None:
        super()._snapshot()
        incidents, unstored, self._unstored = self.judge.incidents, self._unstored, set()
        for keys in in_pieces(unstored):
            values = (incidents[own].dump() if own in incidents else b"" for own in strings(keys))
            self._store.set_values(names.OPEN_INCIDENT, keys, pa.array(values, pa.binary()))
        if unstored or incidents or self.buffer.size:
            self._store.select(self._subtask.groups.routing_keys[0])
            self._store.set_value(names.CAUSE_TIME, codec.dump_json(self.time.fields(), 7))


def _has_timers(book: Rulebook) -> bool:
    """Tell whether a cause or a symptom may open or resolve by a timer, with no alarm."""
    causes = {name for _, entry in entries(book.rules) for name in entry.rules}
    thresholds = [r.incident for r in book.rules if r.waits or fold(r.name) in causes]
    has_spans = any(own and (own.over_ms or own.for_ms or own.keep_for_ms) for own in thresholds)
    return has_spans or bool(book.maintenance and book.maintenance.rows)
