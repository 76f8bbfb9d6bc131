"""A replay in this process, under one rulebook or several. `backtest`, `test` and `explain` use it.

The alarms are counted once. A rule that several rulebooks count alike is counted once, and one that
they also judge alike is judged once.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import Batch, pack_level
from oncewatch.operators.batches.envelopes import Envelope
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import ALARM, OCCURRENCE, Rows
from oncewatch.operators.causes.changes import changes_of
from oncewatch.operators.causes.pages import PageJudge
from oncewatch.operators.counting.episode_counter import Observer
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.limits import FOREVER, MAX_PENDING
from oncewatch.operators.records import IncidentRecord, PageRecord, Rejects
from oncewatch.operators.stages.count import CountStage
from oncewatch.operators.stages.driver import Driver
from oncewatch.operators.stages.incidents import Incidents, IncidentStage
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.state.store import MemoryStore
from oncewatch.operators.time.policy import EventTime
from oncewatch.rules.causes import without_causes
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import KeyColumns, Rule
from oncewatch.rules.network.index import hashes
from oncewatch.rules.rulebook import Rulebook

_PIECE_EVENTS = 1 << 17


@dataclass
class Replayed:
    """What one rulebook gives. Its incident records are in the order of time."""

    plan: Plan
    counted: dict[str, Rule]
    """By a rule's name, the rule under whose state id its occurrences were counted."""
    incidents: list[IncidentRecord] = field(default_factory=list)
    pages: list[PageRecord] = field(default_factory=list)
    """The `pages` stream. Where no rule waits, each incident has paged as it opened."""


class Replay:
    """The job's stages for some rulebooks. Call `count` with each slice of time in turn.

    `results` are complete after the last slice, whose watermark is `FOREVER`.
    """

    def __init__(self, plans: Sequence[Plan]) -> None:
        shared = _SharedRules()
        self.results = [Replayed(p, {r.name: shared.counted(r) for r in p.rules}) for p in plans]
        self.book = replace(plans[0], rules=list(shared.rules.values()))
        """All that is counted."""
        self.locator = self.book.locator()
        self._records: dict[tuple[str, str], list[IncidentRecord]] = {}
        """By a counted rule's state id, and the version of a rule that is judged on it."""
        self._judges = [self._judge_for(result) for result in self.results]

    def start(
        self,
        end_of_input: int,
        max_pending: int = MAX_PENDING,
        observers: Sequence[Observer | None] = (None,),
        map_subtasks: Callable[..., Iterable[Any]] = map,
    ) -> None:
        """Make a subtask of the count stage for each observer."""
        self._end_of_input, groups = end_of_input, KeyGroups(len(observers), len(observers))
        self._counters = [
            CountStage(Subtask(MemoryStore(), groups, n), EventTime(ALARM), max_pending, observe)
            for n, observe in enumerate(observers)
        ]
        for counter in self._counters:
            counter.adopt(self.book)
        self._counting = Driver([self._counters], map_subtasks)

    def count(self, batch: Batch, watermark: int) -> Iterator[FrequencyUpdates | Stops]:
        """Count and judge a slice, which has all events after the last one up to `watermark`."""
        levels = [(level, part) for level, _, part in batch.by_key_columns(self.locator.alarms)]
        progress, fetch = Progress(time=self._end_of_input), partial(_share, levels)
        list(self._counting.send(Envelope(progress=progress, watermark=watermark, fetch=fetch)))
        for result in self._counting.advance():
            match result:
                case Envelope():
                    for judge in self._judges:
                        judge.send(result)
                case Rejects([first, *_]):
                    cause = f"at {first.record}, {first.detail}"
                    raise UsageError(f"the counts are incomplete: {cause}")
                case FrequencyUpdates() | Stops():
                    yield result
        for judge in self._judges:
            judge.advance()
        if watermark == FOREVER:
            self._finish()

    @property
    def pending(self) -> dict[str, int]:
        """How many of each rule's occurrences still wait for their deadline at the end."""
        totals = Counter[str]()
        for counter in self._counters:
            totals.update(counter.unreached)
        return dict(totals)

    def _judge_for(self, result: Replayed) -> "_Judge":
        """Return a judge of those of a rulebook's rules that no earlier rulebook has."""
        rules, records = [], {}
        for rule in (rule for rule in result.plan.rules if rule.incident):
            counted = result.counted[rule.name]
            if (counted.state_id, rule.version) not in self._records:
                records[rule.name] = self._records[counted.state_id, rule.version] = []
                rules.append(replace(without_causes(rule), generation=counted.generation))
        return _Judge(replace(result.plan, rules=rules), records)

    def _finish(self) -> None:
        for result in self.results:
            for rule in (rule for rule in result.plan.rules if rule.incident):
                result.incidents += self._records[result.counted[rule.name].state_id, rule.version]
            result.incidents.sort(key=lambda record: (record["time"], record["rule"]))
            result.pages = _pages_of(result.incidents, result.plan, self._end_of_input)


class _SharedRules:
    """The different ways in which some rules are counted, each under a state id of its own."""

    def __init__(self) -> None:
        self.rules: dict[object, Rule] = {}
        self._generations = Counter[str]()

    def counted(self, rule: Rule) -> Rule:
        """Return a rule that has the same occurrences as this one, in the same groups."""
        incident = rule.incident
        key = rule.state_id, incident and (rule.grouping, incident.share, incident.until)
        if key not in self.rules:
            self.rules[key] = replace(rule, generation=self._generations[rule.state_id])
            self._generations[rule.state_id] += 1
        return self.rules[key]


class _Judge:
    """An incident stage that sees only its own rules' occurrences, and adds to their `records`."""

    def __init__(self, book: Rulebook, records: dict[str, list[IncidentRecord]]) -> None:
        stage = IncidentStage(Subtask(MemoryStore(), KeyGroups(1, 1)), EventTime(OCCURRENCE))
        stage.adopt(book)
        self._driver = Driver([[stage]])
        self._names = pa.array([json.dumps(rule.state_id) for rule in book.rules], pa.string())
        self._records = records

    def send(self, envelope: Envelope) -> None:
        if rows := envelope.rows:
            rule_of_row, names = rows.numbered("name")
            is_wanted = pc.is_in(names, self._names).to_numpy(False)
            if not is_wanted.all():
                envelope = replace(envelope, rows=rows.take(np.flatnonzero(is_wanted[rule_of_row])))
        list(self._driver.send(envelope))

    def advance(self) -> None:
        for result in self._driver.advance():
            for record in result if isinstance(result, Incidents) else ():
                self._records[record["rule"]].append(record)


def _share(
    levels: Sequence[tuple[KeyColumns, Batch]], groups: KeyGroups, subtask: int
) -> Iterator[Rows]:
    """Yield the alarms of one subtask's locations, in pieces."""
    for level, batch in levels:
        is_own = hashes(batch.keys(0)) % np.uint64(groups.subtasks) == subtask
        for piece in batch.by_location(_PIECE_EVENTS, is_own):
            yield pack_level(piece, level)


def _pages_of(records: Sequence[IncidentRecord], book: Rulebook, end: int) -> list[PageRecord]:
    if book.has_pages:
        judge = PageJudge(book)
        return [*judge.apply(changes_of(records, book)), *judge.advance(end)]
    return [
        PageRecord(id=r["id"], rule=r["rule"], group=r["group"], status="paged", time=r["time"])
        for r in records
        if r["status"] == "opened"
    ]
