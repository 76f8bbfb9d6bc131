"""The second keyed stage: occurrences by group in, incident records out."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.incidents.backlog import GROUPS_AT_ONCE, Backlog
from oncewatch.operators.incidents.batch import Windows, keep_turns
from oncewatch.operators.incidents.evidence import Arrival
from oncewatch.operators.incidents.judge import GroupJudge, Visit
from oncewatch.operators.incidents.sieve import Sieve
from oncewatch.operators.incidents.state import GroupState, Incident
from oncewatch.operators.incidents.views import Viewer
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.revisions import book_of
from oncewatch.operators.rows import OCCURRENCE, Rows
from oncewatch.operators.shipments import Revision, Shipment
from oncewatch.operators.stage import Stage, Subtask
from oncewatch.operators.time.limits import Timing
from oncewatch.operators.time.reorder import ReorderBuffer
from oncewatch.operators.time.timers import StreamTime, TimerQueue, Watermark
from oncewatch.rules.keys import strings
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook

_VISITED_AT_ONCE = 2000
_GROUPS_IN_ONE = _RECORDS_AT_ONCE = 250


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

    A live job leaves most of a storm to `catch_up`, so that other rules and barriers get past it.
    """

    DTYPE = OCCURRENCE

    def __init__(self, subtask: Subtask, book: Rulebook, timing: Timing | None) -> None:
        self._timing = timing or Timing(0)
        super().__init__(
            subtask, ReorderBuffer(OCCURRENCE, itemgetter("time")), self._timing.hold_ms
        )
        self._live = timing is not None
        self._judge = GroupJudge(book, self._timing)
        self._sieve, self._judged_to = Sieve(book), -FOREVER
        self._timers = TimerQueue()
        self._viewer = Viewer()
        self._stream = StreamTime()
        self._unvisited: Iterator[str] = iter(())
        self._unviewed: Iterator[str] = iter(())
        self._reworded: set[str] = set()
        self._open: dict[str, int] = {}
        self._has_new_rows = True
        self._backlog, self._overdue = Backlog(), dict[str, None]()
        self.watermark = Watermark()
        self.open_incidents = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._backlog or self._overdue)

    def catch_up(self) -> Iterator[Any]:
        """Visit some of the groups that a storm has left waiting."""
        if self._backlog:
            self._changed = True
            yield from self._visit_all(self._backlog.take().by_group())
            return
        keys = list(islice(self._overdue, GROUPS_AT_ONCE))
        for key in keys:
            del self._overdue[key]
        yield from self._visit_all((key, {}) for key in keys)

    def _unprocessed(self) -> Rows:
        return Rows.join([*self._backlog.parts, self.waiting.rows])

    def _revise(self, revision: Revision) -> Iterator[Any]:
        """Occurrences that have no place under the new rules are first judged by the old."""
        judge = GroupJudge(book_of(revision), self._timing)
        ways = [{name: _way(r) for name, r in x.rules.items()} for x in (self._judge, judge)]
        ending = [json.dumps(name) for name, way in ways[0].items() if ways[1].get(name) != way]
        if ending and (rows := self.waiting.rows):
            marks = pc.is_in(rows.texts.take(rows.data["name"]), pa.array(ending))
            yield from self._pass_on(self.waiting.take(marks.to_numpy(zero_copy_only=False)))
        while self._backlog:
            yield from self.catch_up()
        if rows := self.waiting.rows:
            self._changed |= bool(self.waiting.take(judge.strays(rows)))
        before, self._judge = self._judge.rules, judge
        self._reworded = {n for n, rule in judge.rules.items() if before.get(n) != rule}
        self._unviewed = self._store.keys("docket") if self.watermark.wall <= 0 else iter(())
        self._unvisited = chain(list(self._open), self._store.keys("docket"))

    def admit(self, rows: Rows) -> None:
        self._has_new_rows = True
        super().admit(rows)

    def _work(self, shipment: Shipment) -> Iterator[Any]:
        progress = self.senders.progress
        if shipment.progress is None:
            return
        if self._live:
            if self._has_new_rows and self.waiting.rows.data["stops"].any():
                keep_turns(self.waiting.rows)
            self._has_new_rows = False
            yield from self._release()
            timing = self._timing
            quiet = min(self._through, progress.settled - timing.delay_ms - timing.hold_ms)
            self._stream.move_on(progress, quiet - timing.jitter_ms)
            self.watermark = Watermark(self._stream.time, quiet)
        else:
            yield from self._pass_on(self.waiting.take_until(progress.floor - 1))
            self._judged_to = progress.floor
            if progress.floor == FOREVER:
                self.watermark = Watermark(progress.time)
        if self.watermark.wall > 0 and not self._backlog:
            yield from self._visit_all((k, {}) for k in islice(self._unvisited, _VISITED_AT_ONCE))
        due = self._timers.due(self.watermark)
        if self._live and len(due) > GROUPS_AT_ONCE:
            self._overdue |= dict.fromkeys(due)
        else:
            yield from self._visit_all((key, {}) for key in due)
        if self._live:
            yield from self._look()

    def _process(self, rows: Rows) -> Iterator[Any]:
        windows = Windows.of(rows)
        if self._live:
            windows = self._backlog.add(windows)
        else:
            windows = self._sieve.sift(windows, self._judged_to, self.senders.progress.floor)
        yield from self._visit_all(windows.by_group())

    def _visit_all(self, groups: Iterable[tuple[str, dict[str, list[Arrival]]]]) -> Iterator[Any]:
        """An element, or a call into Java, costs more than a visit, so many groups share one."""
        left = iter(groups)
        while some := dict(islice(left, _GROUPS_IN_ONE)):
            records, views, changed = list[Incident](), list[Incident](), dict[str, bytes]()
            for visit, stored in self._load(list(some)):
                key, state = visit.key, visit.state
                new = list(self._judge.judge(visit, some[key], self._backlog.rules))
                if (updated := state.dump() if state.due else b"") != stored:
                    changed[key] = updated
                self._timers.add(key, self._judge.next_visit(visit))
                is_reworded = not self._reworded.isdisjoint(state.opened)
                self._note_open(key, state, bool(some[key]) or key in changed or is_reworded)
                records += new
                views += self._viewer.after(new, self._judge, visit) if self._live else ()
            if changed:
                self._store.set_values("docket", pa.array(changed), pa.array(changed.values()))
            for start in range(0, len(records), _RECORDS_AT_ONCE):
                yield Incidents(records[start : start + _RECORDS_AT_ONCE])
                yield from [Views(views[start : start + _RECORDS_AT_ONCE])] if views else ()

    def _note_open(self, key: str, state: GroupState, has_changed: bool) -> None:
        self.open_incidents += len(state.opened) - self._open.pop(key, 0)
        if state.opened:
            self._open[key] = len(state.opened)
        if state.opened and self._live and has_changed:
            self._viewer.touch(key)

    def _look(self) -> Iterator[Views]:
        """What is open is shown at once after a restore, even if nothing can be judged yet."""
        if self.watermark.wall <= 0:
            for visit, _ in self._load(list(islice(self._unviewed, _VISITED_AT_ONCE))):
                self._note_open(visit.key, visit.state, True)
        views: list[Incident] = []
        for visit, _ in self._load(self._viewer.due(self.watermark, self.senders.progress.wall)):
            views += self._viewer.look(self._judge, visit)
        if views:
            yield Views(views)

    def _load(self, keys: list[str]) -> Iterator[tuple[Visit, bytes]]:
        """Select each group in turn, and yield it with its state as it is stored."""
        dockets = strings(self._store.values("docket", pa.array(keys))) if keys else []
        wall = self.senders.progress.wall
        for key, stored in zip(keys, dockets, strict=True):
            self._store.select(key)
            state, now = GroupState.load(stored or None, wall), (self._is_current, wall)
            yield Visit(key, json.loads(key), self.watermark, state, self._store, *now, {}), stored


def _way(rule: Rule) -> object:
    return rule.incident and (rule.incident.level, bool(rule.until))
