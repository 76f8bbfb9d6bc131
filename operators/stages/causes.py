"""The third stage: incidents in, pages out. It runs once, since any incident may cause any."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import pyarrow as pa

from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.causes.changes import changes_in
from oncewatch.operators.causes.incident import OpenIncident
from oncewatch.operators.causes.pages import PageJudge
from oncewatch.operators.records import PageRecord
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import codec, names
from oncewatch.operators.state.store import in_pieces
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.rules.network.keys import strings
from oncewatch.rules.rulebook import Rulebook

_RECORDS_AT_ONCE = 2000


class Pages(list[PageRecord]):
    """Records for the `pages` stream."""


class CauseStage(Stage[Any]):
    """Hands incidents to a `PageJudge` as they open and resolve, in the order of their times.

    The open incidents are kept in memory, and those that have changed are stored at a checkpoint.
    """

    def __init__(self, subtask: Subtask, time: TimePolicy) -> None:
        super().__init__(subtask, time)
        self.judge = PageJudge(Rulebook())
        self._restored: list[OpenIncident] = []
        self._stored_ids: set[str] = set()
        self._changed_ids: set[str] = set()

    def restore(self, wall: int) -> None:
        super().restore(wall)
        self._store.select(self.groups.routing_keys[0])
        if stored := self._store.value(names.CAUSE_TIME):
            self.time.resume(codec.load_json(stored), wall)
        for keys in in_pieces(self._store.keys(names.OPEN_INCIDENT)):
            stored_values = strings(self._store.values(names.OPEN_INCIDENT, keys))
            self._restored += map(OpenIncident.load, stored_values)
        self._stored_ids = {incident.id for incident in self._restored}

    def revise(self, revision: Revision) -> Iterator[Any]:
        incidents, self._restored = [*self._restored, *self.judge.incidents.values()], []
        self.judge = PageJudge(book := revision.rulebook())
        self._prepare_for(book)
        self.judge.changed |= {incident.id: incident for incident in incidents}
        return self._emit(self.judge.adopt(incidents, self.time.watermark.time))

    def _prepare_for(self, book: Rulebook) -> None:
        """Take from a new rulebook whatever is needed beside the judge."""

    def _process(self, rows: Rows) -> Iterator[Any]:
        return self._emit(self.judge.apply(changes_in(rows)))

    def _on_watermark(self) -> Iterator[Any]:
        return self._emit(self.judge.advance(self.time.watermark.time))

    def _emit(self, records: Iterator[PageRecord]) -> Iterator[Any]:
        while pages := Pages(islice(records, _RECORDS_AT_ONCE)):
            yield pages
        yield from self._report_changes()
        for incident_id in self.judge.changed:
            if incident_id in self.judge.incidents or incident_id in self._stored_ids:
                self._changed_ids.add(incident_id)
            else:
                self._changed_ids.discard(incident_id)
        self.judge.changed, self.judge.grown = {}, set()

    def _report_changes(self) -> Iterator[Any]:
        """Yield whatever else must be told of the incidents in `judge.changed`."""
        return iter(())

    def _snapshot(self) -> None:
        super()._snapshot()
        incidents = self.judge.incidents
        for keys in in_pieces(self._changed_ids):
            values = (incidents[key].dump() if key in incidents else b"" for key in strings(keys))
            self._store.set_values(names.OPEN_INCIDENT, keys, pa.array(values, pa.binary()))
        if self._changed_ids or incidents or self.buffer.size:
            self._store.select(self.groups.routing_keys[0])
            self._store.set_value(names.CAUSE_TIME, codec.dump_json(self.time.fields(), 7))
        self._stored_ids, self._changed_ids = set(incidents), set()
