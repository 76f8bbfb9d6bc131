"""A live job's cause stage."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.causes.changes import changes_in
from oncewatch.operators.causes.incident import PLANNED, OpenIncident
from oncewatch.operators.causes.pages import causes_of
from oncewatch.operators.causes.picture import Painter, Picture, describe_symptoms
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.stages.causes import CauseStage
from oncewatch.operators.stages.incidents import Views
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.time.live import IncidentTime
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.causes import entries
from oncewatch.rules.names import fold
from oncewatch.rules.rulebook import Rulebook

_TELL_MS = 1000
_ROOTS_AT_ONCE = 50


class Symptoms(dict[str, dict[str, str] | None]):
    """By the id of a cause that has paged: the annotations of its alert, or None at its end."""


class Standings(dict[str, dict[str, Any] | None]):
    """By an incident's id: what the status says of its causes, or None once it is over."""


class LiveCauseStage(CauseStage):
    """A cause stage that also releases the alerts of incidents as they page, and describes outages.

    Its views are those of held incidents: one when such an incident pages, and one when it is over.
    """

    time: IncidentTime

    def __init__(self, subtask: Subtask, timing: Timing) -> None:
        super().__init__(subtask, IncidentTime(timing))
        self._painter, self._told_at = Painter(None), -FOREVER
        self._alerted: set[str] = set()
        """The ids of the open incidents whose pages have been passed on."""
        self._untold: dict[OpenIncident, None] = {}
        """The root causes whose symptoms have changed since they were last described."""

    def restore(self, wall: int) -> None:
        super().restore(wall)
        self._alerted = {incident.id for incident in self._restored if incident.has_paged}
        # The machine's clock may have been set back since.
        np.minimum(self.buffer.rows.data["time"], wall, out=self.buffer.rows.data["time"])
        for incident in self._restored:
            if incident.uncovered_since is not None and incident.uncovered_since > wall:
                incident.uncovered_since = wall

    def _prepare_for(self, book: Rulebook) -> None:
        self._painter = Painter(book.topology)
        self.time.waits_for_timers = _has_timers(book)

    def _process(self, rows: Rows) -> Iterator[Any]:
        return self._emit(self.judge.apply(changes_in(rows), self.time.present))

    def _on_watermark(self) -> Iterator[Any]:
        yield from super()._on_watermark()
        if self._untold and abs((wall := self.inputs.progress.wall) - self._told_at) >= _TELL_MS:
            self._told_at, roots = wall, list(islice(self._untold, _ROOTS_AT_ONCE))
            for root in roots:
                del self._untold[root]
            roots = [root for root in roots if root.id in self.judge.incidents]
            yield Symptoms({r.id: describe_symptoms(r.symptoms) for r in roots if r.has_paged})
            yield Standings({root.id: {"picture": self._picture(root)} for root in roots})

    def _report_changes(self) -> Iterator[Views | Symptoms | Standings]:
        judge, views, symptoms, standings = self.judge, Views(), Symptoms(), Standings()
        for incident_id, incident in judge.changed.items():
            if incident.has_paged and incident_id not in self._alerted:
                self._alerted.add(incident_id)
                if incident.is_held:
                    views.append(incident.record)
                if incident.symptoms:
                    symptoms[incident_id] = describe_symptoms(incident.symptoms)
            if incident_id in judge.incidents:
                standings[incident_id] = {"paged": incident.has_paged, **causes_of(incident.roots)}
                continue
            standings[incident_id] = None
            if incident_id in self._alerted:
                self._alerted.remove(incident_id)
                if incident.is_held:
                    views.append(incident.record | {"status": "resolved"})
        # An alert that opens has its symptoms from the start, and one that is over keeps them.
        over = Symptoms({key: None for key, standing in standings.items() if standing is None})
        yield from filter(None, [symptoms, views, over, standings])
        self._untold |= dict.fromkeys(judge.grown)

    def _picture(self, root: OpenIncident) -> Picture | None:
        if not root.symptoms:
            return None
        others = frozenset[str]().union(*{symptom.roots for symptom in root.symptoms}) - {PLANNED}
        down = (self.judge.incidents[root_id].node or "" for root_id in others)
        symptoms = [(symptom.record["rule"], symptom.node or "") for symptom in root.symptoms]
        return self._painter.draw((root.name, root.node or ""), down, symptoms)


def _has_timers(book: Rulebook) -> bool:
    """Tell whether a cause or a symptom may open or resolve by a timer, with no alarm."""
    causes = {name for _, entry in entries(book.rules) for name in entry.rules}
    thresholds = [r.incident for r in book.rules if r.waits or fold(r.name) in causes]
    has_spans = any(
        threshold and (threshold.over_ms or threshold.for_ms or threshold.keep_for_ms)
        for threshold in thresholds
    )
    return has_spans or bool(book.maintenance and book.maintenance.rows)
