"""Replaying files under several rulebooks at once: the job's stages, in threads of this process.

The input is read once. A rule that several rulebooks count alike is counted once, and one that
they also judge alike is judged once.
"""

import json
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.inputs import find_files, own_files
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import Batch, pack_level
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.reading.intake import Intake
from oncewatch.job.replay.runs import Runs
from oncewatch.job.runtime.scratch import scratch_folder
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import Meter
from oncewatch.job.workbench.backtest.steps import Followed, StepCounter
from oncewatch.job.workbench.backtest.tally import Tally
from oncewatch.operators.batches.envelopes import Envelope, Progress
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.rows import ALARM, Rows
from oncewatch.operators.causes.changes import changes_of
from oncewatch.operators.causes.pages import PageJudge
from oncewatch.operators.counting.episode_counter import EpisodeCounter
from oncewatch.operators.counting.frequencies import FrequencyUpdates
from oncewatch.operators.records import IncidentRecord, PageRecord, Rejects
from oncewatch.operators.stages.count import CountStage
from oncewatch.operators.stages.incidents import Incidents, ReplayIncidentStage
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.state import names
from oncewatch.operators.state.store import MemoryStore
from oncewatch.operators.time.policy import EventTime
from oncewatch.rules.causes import without_causes
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import KeyColumns, Rule
from oncewatch.rules.network.index import hashes
from oncewatch.rules.rulebook import Rulebook

_MAX_THREADS = 4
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


class Backtest:
    """Reads the input and counts it, as it is made. With `keeps`, it holds every occurrence."""

    def __init__(
        self, settings: Settings, plans: Sequence[Plan], progress: Meter, keeps: bool = False
    ) -> None:
        if settings.topics:
            raise UsageError("this command reads files; save the topic's messages to one first")
        counted: dict[object, Rule] = {}
        self.results = [Replayed(p, {r.name: _counted(r, counted) for r in p.rules}) for p in plans]
        self._book = replace(plans[0], rules=list(counted.values()))
        self.intake, self.tally, self._locator = Intake(), Tally(keeps), self._book.locator()
        paths = find_files(settings.paths, own_files(settings))
        decoder = Decoder(self._locator, remembers=True)
        self.reader = FileReader(paths, settings.reading, self._locator, decoder)
        threads = min(_MAX_THREADS, os.cpu_count() or 1)
        self._counters = [_Counter(self._book, settings.max_pending) for _ in range(threads)]
        self._judges = _Judges(self.results)
        with tempfile.TemporaryDirectory(dir=scratch_folder()) as folder:
            runs = Runs(Path(folder))
            for decoded in self.intake.read(self.reader, progress):
                runs.add(decoded.batch)
            self._count(runs, progress, settings.reading.has_ids)
        assert self.intake.last is not None
        self._judges.finish(self.intake.last)

    def followed(self, rule: Rule) -> list[Followed]:
        """Return how often each step of a counted rule was followed by the next."""
        parts = zip(*(counter.steps.of(rule) for counter in self._counters), strict=True)
        return [Followed.join(own) for own in parts]

    def _count(self, runs: Runs, progress: Meter, has_ids: bool) -> None:
        assert self.intake.last is not None
        ends, size = runs.close(), len(self._counters)
        with ThreadPoolExecutor(size) as pool:
            for number, (end, batch) in enumerate(zip(ends, runs.slices(ends), strict=True)):
                progress.update("Counting", number / len(ends))
                reached = Progress(event_watermark=end, time=self.intake.last)
                levels = [
                    (level, own) for level, _, own in batch.by_key_columns(self._locator.alarms)
                ]
                shares = [
                    pool.submit(counter.count, partial(_share, levels, n, size), reached)
                    for n, counter in enumerate(self._counters)
                ]
                self.intake.duplicates += batch.count_duplicates() if has_ids else 0
                for result in (result for share in shares for result in share.result()):
                    match result:
                        case FrequencyUpdates():
                            self.tally.add(result)
                        case Envelope(rows=Rows() as rows):
                            self._judges.add(rows)
                        case Rejects([first, *_]):
                            cause = f"at {first.record}, {first.detail}"
                            raise UsageError(f"the counts are incomplete: {cause}")
                self._judges.advance(reached)


