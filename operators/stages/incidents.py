"""The second stage: occurrences by group in, incident records out."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import OCCURRENCE, Clock, Rows
from oncewatch.operators.causes.changes import rows_of_changes
from oncewatch.operators.causes.pages import IncidentChange
from oncewatch.operators.incidents.backlog import GROUPS_AT_ONCE, Backlog
from oncewatch.operators.incidents.evidence import GroupEvent
from oncewatch.operators.incidents.grouped import GroupedOccurrences
from oncewatch.operators.incidents.judge import Group, GroupJudge
from oncewatch.operators.incidents.sieve import Sieve
from oncewatch.operators.incidents.views import Viewer
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentRecord, IncidentView, for_alert, milliseconds
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import names
from oncewatch.operators.state.group import GroupState, Lag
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


IncidentOutput = Incidents | Views | Envelope


class IncidentStage(Stage[Incidents | Views]):
    """Hands each group's due occurrences and timers to a `GroupJudge`."""

    def __init__(self, subtask: Subtask, time: TimePolicy, book: Rulebook) -> None:
        super().__init__(subtask, time)
        self._judge, self._timers = GroupJudge(book, time.timing), TimerQueue()
        self._backlog, self._book = Backlog(), book

    def _judge_groups(
        self, groups: Iterable[tuple[str, Mapping[str, list[GroupEvent]]]]
    ) -> Iterator[IncidentOutput]:
        """Load, judge and store groups, many in one call into Java and one element of output."""
        left = iter(groups)
        while events := dict(islice(left, _GROUPS_IN_ONE)):
            records, views, changed = Incidents(), Views(), dict[str, bytes]()
            passed_on = list[tuple[IncidentChange, Lag]]()
            for group, stored in self._load(list(events)):
                lags = dict(group.state.lags) if self._book.has_pages or group.state.held else None
                new = list(self._judge.judge(group, events[group.key], self._backlog.rules))
                if lags is not None:
                    group.state.held += (own["id"] for own in new if self._is_held(own))
                updated = group.state.dump()
                own_views = self._views(group, new, bool(events[group.key]) or updated != stored)
                if lags is not None and new:
                    passed_on += self._changes(group, own_views or new, lags | group.state.lags)
                    updated = group.state.dump()
                if updated != stored:
                    changed[group.key] = updated
                self._timers.add(group.key, self._judge.next_timer(group))
                records += new
                views += own_views
            if changed:
                self._store.set_values(names.GROUP, pa.array(changed), pa.array(changed.values()))
            for start in range(0, len(records), _RECORDS_AT_ONCE):
                yield Incidents(records[start : start + _RECORDS_AT_ONCE])
                yield from [Views(views[start : start + _RECORDS_AT_ONCE])] if views else ()
            if passed_on:
                yield Envelope(self.sender, rows_of_changes(passed_on))

    def _is_held(self, record: IncidentRecord) -> bool:
        return record["status"] == "opened" and record["rule"] in self._judge.waiting_rules

    def _changes(
        self, group: Group, records: Sequence[Any], lags: Mapping[str, Lag]
    ) -> Iterator[tuple[IncidentChange, Lag]]:
        """Yield what the cause stage must know of a group's new records, and mark the held ones."""
        lag, held = min(lags.values(), default=Lag(0, Clock.RIGHT)), group.state.held
        for record in records:
            status, time = record["status"], milliseconds(record["time"])
            content = {name: record[name] for name in ("id", "rule", "group")}
            if record["id"] in held:
                if "labels" in record:
                    content = dict(for_alert(record))
                if status == "resolved":
                    held.remove(record["id"])
                status = "held" if status == "opened" else status
                self._mark_held(record)
            elif not self._book.has_pages:
                continue
            yield IncidentChange(time, status, cast(IncidentView, content)), lag

    def _mark_held(self, view: IncidentView) -> None:
        """Keep a view from Alertmanager, if the job makes any."""

    def _fire(self, keys: Iterable[str]) -> Iterator[IncidentOutput]:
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

    def _process(self, rows: Rows) -> Iterator[IncidentOutput]:
        span = self._judged_to, self.inputs.progress.watermark + 1
        return self._judge_groups(self._sieve.sift(GroupedOccurrences.of(rows), *span).by_group())

    def _on_watermark(self) -> Iterator[IncidentOutput]:
        self._judged_to = self.inputs.progress.watermark + 1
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
        self._is_revised, self._judged = False, Progress()
        """Whether there are none, and the last progress that no group's judging was behind."""
        self._changed_rules: set[str] = set()
        self._open: dict[str, list[tuple[str, str]]] = {}
        self.open_incidents = Counter[tuple[str, str]]()
        """How many there are, by rule and severity."""
        self._has_seen_all = self.has_shown_all = False
        """Whether every group has been loaded since the start, and its incidents viewed."""

    @property
    def is_busy(self) -> bool:
        return bool(self._backlog or self._overdue)

    def catch_up(self) -> Iterator[IncidentOutput]:
        """Judge some of the groups that a storm has left waiting."""
        if self._backlog:
            self.buffer.has_changed = True
            return self._judge_groups(self._backlog.take().by_group())
        keys = list(islice(self._overdue, GROUPS_AT_ONCE))
        for key in keys:
            del self._overdue[key]
        return self._fire(keys)

    def _process(self, rows: Rows) -> Iterator[IncidentOutput]:
        return self._judge_groups(self._backlog.add(GroupedOccurrences.of(rows)).by_group())

    def _on_watermark(self) -> Iterator[IncidentOutput]:
        watermark = self.time.watermark
        if watermark.wall > 0 and not self._backlog:
            keys = list(islice(self._unrevised, _REVISED_AT_ONCE))
            self._is_revised = len(keys) < _REVISED_AT_ONCE
            yield from self._fire(keys)
            yield from self._announce([key for key in keys if key in self._open])
        if len(due := self._timers.due(watermark)) > GROUPS_AT_ONCE:
            self._overdue |= dict.fromkeys(due)
        else:
            yield from self._fire(due)
        if watermark.wall <= 0:
            # What is open is shown at once after a restore, even if nothing can be judged yet.
            for group, _ in self._load(keys := list(islice(self._unviewed, _REVISED_AT_ONCE))):
                self._note_open(group, True)
            self._has_seen_all |= bool(self._judge.rules) and len(keys) < _REVISED_AT_ONCE
        self._has_seen_all |= bool(self._judge.rules) and self._is_revised
        stale = self._load(self._viewer.due(watermark, self.inputs.progress.wall))
        views = Views(view for group, _ in stale for view in self._viewer.look(self._judge, group))
        yield from filter(None, [views])
        self.has_shown_all |= self._has_seen_all and not self._viewer.is_behind

    def _revise(self, revision: Revision) -> Iterator[IncidentOutput]:
        """Occurrences that the new rules would group or stop otherwise are judged by the old."""
        book, buffer = revision.rulebook(), self.buffer
        judge = GroupJudge(book, self.time.timing)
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
        before, self._judge, self._book, self._is_revised = self._judge.rules, judge, book, False
        self._changed_rules = {n for n, rule in judge.rules.items() if before.get(n) != rule}
        self._unviewed = iter(()) if self.time.watermark.wall > 0 else self._store.keys(names.GROUP)
        kinds = ((rule.name, rule.incident.severity) for rule in book.rules if rule.incident)
        self.open_incidents.update(dict.fromkeys(kinds, 0))
        self._unrevised = chain(list(self._open), self._store.keys(names.GROUP))
        yield from super()._revise(revision)

    def _views(
        self, group: Group, records: Sequence[IncidentRecord], has_changed: bool
    ) -> Sequence[IncidentView]:
        self._note_open(
            group, has_changed or not self._changed_rules.isdisjoint(group.state.opened)
        )
        return self._viewer.after(records, self._judge, group)

    def _mark_held(self, view: IncidentView) -> None:
        view["is_held"] = True

    def _announce(self, keys: list[str]) -> Iterator[Envelope]:
        """Report incidents that may have opened before any rule had causes, and so have paged."""
        changes = []
        for group, _ in self._load(keys if self._book.has_pages else []):
            for state_id, opened in group.state.opened.items():
                own = {"id": opened["id"], "rule": opened["rule"], "group": opened["group"]}
                change = IncidentChange(
                    milliseconds(opened["time"]), "open", cast(IncidentView, own)
                )
                changes += [(change, group.state.lags[state_id])] * (
                    own["id"] not in group.state.held
                )
        return iter([Envelope(self.sender, rows_of_changes(changes))] if changes else [])

    def _passed_on(self, progress: Progress) -> Progress:
        self._judged = progress if self._is_revised and not self.is_busy else self._judged
        return self._judged

    def _note_open(self, group: Group, has_changed: bool) -> None:
        kinds = [(opened["rule"], opened["severity"]) for opened in group.state.opened.values()]
        for kind in self._open.pop(group.key, ()):
            self.open_incidents[kind] -= 1
        for kind in kinds:
            self.open_incidents[kind] += 1
        if kinds:
            self._open[group.key] = kinds
        if kinds and has_changed:
            self._viewer.touch(group.key)

    def _unprocessed(self) -> Rows:
        return Rows.join([*self._backlog.parts, self.buffer.rows])


def _grouping(rule: Rule) -> object:
    return rule.incident and (rule.incident.key_columns, bool(rule.until))
