"""The second stage: occurrences by group in, incident records out."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.rows import OCCURRENCE, Rows
from oncewatch.operators.incidents.backlog import GROUPS_AT_ONCE, Backlog
from oncewatch.operators.incidents.evidence import GroupEvent
from oncewatch.operators.incidents.grouped import GroupedOccurrences
from oncewatch.operators.incidents.judge import Group, GroupJudge
from oncewatch.operators.incidents.sieve import Sieve
from oncewatch.operators.incidents.views import Viewer
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentRecord, IncidentView
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import names
from oncewatch.operators.state.group import GroupState
from oncewatch.operators.time.live import OccurrenceTime
from oncewatch.operators.time.policy import EventTime, TimePolicy
from oncewatch.operators.time.timers import TimerQueue
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import strings
from oncewatch.rules.rulebook import Rulebook

_REVISED_AT_ONCE = 2000
_GROUPS_IN_ONE = _RECORDS_AT_ONCE = 250


class Incidents(list[IncidentRecord]):
    """Records for the `incidents` stream."""


class Views(list[IncidentView]):
    """How incidents stand now. They begin with its opening, and end with its resolved record."""


class IncidentStage(Stage[Incidents | Views]):
    """Hands each group's due occurrences and timers to a `GroupJudge`."""

    def __init__(self, subtask: Subtask, time: TimePolicy, book: Rulebook) -> None:
        super().__init__(subtask, time)
        self._judge, self._timers = GroupJudge(book, time.timing), TimerQueue()
        self._backlog = Backlog()

    def _judge_groups(
        self, groups: Iterable[tuple[str, Mapping[str, list[GroupEvent]]]]
    ) -> Iterator[Incidents | Views]:
        """Load, judge and store groups, many in one call into Java and one element of output."""
        left = iter(groups)
        while events := dict(islice(left, _GROUPS_IN_ONE)):
            records, views, changed = Incidents(), Views(), dict[str, bytes]()
            for group, stored in self._load(list(events)):
                new = list(self._judge.judge(group, events[group.key], self._backlog.rules))
                if (updated := group.state.dump()) != stored:
                    changed[group.key] = updated
                self._timers.add(group.key, self._judge.next_timer(group))
                records += new
                views += self._views(group, new, bool(events[group.key]) or updated != stored)
            if changed:
                self._store.set_values(names.GROUP, pa.array(changed), pa.array(changed.values()))
            for start in range(0, len(records), _RECORDS_AT_ONCE):
                yield Incidents(records[start : start + _RECORDS_AT_ONCE])
                yield from [Views(views[start : start + _RECORDS_AT_ONCE])] if views else ()

    def _fire(self, keys: Iterable[str]) -> Iterator[Incidents | Views]:
        return self._judge_groups((key, {}) for key in keys)

    def _views(
        self, group: Group, records: Sequence[IncidentRecord], has_changed: bool
    ) -> Sequence[IncidentView]:
        """Return a view for each of a group's new records, if the job shows any."""
        return ()

    def _load(self, keys: list[str]) -> Iterator[tuple[Group, bytes]]:
        """Select each group in turn, and yield it with its state as it is stored."""
        values = strings(self._store.values(names.GROUP, pa.array(keys))) if keys else []
        time, wall = self.time, self.inputs.progress.wall
        for key, stored in zip(keys, values, strict=True):
            self._store.select(key)
            state = GroupState.load(stored, wall)
            yield Group(key, state, self._store, time.watermark, time.is_current, wall), stored


class ReplayIncidentStage(IncidentStage):
    """A replay's incident stage, which first drops the occurrences that can open no incident."""

    def __init__(self, subtask: Subtask, book: Rulebook) -> None:
        super().__init__(subtask, EventTime(OCCURRENCE), book)
        self._sieve, self._judged_to = Sieve(book), -FOREVER

    def _process(self, rows: Rows) -> Iterator[Incidents | Views]:
        span = self._judged_to, self.inputs.progress.event_watermark
        return self._judge_groups(self._sieve.sift(GroupedOccurrences.of(rows), *span).by_group())

    def _on_watermark(self) -> Iterator[Incidents | Views]:
        self._judged_to = self.inputs.progress.event_watermark
        return self._fire(self._timers.due(self.time.watermark))


