"""The second stage: occurrences by group in, incident records out."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import islice
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.batches.envelopes import Envelope, Revision
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.causes.changes import rows_of_changes
from oncewatch.operators.causes.pages import IncidentChange
from oncewatch.operators.incidents.evidence import GroupEvent
from oncewatch.operators.incidents.grouped import GroupedOccurrences
from oncewatch.operators.incidents.judge import Group, GroupJudge
from oncewatch.operators.incidents.sieve import Sieve
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import IncidentRecord, IncidentView, for_alert, milliseconds
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state import names
from oncewatch.operators.state.group import GroupState
from oncewatch.operators.time.policy import TimePolicy
from oncewatch.operators.time.timers import TimerQueue, Watermark
from oncewatch.rules.network.keys import strings
from oncewatch.rules.rulebook import Rulebook

_GROUPS_IN_ONE = _RECORDS_AT_ONCE = 250


class Incidents(list[IncidentRecord]):
    """Records for the `incidents` stream."""


class Views(list[IncidentView]):
    """How incidents stand now. They begin with its opening, and end with its resolved record."""


IncidentOutput = Incidents | Views | Envelope


class IncidentStage(Stage[Incidents | Views]):
    """Hands each group's due occurrences and timers to a `GroupJudge`.

    It first drops the occurrences that are too sparse to open an incident, which needs them in
    event-time order. `LiveIncidentStage` does without that.
    """

    def __init__(self, subtask: Subtask, time: TimePolicy) -> None:
        super().__init__(subtask, time)
        self._timers = TimerQueue()
        self._judged_to = -FOREVER
        """No window holds an occurrence from this time on."""
        self.adopt(Rulebook())

    def adopt(self, book: Rulebook) -> None:
        """Judge by a rulebook, without regard to the state of any earlier one."""
        self._book, self._sieve = book, Sieve(book)
        self._judge = GroupJudge(book, self.time.timing)

    def revise(self, revision: Revision) -> Iterator[IncidentOutput]:
        """Take up the rulebook at a start. The stored groups are judged at the first watermark."""
        self.adopt(revision.rulebook())
        if rows := self.buffer.rows:
            judged = [json.dumps(rule.state_id) for rule in self._book.rules if rule.incident]
            is_judged = pc.is_in(rows.texts.take(rows.data["name"]), pa.array(judged, pa.string()))
            self.buffer.take(~is_judged.to_numpy(zero_copy_only=False))
        yield from super().revise(revision)
        stored_keys = self._store.keys(names.GROUP)
        while keys := list(islice(stored_keys, _GROUPS_IN_ONE)):
            for group, _ in self._load(keys):
                self._timers.add(group.key, Watermark(1 - FOREVER, FOREVER))
                self._judged_to = max(self._judged_to, max(group.state.reached.values()) + 1)
            yield from self._announce(keys)

    def _process(self, rows: Rows) -> Iterator[IncidentOutput]:
        next_from = FOREVER if self.time.is_last else self.time.watermark.time + 1
        kept = self._sieve.sift(GroupedOccurrences.of(rows), self._judged_to, next_from)
        return self._judge_groups(kept.by_group())

    def _on_watermark(self) -> Iterator[IncidentOutput]:
        self._judged_to = max(self._judged_to, self.time.watermark.time + 1)
        return self._fire(self._timers.due(self.time.watermark))

    @property
    def _rules_behind(self) -> Set[str]:
        """The state ids for which time must not run, since some of their occurrences still wait."""
        return frozenset()

    def _judge_groups(
        self, groups: Iterable[tuple[str, Mapping[str, list[GroupEvent]]]]
    ) -> Iterator[IncidentOutput]:
        """Load, judge and store groups, many in one call into Java and one element of output."""
        left = iter(groups)
        while events := dict(islice(left, _GROUPS_IN_ONE)):
            records, views, changed = Incidents(), Views(), dict[str, bytes]()
            passed_on = list[IncidentChange]()
            for group, stored in self._load(list(events)):
                has_pages = self._book.has_pages or bool(group.state.held)
                new = list(self._judge.judge(group, events[group.key], self._rules_behind))
                if has_pages:
                    group.state.held += (record["id"] for record in new if self._is_held(record))
                updated = group.state.dump()
                own_views = self._views(group, new, bool(events[group.key]) or updated != stored)
                if has_pages and new:
                    passed_on += self._changes(group, own_views or new)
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

    def _changes(self, group: Group, records: Sequence[Any]) -> Iterator[IncidentChange]:
        """Yield what the cause stage must know of a group's new records, and mark the held ones."""
        held = group.state.held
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
            yield IncidentChange(time, status, cast(IncidentView, content))

    def _announce(self, keys: list[str]) -> Iterator[Envelope]:
        """Report incidents that may have opened before any rule had causes, and so have paged."""
        changes = []
        for group, _ in self._load(keys if self._book.has_pages else []):
            for opened in group.state.opened.values():
                if opened["id"] not in group.state.held:
                    content = {"id": opened["id"], "rule": opened["rule"], "group": opened["group"]}
                    time = milliseconds(opened["time"])
                    changes.append(IncidentChange(time, "open", cast(IncidentView, content)))
        return iter([Envelope(self.sender, rows_of_changes(changes))] if changes else [])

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
        time, wall = self.time, self._wall if self.time.is_live else FOREVER
        for key, stored in zip(keys, values, strict=True):
            self._store.select(key)
            state = GroupState.load(stored, wall)
            yield Group(key, state, self._store, time.watermark, time.is_current, wall), stored
