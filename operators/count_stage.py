"""The first keyed stage: alarms by location in, occurrences out."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from oncewatch.operators import codec
from oncewatch.operators.events import digest
from oncewatch.operators.found import Found
from oncewatch.operators.frequencies import Updates
from oncewatch.operators.grouping import Grouper
from oncewatch.operators.level import LevelVisits, overflow
from oncewatch.operators.location import by_level
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.rows import ALARM, Rows
from oncewatch.operators.shipments import Shipment
from oncewatch.operators.stage import Stage, Subtask
from oncewatch.operators.timing.lanes import Location
from oncewatch.operators.timing.limits import Timing
from oncewatch.operators.timing.steering import Steering
from oncewatch.rules.inventory import Inventory
from oncewatch.rules.model import Rule

_STEPS_AT_ONCE = 1 << 16
_SWEEP_EVERY_MS = 6 * 3_600_000
_SWEPT_AT_ONCE = 100


class CountStage(Stage):
    """Orders each location's alarms and counts every rule of its level.

    It yields shipments, updates and lists of rejects. A replay has no `timing`, and sends all
    alarms up to a time before or with the progress that says so.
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
        self._live = self._has_state = timing is not None
        self._max_pending = max_pending
        self._rules = {digest(rule.state_id): rule for rule in rules}
        self._state_ids = {number: rule.state_id for number, rule in self._rules.items()}
        steering = Steering(spans.tolerance_ms, reach_ms)
        shared = max_pending, self._store, self._state_ids, steering, self._live
        self._levels = {
            level: LevelVisits(some, *shared) for level, some in by_level(rules).items()
        }
        self._former_level = LevelVisits([], *shared)
        self._grouper = Grouper(rules, inventory)
        self._unswept: Iterator[str] = iter(())
        self._sweep_at: int | None = None

    def restore(self, wall: int) -> None:
        """Each key group lists the rules that it has had, since ledgers hold only their digests."""
        super().restore(wall)
        current = [rule.state_id for rule in self._rules.values()]
        for _ in self._key_groups():
            stored = self._store.value("rules")
            state_ids = sorted({*current, *(codec.load_json(stored) if stored else ())})
            self._store.set_value("rules", codec.dump_json(state_ids, 3))
            self._state_ids.update((digest(state_id), state_id) for state_id in state_ids)

    def _work(self, shipment: Shipment) -> Iterator[Any]:
        progress = self.senders.progress
        if self._live:
            if shipment.rows and (crowded := self.waiting.take_crowded(self._max_pending)):
                what = "events waited for their turn, and were counted early"
                keys = crowded.numbered("key")[1].to_pylist()
                yield [overflow(key, self._max_pending, what) for key in keys]
                yield from self._pass_on(crowded)
            yield from self._release()
            self._sweep(self._through)
            progress = progress._replace(through=self._through, floor=self._floor)
        elif shipment.progress:
            yield from self._pass_on(self.waiting.take_until(FOREVER))
            if shipment.fetch:
                for rows in shipment.fetch(self._subtask.groups, self._subtask.number):
                    yield from self._pass_on(rows)
            self._has_state = True
        if shipment.progress:
            yield Shipment(self.sender, progress=progress)

    def _process(self, rows: Rows) -> Iterator[Any]:
        # After the end of the input nothing reads the state again, so it is not written.
        writes = self._live or self.senders.progress.floor < FOREVER
        for level, own in rows.by_level():
            counter = self._levels.get(level, self._former_level)
            found, steps = list[Found](), 0
            for result in counter.count(own, self._has_state, writes):
                if isinstance(result, Found):
                    found.append(result)
                    steps += result.times.size
                elif result:
                    yield result
                if steps >= _STEPS_AT_ONCE:
                    yield from self._report(found, own)
                    found, steps = [], 0
            yield from self._report(found, own)

    def _report(self, parts: list[Found], alarms: Rows) -> Iterator[Updates | Shipment]:
        for length in sorted({part.times.shape[1] for part in parts}):
            found = Found.join([part for part in parts if part.times.shape[1] == length])
            digests, numbers = np.unique(found.rules, return_inverse=True)
            rules = [self._rules[number] for number in digests.tolist()]
            yield Updates.of(found, rules, numbers, alarms.texts.take(found.lasts["key"]))
            for rows in self._grouper.occurrences(Rows(found.lasts, alarms.texts), rules, numbers):
                yield Shipment(self.sender, rows)

    def _sweep(self, wall: int) -> None:
        """Look at a few locations each time, for those that have long been silent."""
        if wall < 0:
            return
        self._sweep_at = self._sweep_at or wall + _SWEEP_EVERY_MS // 6
        if wall >= self._sweep_at:
            self._unswept, self._sweep_at = self._store.keys("ledger"), wall + _SWEEP_EVERY_MS
        for key in islice(self._unswept, _SWEPT_AT_ONCE):
            self._store.select(key)
            location = Location.load(self._store, self._state_ids, wall)
            if location.sweep(wall) or location.is_of_old_format:
                location.save()
