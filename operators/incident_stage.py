"""The second keyed stage: occurrences by group in, incident records out."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators import codec
from oncewatch.operators.incidents.batch import Windows, keep_turns
from oncewatch.operators.incidents.judge import GroupJudge, Visit
from oncewatch.operators.incidents.placing import Arrival
from oncewatch.operators.incidents.sieve import Sieve
from oncewatch.operators.incidents.state import GroupState, Incident
from oncewatch.operators.incidents.views import Viewer
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.revisions import book_of
from oncewatch.operators.rows import OCCURRENCE, Clock, Rows
from oncewatch.operators.shipments import Revision, Shipment
from oncewatch.operators.stage import Stage, Subtask
from oncewatch.operators.timing.agenda import Agenda
from oncewatch.operators.timing.limits import CURRENT_MS, Timing
from oncewatch.operators.timing.present import Present, StreamTime
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook

_VISITED_AT_ONCE = 2000
_RECORDS_AT_ONCE = 200


@dataclass
class Incidents:
    records: list[Incident]


@dataclass
class Views:
    """See `Viewer`. They begin with an incident's opening, and end with its resolved record."""

    views: list[Incident]


class IncidentStage(Stage):
    """Orders each group's occurrences and holds them against each rule's threshold.

    It yields incidents, views and lists of rejects. A replay has no `timing` and no views, and its
    time stops at the end of its input. After a revision every group is visited, which applies it.
    """

    DTYPE = OCCURRENCE

    def __init__(self, subtask: Subtask, book: Rulebook, timing: Timing | None) -> None:
        self._timing = timing or Timing(0)
        super().__init__(subtask, self._timing.hold_ms)
        self._live = timing is not None
        self._judge = GroupJudge(book, self._timing)
        self._sieve, self._judged_to = Sieve(book), -FOREVER
        self._agenda = Agenda()
        self._viewer = Viewer()
        self._stream = StreamTime()
        self._unvisited: Iterator[str] = iter(())
        self._unviewed: Iterator[str] = iter(())
        self._reworded: set[str] = set()
        self._open: dict[str, int] = {}
        self._current_at = self._restored_current_at = -FOREVER
        self.present = Present()
        self.open_incidents = 0

    def restore(self, wall: int) -> None:
        super().restore(wall)
        stored = filter(None, (self._store.value("current") for _ in self._key_groups()))
        self._restored_current_at = max(map(codec.load_json, stored), default=-FOREVER)

    def _revise(self, revision: Revision) -> Iterator[Any]:
        """Occurrences that have no place under the new rules are first judged by the old."""
        judge = GroupJudge(book_of(revision), self._timing)
        ways = [{name: _way(r) for name, r in x.rules.items()} for x in (self._judge, judge)]
        ending = [json.dumps(name) for name, way in ways[0].items() if ways[1].get(name) != way]
        if ending and (rows := self.waiting.rows):
            marks = pc.is_in(rows.texts.take(rows.data["name"]), pa.array(ending))
            yield from self._pass_on(self.waiting.take(marks.to_numpy(zero_copy_only=False)))
        if rows := self.waiting.rows:
            self._changed |= bool(self.waiting.take(judge.strays(rows)))
        before, self._judge = self._judge.rules, judge
        self._reworded = {n for n, rule in judge.rules.items() if before.get(n) != rule}
        self._unviewed = self._store.keys("docket") if self.present.wall <= 0 else iter(())
        self._unvisited = chain(list(self._open), self._store.keys("docket"))

    def admit(self, rows: Rows) -> None:
        """What one source can only doubt is wrong if another has right clocks, or had before."""
        data, progress = rows.data, self.senders.progress
        is_current = progress.current or data["arrival"][0] < self._restored_current_at + CURRENT_MS
        if is_current and (doubtful := data["clock"] == Clock.DOUBTFUL).any():
            data["clock"][doubtful] = Clock.WRONG
            data["time"][doubtful] -= data["skew"][doubtful]
        if self._live and data["stops"].any():
            keep_turns(rows)
        super().admit(rows)

    def _save(self) -> None:
        super()._save()
        progress = self.senders.progress
        if progress.current and progress.wall > self._current_at + 60_000:
            self._current_at = progress.wall
            for _ in self._key_groups():
                self._store.set_value("current", codec.dump_json(progress.wall, 3))

    def _work(self, shipment: Shipment) -> Iterator[Any]:
        progress = self.senders.progress
        if shipment.progress is None:
            return
        if self._live:
            yield from self._release()
            timing = self._timing
            quiet = min(self._through, progress.settled - timing.delay_ms - timing.hold_ms)
            self._stream.move_on(progress, quiet - timing.jitter_ms)
            self.present = Present(self._stream.time, quiet)
        else:
            yield from self._pass_on(self.waiting.take_until(progress.floor - 1))
            self._judged_to = progress.floor
            if progress.floor == FOREVER:
                self.present = Present(progress.time)
        unvisited = islice(self._unvisited, _VISITED_AT_ONCE) if self.present.wall > 0 else ()
        yield from self._visit_all((key, {}) for key in unvisited)
        yield from self._visit_all((key, {}) for key in self._agenda.due(self.present))
        if self._live:
            yield from self._look()

    def _process(self, rows: Rows) -> Iterator[Any]:
        windows = Windows.of(rows)
        if not self._live:
            windows = self._sieve.sift(windows, self._judged_to, self.senders.progress.floor)
        yield from self._visit_all(windows.by_group())

    def _visit_all(self, groups: Iterable[tuple[str, dict[str, list[Arrival]]]]) -> Iterator[Any]:
        """An element costs more than a visit, so many groups share one."""
        records, views = list[Incident](), list[Incident]()
        for group in chain(groups, [None]):
            if group:
                visit, new = self._visit(*group)
                records += new
                views += self._viewer.after(new, self._judge, visit) if self._live else ()
            if records and (group is None or len(records) >= _RECORDS_AT_ONCE):
                yield Incidents(records)
                yield from [Views(views)] if views else ()
                records, views = [], []

    def _visit(self, key: str, arrivals: dict[str, list[Arrival]]) -> tuple[Visit, list[Incident]]:
        visit, stored = self._load(key)
        state, records = visit.state, list(self._judge.judge(visit, arrivals))
        if (updated := state.dump() if state.due else None) != stored:
            self._store.set_value("docket", updated)
        self._agenda.add(key, self._judge.next_visit(state))
        is_reworded = not self._reworded.isdisjoint(state.opened)
        self._note_open(key, state, bool(arrivals) or updated != stored or is_reworded)
        return visit, records

    def _note_open(self, key: str, state: GroupState, has_changed: bool) -> None:
        self.open_incidents += len(state.opened) - self._open.pop(key, 0)
        if state.opened:
            self._open[key] = len(state.opened)
        if state.opened and self._live and has_changed:
            self._viewer.touch(key)

    def _look(self) -> Iterator[Views]:
        """What is open is shown at once after a restore, even if nothing can be judged yet."""
        for key in islice(self._unviewed, _VISITED_AT_ONCE) if self.present.wall <= 0 else ():
            self._note_open(key, self._load(key)[0].state, True)
        views: list[Incident] = []
        for key in self._viewer.due(self.present, self.senders.progress.wall):
            views += self._viewer.look(key, self._judge, self._load(key)[0])
        if views:
            yield Views(views)

    def _load(self, key: str) -> tuple[Visit, bytes | None]:
        self._store.select(key)
        stored = self._store.value("docket")
        state = GroupState.load(stored, self.senders.progress.wall)
        return Visit(json.loads(key), self.present, state, self._store), stored


def _way(rule: Rule) -> object:
    return rule.incident and (rule.incident.level, bool(rule.until))
