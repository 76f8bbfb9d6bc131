"""The first keyed stage: alarms by location in, occurrences out."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.events import concatenate, digest, in_order, location_key
from oncewatch.operators.grouping import Grouper
from oncewatch.operators.location import Counted, LevelCounter, MemoryOccMaps, by_level
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import Reject, frequency_lines, iso, to_json
from oncewatch.operators.rows import ALARM, OCCURRENCE, Label, Rows, moments
from oncewatch.operators.shipments import Shipment
from oncewatch.operators.stage import Stage, Subtask
from oncewatch.operators.timing.lanes import Location
from oncewatch.operators.timing.limits import Timing
from oncewatch.operators.timing.steering import Run, Steering
from oncewatch.rules.inventory import Inventory
from oncewatch.rules.model import Level, Rule

_LINES_AT_ONCE = 2000
_OCCURRENCES_AT_ONCE = 1 << 17
_SWEEP_EVERY_MS = 6 * 3_600_000
_SWEPT_AT_ONCE = 100


@dataclass
class Updates:
    """Frequency updates as lines, and how many there are of each rule."""

    lines: list[str] = field(default_factory=list)
    by_rule: Counter[str] = field(default_factory=Counter)


class _Found:
    """Gathers occurrences for the incident stage, each as its last alarm."""

    def __init__(self) -> None:
        self._alarms: list[NDArray[Any]] = []
        self._labels: list[Label] = []
        self.size = 0

    def add(self, label: Label, last_alarms: NDArray[Any]) -> None:
        self._alarms.append(last_alarms)
        self._labels.append(label)
        self.size += len(last_alarms)

    def rows(self) -> Rows:
        alarms, sizes = concatenate(self._alarms), list(map(len, self._alarms))
        labels = [label.digest() for label in self._labels]
        data = np.empty(len(alarms), OCCURRENCE)
        data["time"] = moments(alarms["time"], alarms["skew"], alarms["clock"])
        data["end"] = alarms["time"]
        for name in ("arrival", "skew", "clock"):
            data[name] = alarms[name]
        data["key"] = np.repeat([digest(label.key) for label in self._labels], sizes)
        data["label"] = np.repeat(labels, sizes)
        return Rows(data, dict(zip(labels, self._labels, strict=True)))


class CountStage(Stage):
    """Orders each location's alarms and counts every rule of its level.

    It yields shipments, updates and lists of rejects. A replay has no `timing`.
    """

    DTYPE = ALARM

    def __init__(
        self,
        subtask: Subtask,
        rules: Sequence[Rule],
        inventory: Inventory | None,
        max_pending: int,
        timing: Timing | None,
    ) -> None:
        spans = timing or Timing(0)
        reach_ms = max((rule.episode.within_ms or FOREVER for rule in rules), default=0)
        super().__init__(subtask, spans.delay_ms, max_pending, reach_ms + spans.tolerance_ms)
        self._live = timing is not None
        self._max_pending = max_pending
        self._steering = Steering(spans.tolerance_ms, reach_ms)
        self._grouper = Grouper(inventory)
        self._counters: dict[Level, LevelCounter] = {
            level: LevelCounter(some, max_pending) for level, some in by_level(rules).items()
        }
        self._no_rules = LevelCounter([])
        self._final = False
        self._updates, self._found = Updates(), _Found()
        self._rejects: list[Reject] = []
        self._unswept: Iterator[str] = iter(())
        self._sweep_at: int | None = None

    def _work(self, shipment: Shipment) -> Iterator[Any]:
        progress = self.senders.progress
        if self._live:
            if shipment.rows and (crowded := self.waiting.take_crowded(self._max_pending)):
                what = "events waited for their turn, and were counted early"
                self._rejects += [self._overflow(key, what) for key, _ in crowded.by_key()]
                yield from self._pass_on(crowded)
            yield from self._release()
            self._sweep(self._through)
            progress = progress._replace(through=self._through, floor=self._floor)
        elif shipment.complete:
            self._final = shipment.final
            yield from self._pass_on(self.waiting.take_until(FOREVER))
        if shipment.progress:
            yield Shipment(self.sender, progress=progress)

    def _process(self, rows: Rows) -> Iterator[Any]:
        for key, alarms in rows.by_key():
            yield from self._count_at(key, in_order(alarms), rows.labels)
        yield from self._flush(everything=True)

    def _count_at(self, key: str, alarms: NDArray[Any], labels: dict[int, Label]) -> Iterator[Any]:
        place = json.loads(key)
        counter = self._counters.get(tuple(place), self._no_rules)
        self._store.select(key)
        location = Location.load(self._store, int(alarms["arrival"][0]))
        for run in self._steering.runs(location, alarms):
            if run.lane is None or run.stepped_back:
                self._rejects += _late(run, place, location, counter, labels)
            if run.lane is None:
                continue
            occmaps = location.occmaps(run.lane)
            # After the end of the input nothing reads the state again, so it is not written.
            occmaps = MemoryOccMaps(occmaps) if self._final else occmaps
            for results in counter.count(run.rows, run.lane, occmaps):
                self._updates.lines += frequency_lines(results, place)
                for counted in results:
                    location.spend(run.lane, counted)
                    self._note(counted, key, place, Rows(run.rows, labels))
                yield from self._flush(everything=False)
            counter.expire(run.lane, occmaps)
        if not self._final:
            location.save()

    def _note(self, counted: Counted, key: str, place: dict[str, str], alarms: Rows) -> None:
        rule = counted.rule
        self._updates.by_rule[rule.name] += len(counted.found)
        if counted.overflowed:
            what = f"partial matches of rule {rule.name!r} waited, and were dropped"
            self._rejects.append(self._overflow(key, what))
        for group, ends in self._grouper.ends_by_group(counted, place, alarms):
            last_alarms = alarms.data.take(alarms.data["time"].searchsorted(ends))
            self._found.add(Label(location_key(dict(group)), key, rule.state_id), last_alarms)

    def _flush(self, everything: bool) -> Iterator[Any]:
        if len(self._updates.lines) > (0 if everything else _LINES_AT_ONCE):
            yield self._updates
            self._updates = Updates()
        if self._found.size > (0 if everything else _OCCURRENCES_AT_ONCE):
            yield Shipment(self.sender, self._found.rows())
            self._found = _Found()
        if self._rejects:
            yield self._rejects
            self._rejects = []

    def _sweep(self, wall: int) -> None:
        """Look at a few locations each time, for those that have long been silent."""
        if wall < 0:
            return
        self._sweep_at = self._sweep_at or wall + _SWEEP_EVERY_MS // 6
        if wall >= self._sweep_at:
            self._unswept, self._sweep_at = self._store.keys("ledger"), wall + _SWEEP_EVERY_MS
        for key in islice(self._unswept, _SWEPT_AT_ONCE):
            self._store.select(key)
            location = Location.load(self._store, wall)
            if location.sweep(wall) or location.is_of_format_1:
                location.save()

    def _overflow(self, key: str, what: str) -> Reject:
        detail = f"more than {self._max_pending:,} {what}; see 'max_pending'"
        return Reject("overflow", detail, "", to_json(json.loads(key)))


def _late(
    run: Run,
    place: dict[str, str],
    location: Location,
    counter: LevelCounter,
    labels: dict[int, Label],
) -> Iterator[Reject]:
    detail = f"{to_json(place)} was already counted up to {iso(location.head.done)}"
    if run.stepped_back:
        detail += "; in case a clock stepped back, alarms from here on are counted apart"
    listed = run.rows[:1] if run.stepped_back else run.rows
    for time, alarm, position, label in listed[["time", "alarm", "position", "label"]].tolist():
        if alarm in counter.alarm_names:
            record = {"time": iso(time), "alarm": counter.alarm_names[alarm]} | place
            yield Reject("late", detail, labels[label].origin.at(position), to_json(record))
