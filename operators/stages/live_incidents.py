"""A live job's incident stage."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.incidents.backlog import GROUPS_AT_ONCE, Backlog
from oncewatch.operators.incidents.grouped import GroupedOccurrences
from oncewatch.operators.incidents.judge import Group
from oncewatch.operators.incidents.views import Viewer
from oncewatch.operators.records import IncidentRecord, IncidentView
from oncewatch.operators.stages.incidents import IncidentOutput, IncidentStage, Views
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.state import names
from oncewatch.operators.time.live import OccurrenceTime
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.model import Rule

_REVISED_AT_ONCE = 2000


class LiveIncidentStage(IncidentStage):
    """An incident stage that also takes up revisions as it runs, and makes views of incidents.

    It leaves most of a storm to `catch_up`, so that other rules and barriers get past it.
    """

    def __init__(self, subtask: Subtask, timing: Timing) -> None:
        super().__init__(subtask, OccurrenceTime(timing))
        self._viewer, self._backlog = Viewer(), Backlog()
        self._overdue: dict[str, None] = {}
        """The groups whose timers are due, when there are too many to fire at once."""
        self._unrevised: Iterator[str] = iter(())
        """The groups that have not been judged by the last revision yet."""
        self._unviewed: Iterator[str] = iter(())
        """The groups whose open incidents have not been shown since a restore."""
        self._is_revised = False
        """Whether every group has been judged by the last revision."""
        self._judged = Progress()
        """The latest progress at which no work was left undone."""
        self._was_current = False
        self._changed_rules: set[str] = set()
        self._open: dict[str, list[tuple[str, str]]] = {}
        self.open_incidents = Counter[tuple[str, str]]()
        """How many there are, by rule and severity."""
        self._has_seen_all = False
        """Whether every group has been loaded since the start."""
        self.has_shown_all = False
        """Whether all their open incidents have also had a view."""

    @property
    def is_busy(self) -> bool:
        return bool(self._backlog or self._overdue)

    @property
    def _rules_behind(self) -> Set[str]:
        return self._backlog.rules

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
        if self.time.is_current and not self._was_current:
            # Windows that were kept by the time of an old stream are moved to the present.
            self._was_current, self._is_revised = True, False
            self._unrevised = chain(list(self._open), self._store.keys(names.GROUP))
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

    def revise(self, revision: Revision) -> Iterator[IncidentOutput]:
        """Occurrences that the new rules would group or stop otherwise are judged by the old."""
        book, buffer = revision.rulebook(), self.buffer
        new_groupings = {rule.state_id: _grouping(rule) for rule in book.rules}
        ending = [
            json.dumps(state_id)
            for state_id, rule in self._judge.rules.items()
            if new_groupings.get(state_id) != _grouping(rule)
        ]
        if ending and (rows := buffer.rows):
            marks = pc.is_in(rows.texts.take(rows.data["name"]), pa.array(ending))
            if taken := buffer.take(marks.to_numpy(zero_copy_only=False)):
                yield from self._process(taken)
        while self._backlog:
            yield from self.catch_up()
        before, self._is_revised = self._judge.rules, False
        self.adopt(book)
        if rows := buffer.rows:
            buffer.take(self._judge.strays(rows))
        self._changed_rules = {r.state_id for r in book.rules if before.get(r.state_id) != r}
        self._unviewed = iter(()) if self.time.watermark.wall > 0 else self._store.keys(names.GROUP)
        kinds = ((rule.name, rule.incident.severity) for rule in book.rules if rule.incident)
        self.open_incidents.update(dict.fromkeys(kinds, 0))
        self._unrevised = chain(list(self._open), self._store.keys(names.GROUP))
        yield revision.sent_by(self.sender)

    def _views(
        self, group: Group, records: Sequence[IncidentRecord], has_changed: bool
    ) -> Sequence[IncidentView]:
        self._note_open(
            group, has_changed or not self._changed_rules.isdisjoint(group.state.opened)
        )
        return self._viewer.after(records, self._judge, group)

    def _mark_held(self, view: IncidentView) -> None:
        view["is_held"] = True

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