def _counted(rule: Rule, known: dict[object, Rule]) -> Rule:
    """Return a rule that has the same occurrences in the same groups, and a state id of its own."""
    own = rule.incident
    key = rule.state_id, own and (rule.grouping, own.share, own.until)
    if key not in known:
        taken = sum(
            replace(other, generation=0).state_id == rule.state_id for other in known.values()
        )
        known[key] = replace(rule, generation=taken)
    return known[key]


def _share(levels: Sequence[tuple[KeyColumns, Batch]], number: int, size: int) -> Iterator[Rows]:
    """Yield the alarms of one thread's locations, in pieces."""
    for level, batch in levels:
        is_own = hashes(batch.keys(0)) % np.uint64(size) == number
        for piece in batch.by_location(_PIECE_EVENTS, is_own):
            yield pack_level(piece, level)


class _Counter:
    """One thread's count stage."""

    def __init__(self, book: Rulebook, max_pending: int) -> None:
        store, time, self.steps = MemoryStore(), EventTime(ALARM), StepCounter(book.rules)
        counter = EpisodeCounter(
            book, store, time, names.list_names(book.rules), max_pending, observe=self.steps.observe
        )
        self._stage = CountStage(Subtask(store, KeyGroups(1, 1)), time, counter)

    def count(self, rows: Callable[[], Iterator[Rows]], reached: Progress) -> list[object]:
        self.steps.begin_slice(reached.event_watermark)
        return list(self._stage.receive(Envelope(progress=reached, fetch=lambda *_: rows())))


class _Judges:
    """An incident stage for each rulebook, with those of its rules that no earlier one has."""

    def __init__(self, results: Sequence[Replayed]) -> None:
        self._results = results
        self._stages: list[
            tuple[ReplayIncidentStage, pa.Array, dict[str, list[IncidentRecord]]]
        ] = []
        self._records: dict[tuple[str, str], list[IncidentRecord]] = {}
        """By a counted rule's state id, and the version of a rule that is judged on it."""
        for result in results:
            rules, by_name = [], {}
            for rule in (own for own in result.plan.rules if own.incident):
                counted = result.counted[rule.name]
                if (counted.state_id, rule.version) not in self._records:
                    by_name[rule.name] = self._records[counted.state_id, rule.version] = []
                    rules.append(replace(without_causes(rule), generation=counted.generation))
            subtask = Subtask(MemoryStore(), KeyGroups(1, 1))
            stage = ReplayIncidentStage(subtask, replace(result.plan, rules=rules))
            wanted = pa.array([json.dumps(rule.state_id) for rule in rules], pa.string())
            self._stages.append((stage, wanted, by_name))

    def add(self, rows: Rows) -> None:
        numbers, rules = rows.numbered("name")
        for stage, wanted, _ in self._stages:
            marks = pc.is_in(rules, wanted).to_numpy(False)
            if marks.any():
                stage.time.admit(rows if marks.all() else rows.take(np.flatnonzero(marks[numbers])))

    def advance(self, reached: Progress) -> None:
        for stage, _, by_name in self._stages:
            for result in stage.receive(Envelope(progress=reached)):
                for record in result if isinstance(result, Incidents) else ():
                    by_name[record["rule"]].append(record)

    def finish(self, end_of_input: int) -> None:
        for result in self._results:
            for rule in (own for own in result.plan.rules if own.incident):
                result.incidents += self._records[result.counted[rule.name].state_id, rule.version]
            result.incidents.sort(key=lambda record: (record["time"], record["rule"]))
            result.pages = pages_of(result.incidents, result.plan, end_of_input)


def pages_of(records: Sequence[IncidentRecord], book: Rulebook, end: int) -> list[PageRecord]:
    if book.has_pages:
        judge = PageJudge(book)
        return [*judge.apply(changes_of(records, book)), *judge.advance(end)]
    return [
        {
            "id": r["id"],
            "rule": r["rule"],
            "group": r["group"],
            "status": "paged",
            "time": r["time"],
        }
        for r in records
        if r["status"] == "opened"
    ]