class LiveIncidentStage(IncidentStage):
    """A live job's incident stage, which also takes up revisions and makes views.

    It leaves most of a storm to `catch_up`, so that other rules and barriers get past it.
    """

    def __init__(self, subtask: Subtask, timing: Timing) -> None:
        super().__init__(subtask, OccurrenceTime(timing), Rulebook())
        self._viewer, self._overdue = Viewer(), dict[str, None]()
        self._unrevised: Iterator[str] = iter(())
        """The groups that have not been judged by the last revision yet."""
        self._unviewed: Iterator[str] = iter(())
        self._changed_rules: set[str] = set()
        self._open: dict[str, int] = {}
        self.open_incidents = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._backlog or self._overdue)

    def catch_up(self) -> Iterator[Incidents | Views]:
        """Judge some of the groups that a storm has left waiting."""
        if self._backlog:
            self.buffer.has_changed = True
            return self._judge_groups(self._backlog.take().by_group())
        keys = list(islice(self._overdue, GROUPS_AT_ONCE))
        for key in keys:
            del self._overdue[key]
        return self._fire(keys)

    def _process(self, rows: Rows) -> Iterator[Incidents | Views]:
        return self._judge_groups(self._backlog.add(GroupedOccurrences.of(rows)).by_group())

    def _on_watermark(self) -> Iterator[Incidents | Views]:
        watermark = self.time.watermark
        if watermark.wall > 0 and not self._backlog:
            yield from self._fire(islice(self._unrevised, _REVISED_AT_ONCE))
        if len(due := self._timers.due(watermark)) > GROUPS_AT_ONCE:
            self._overdue |= dict.fromkeys(due)
        else:
            yield from self._fire(due)
        if watermark.wall <= 0:
            # What is open is shown at once after a restore, even if nothing can be judged yet.
            for group, _ in self._load(list(islice(self._unviewed, _REVISED_AT_ONCE))):
                self._note_open(group, True)
        stale = self._load(self._viewer.due(watermark, self.inputs.progress.wall))
        views = Views(view for group, _ in stale for view in self._viewer.look(self._judge, group))
        yield from filter(None, [views])

    def _revise(self, revision: Revision) -> Iterator[Incidents | Views | Envelope]:
        """Occurrences that the new rules would group or stop otherwise are judged by the old."""
        judge, buffer = GroupJudge(revision.rulebook(), self.time.timing), self.buffer
        old, new = ({n: _grouping(r) for n, r in x.rules.items()} for x in (self._judge, judge))
        ending = [json.dumps(name) for name in old if new.get(name) != old[name]]
        if ending and (rows := buffer.rows):
            marks = pc.is_in(rows.texts.take(rows.data["name"]), pa.array(ending))
            if taken := buffer.take(marks.to_numpy(zero_copy_only=False)):
                yield from self._process(taken)
        while self._backlog:
            yield from self.catch_up()
        if rows := buffer.rows:
            buffer.take(judge.strays(rows))
        before, self._judge = self._judge.rules, judge
        self._changed_rules = {n for n, rule in judge.rules.items() if before.get(n) != rule}
        self._unviewed = iter(()) if self.time.watermark.wall > 0 else self._store.keys(names.GROUP)
        self._unrevised = chain(list(self._open), self._store.keys(names.GROUP))
        yield from super()._revise(revision)

    def _views(
        self, group: Group, records: Sequence[IncidentRecord], has_changed: bool
    ) -> Sequence[IncidentView]:
        self._note_open(
            group, has_changed or not self._changed_rules.isdisjoint(group.state.opened)
        )
        return self._viewer.after(records, self._judge, group)

    def _note_open(self, group: Group, has_changed: bool) -> None:
        size = len(group.state.opened)
        self.open_incidents += size - self._open.pop(group.key, 0)
        if size:
            self._open[group.key] = size
        if size and has_changed:
            self._viewer.touch(group.key)

    def _unprocessed(self) -> Rows:
        return Rows.join([*self._backlog.parts, self.buffer.rows])


def _grouping(rule: Rule) -> object:
    return rule.incident and (rule.incident.key_columns, bool(rule.until))
