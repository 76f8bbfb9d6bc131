"""Seeded rules that use every key, and crowded timelines for them."""

import random

import numpy as np

from oncewatch.job.reading.events.batches import join, pack
from oncewatch.operators.batches.envelopes import Envelope
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import iso
from oncewatch.operators.time.stamps import Clock, Stamps
from tests.support.rulemaking import any_rule
from tests.support.runs import Reading, write_csv, write_rules
from tests.support.stages import WALL, Stages

CELLS = {f"c{n}": (f"d{n % 2}", "acme" if n < 4 else "") for n in range(6)}
_SPANS = {
    "within": (0, 2, 5, 12),
    "absent": (0, 1, 3, 6),
    "over": (1, 3, 8),
    "for": (1, 2, 5),
    "keep_for": (1, 2, 5),
}


class Crowd:
    """Times are whole seconds from WALL, and the input ends at `end`."""

    def __init__(self, seed, folder, is_planned=False):
        self.pick = pick = random.Random(seed)
        self.rules = [any_rule(pick, f"r{n}", _SPANS) for n in range(4)]
        for rule in self.rules:
            if rule["incident"].get("more_than") == "40%" and seed % 3 == 0:
                rule["incident"]["of"] = {"vendor": "acme"}
        span = pick.choice([4, 10, 25])
        self.events = [self._event(cell, span) for cell in CELLS for _ in range(pick.randint(1, 9))]
        self.end = max(event["time"] for event in self.events) + pick.choice([0, 3, 30])
        rows = [
            (WALL + 1000 * e["time"], e["alarm"], e["severity"], e["peers"], e["cell"])
            for e in self.events
        ]
        rows.append((WALL + 1000 * self.end, "z", "cleared", "", "c0"))
        pick.shuffle(rows)
        inventory = [(cell, *columns) for cell, columns in CELLS.items()]
        self.windows = [self._window(span) for _ in range(pick.randint(1, 6) if is_planned else 0)]
        planned = [(iso(WALL + 1000 * a), iso(WALL + 1000 * b), *x) for a, b, *x in self.windows]
        table = write_csv(folder / "planned.csv", "start,end,cell,district,vendor,rule", planned)
        self.reading = Reading(
            write_rules(folder / "rules.yaml", *self.rules),
            write_csv(folder / "alarms.csv", "time,alarm,severity,peers,cell", rows),
            inventory=write_csv(folder / "cells.csv", "cell,district,vendor", inventory),
            maintenance=is_planned and table,
        )
        self._plan, self._batch = self.reading.plan, join([b.batch for b in self.reading.blocks])
        self._named = self._plan.locator().alarms

    def covers(self, rule, cell, second):
        own = cell, *CELLS[cell], rule
        return any(
            start <= second < end and all(x in ("", y) for x, y in zip(values, own, strict=True))
            for start, end, *values in self.windows
        )

    def replayed(self, slices=1):
        stages = self._stages(live=False)
        cuts = sorted({WALL + 1000 * self.pick.randint(1, self.end + 1) for _ in range(slices - 1)})
        for start, end in zip([0, *cuts], [*cuts, FOREVER], strict=True):
            self._send(stages, start, end)
            stages.advance(Progress(end - (end < FOREVER), time=WALL + 1000 * self.end))
        return stages

    def live(self):
        """Each alarm arrives as it is raised, and the job is now and then restored or revised."""
        runs = [self._stages()]
        for second in range(self.end + 4):
            stages = runs[-1]
            stages.wall = wall = WALL + 1000 * second
            self._send(stages, wall, wall + 1, wall)
            stages.advance(Progress(wall, FOREVER, wall, wall, current=True))
            if self.pick.random() < 0.15:
                stages.checkpoint()
                runs.append(self._stages(earlier=stages))
            elif second % 7 == 3:
                stages.revise(self._plan.rules, self._plan.inventory, self._plan.maintenance)
        return runs

    def _stages(self, **how):
        plan = self._plan
        return Stages(plan.rules, inventory=plan.inventory, maintenance=plan.maintenance, **how)

    def _window(self, span):
        pick = self.pick
        start, cell, district = (
            pick.randrange(-2, span + 5),
            pick.choice(list(CELLS)),
            f"d{pick.randrange(2)}",
        )
        place = pick.choice(
            [(cell, "", "")] * 4
            + [("", district, ""), (cell, district, ""), ("", district, "acme"), ("", "", "")]
        )
        return start, start + pick.choice([1, 2, 4, 9]), *place, pick.choice(["", "", "", "r0"])

    def _send(self, stages, start, end, wall=0):
        times = self._batch.events["time"]
        if size := len(rows := np.flatnonzero((start <= times) & (times < end))):
            stamps = Stamps(np.full(size, wall), np.full(size, wall), np.full(size, Clock.RIGHT))
            for packed in pack(self._batch.take(rows), self._named, stamps if wall else None):
                stages.send(Envelope(rows=packed))

    def _event(self, cell, span):
        pick = self.pick
        return {
            "time": pick.randrange(span),
            "alarm": pick.choice(["a", "a", "a", "B", "B", "ab", "x"]),
            "severity": pick.choice(["major", "major", "minor", "", "cleared"]),
            "peers": pick.choice(["1", "2", "3", "", "many"]),
            "cell": cell,
            "vendor": CELLS[cell][1],
        }
