"""Both keyed stages, driven by hand."""

import json
from decimal import Decimal

import numpy as np
import pyarrow as pa

from oncewatch.job.live.time import sources
from oncewatch.operators.batches.envelopes import Envelope, ProgressSender, Revision, Sender
from oncewatch.operators.batches.events import Origin, digest
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.progress import Front, Progress, furthest
from oncewatch.operators.batches.rows import ALARM, OCCURRENCE, Rows, Source
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.records import Rejects, milliseconds
from oncewatch.operators.stages.count import CountStage
from oncewatch.operators.stages.driver import Driver
from oncewatch.operators.stages.incidents import Incidents, IncidentStage, Views
from oncewatch.operators.stages.live_incidents import LiveIncidentStage
from oncewatch.operators.stages.stage import Subtask
from oncewatch.operators.time.clocks import moments
from oncewatch.operators.time.live import AlarmTime
from oncewatch.operators.time.policy import EventTime
from oncewatch.operators.time.stamps import Clock, Stamps
from oncewatch.operators.time.timing import PORTIONS_APART_MS, Timing
from oncewatch.rules.model import Rule, Threshold
from oncewatch.rules.rulebook import Rulebook
from tests.support.harness import CountingStore

WALL, HOUR = 1_790_000_000_000, 3_600_000
ONCE_IN_100 = Threshold(("cell",), "at_least", Decimal(1), over_ms=100)


def rules_of(*episodes, threshold=ONCE_IN_100):
    return [Rule(f"r{n}", episode, ("cell",), threshold) for n, episode in enumerate(episodes)]


def rows(events, wall=WALL, cell="x", skew=0, clock=Clock.HISTORY):
    texts = [json.dumps({"cell": cell}), "{}", Source(Origin("f"), ("cell",)).dump()]
    data = np.zeros(len(events), ALARM)
    data["time"], data["alarm"] = [t for t, _ in events], [digest(a.lower()) for _, a in events]
    data["arrival"], data["context"], data["name"], data["clock"] = wall, 1, 2, clock
    data["sent"] = wall if clock == Clock.HISTORY else data["time"] - skew
    data["moment"] = data["time"]
    return Rows(data, pa.array(texts))


class Stages:
    """Both stages of a live job, on the stores of an `earlier` one."""

    def __init__(
        self, rules, delay=0, inventory=None, earlier=None, live=True, most=10**6, maintenance=None
    ):
        self.stores = earlier.stores if earlier else (CountingStore(), CountingStore())
        counting, judging = (Subtask(store, KeyGroups(4, 1)) for store in self.stores)
        if live:
            self.count = CountStage(counting, AlarmTime(Timing(delay), most), most)
            self.judge = LiveIncidentStage(judging, Timing(delay))
        else:
            self.count = CountStage(counting, EventTime(ALARM), most)
            self.judge = IncidentStage(judging, EventTime(OCCURRENCE))
        self.wall = earlier.wall if earlier else WALL
        self.driver = Driver([[self.count], [self.judge]])
        self._progress_sender = ProgressSender(Sender())
        self._front, self._is_current = Front(), False
        self.updates, self.incidents, self.rejects = [], [], []
        self.stops, self.views = [], []
        for each in (self.count, self.judge):
            each.restore(self.wall)
        self.revise(rules, inventory, maintenance)

    def revise(self, *book):
        self.send(Envelope(revision=Revision.of(Rulebook(*book))))

    def send(self, envelope):
        self._note(self.driver.send(envelope))

    def advance(self, progress):
        """Send a source's progress, and let both stages handle it."""
        self.send(self._progress_sender.envelope(progress))
        self._note(self.driver.advance(progress.wall))

    def checkpoint(self):
        self._note(self.driver.checkpoint())

    def catch_up(self):
        while self.judge.is_busy:
            self._note(self.judge.catch_up())

    def _note(self, results):
        for result in results:
            if isinstance(result, FrequencyUpdates):
                self.updates += map(json.loads, result.lines)
            elif isinstance(result, Stops):
                self.stops += map(json.loads, result.lines)
            elif isinstance(result, Rejects):
                self.rejects += result
            elif isinstance(result, Incidents):
                self.incidents += result
            elif isinstance(result, Views):
                self.views += result

    def read(self, events, **how):
        """Send alarms, and note how far they have come as a source would."""
        alarms = rows(events, self.wall, **how)
        stamps = Stamps(*(alarms.data[name] for name in Stamps._fields))
        order = (times := moments(alarms.data)).argsort()
        self._front = furthest(
            [self._front, sources._front_of(times[order], stamps.take(order), 0)]
        )
        self._is_current |= stamps.clock[0] in (Clock.RIGHT, Clock.WRONG)
        self.send(Envelope(rows=alarms))

    def wait(self, ms=1, time=None):
        """Let the wall clock go on. Meanwhile, other locations' history may reach a `time`."""
        self.wall += ms
        if time not in (None, self._front.time):
            self._front = Front(time, time, self.wall + PORTIONS_APART_MS, True)
        self.advance(
            Progress(self.wall, wall=self.wall, current=self._is_current, front=self._front)
        )

    def take(self, events, **how):
        self.read(events, **how)
        self.wait()

    def found(self, rule=None):
        updates = [u for u in self.updates if rule is None or u["rule"] == rule.name]
        return [(u["times"], u["count"], u["exact"]) for u in updates]

    @property
    def times(self):
        return [tuple(map(milliseconds, update["times"])) for update in self.updates]

    @property
    def statuses(self):
        return [(record["status"], milliseconds(record["time"])) for record in self.incidents]
