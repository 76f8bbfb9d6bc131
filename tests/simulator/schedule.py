"""What happens, and when: rules, devices and their clocks, alarms, faults and changes.

Alarms come in slots that are five minutes apart. The rules' spans and the maintenance windows end
far from any slot and from one another, so an error within `TOLERANCE` reorders nothing.
"""

import random
from dataclasses import dataclass, field
from typing import NamedTuple

from oncewatch.operators.records import iso
from tests.support.rulemaking import any_rule

NOW = 1_790_000_000_000
MINUTE, HOUR, YEAR = 60_000, 3_600_000, 365 * 86_400_000
SLOT = 5 * MINUTE
TOLERANCE = 8000
"""For a moment: 2 s on the way, 2 s to be read, 1 s of drift and 3 s of following the machine."""
LATENESS = 15 * MINUTE

_SPANS = {
    "within": (15, 450, 1050),
    "absent": (150, 450),
    "over": (75, 375, 975),
    "for": (20, 320),
    "keep_for": (55, 355),
}
_PLANNED_AT = 110_000
_UP, _BEAT = {"cleared": "a"}, {"alarm": "beat"}
_USUAL = [
    {"name": "link", "sequence": ["a"], "not_followed_by": _UP | {"for": "450s"}, "by": "cell"}
    | {"incident": {"at_least": 1, "until": [_UP]}},
    {"name": "beat", "sequence": [_BEAT], "not_followed_by": _BEAT | {"for": "450s"}, "by": "cell"}
    | {"incident": {"at_least": 1, "until": [_BEAT], "over": "7d"}},
    {"name": "down", "sequence": ["a"], "by": "cell"}
    | {"incident": {"at_least": 1, "until": [_UP], "for": "320s"}},
    {"name": "area", "sequence": ["a", "b"], "within": "450s", "by": "district"}
    | {"incident": {"at_least": 1, "over": "375s"}},
]
_NEAR, _FAR = [MINUTE, 3 * MINUTE, 12 * MINUTE], [HOUR, 2 * HOUR, 26 * HOUR, YEAR, 30 * YEAR]


@dataclass
class Device:
    """From each time in `steps` on, its clock has another offset."""

    cell: str
    district: str
    vendor: str
    steps: dict[int, int] = field(default_factory=dict)
    drift: float = 0

    def offset_at(self, wall):
        offset = self.steps[max(since for since in self.steps if since <= wall)]
        return offset + int(self.drift * (wall - NOW))


class Alarm(NamedTuple):
    """It is `raised`, then `sent`, and `written` to the input. `time` is what its clock says."""

    written: int
    sent: int
    raised: int
    time: int
    device: int
    partition: int
    fields: tuple[str, str, str]
    """Its name, severity and peers."""


class Fault(NamedTuple):
    """A `kill` of the job, a `step` of its machine's clock, or a fault of the broker or folder."""

    kind: str
    start: int
    end: int
    partition: int


class Schedule:
    """`source` is a topic, a log or files. All clocks of an old stream are off by its `epoch`."""

    columns, maps = ("time", "cell", "alarm", "severity", "peers"), ()

    def __init__(self, seed):
        self.random = pick = random.Random(seed)
        self.source = pick.choice(["topic", "topic", "log", "log", "files"])
        self.delay = pick.choice([0, 2000, 2000, 5000, 30_000])
        self.partitions = pick.randint(1, 3) if self.source == "topic" else 1
        self.timestamps = pick.choice(["sent", "sent", "sent", "time", "none"])
        self.slots = [NOW + MINUTE + SLOT * number for number in range(pick.randint(3, 9))]
        share_wrong = pick.choice([0, 0.3, 0.8, 0.8])
        self.epoch = 0 if share_wrong else pick.choice([0, 0, -2 * YEAR])
        self.history = "never" if share_wrong and self.source == "files" else "auto"
        self.devices = [self._device(n, share_wrong) for n in range(pick.randint(2, 4))]
        anything = {"like": ["a*", "b", "x"]}
        self.rules = pick.sample(_USUAL, 2) + [any_rule(pick, n, _SPANS, anything) for n in "rs"]
        self.windows = [self._window() for _ in range(pick.choice([0, 0, 1, 3]))]
        self.faults = [self._fault() for _ in range(pick.choice([0, 0, 1, 1, 2, 3]))]
        self.changes = sorted(self._any_time() for _ in range(pick.choice([0, 0, 1, 3])))
        self.alarms = sorted(self._deliver(sorted(self._raised())))
        self.end = max([self.alarms[-1].written, *(f.end for f in self.faults)]) + 2 * HOUR
        self.end += HOUR * (len(self.windows) > 1)  # The second window comes again an hour later.
        self.links = self._add_causes(random.Random(-seed)) if seed % 4 < 2 else []

    def row(self, alarm, is_true=False):
        """Return an alarm's values in `columns`, by its device's clock or else by a true one."""
        time = alarm.raised + self.epoch if is_true else alarm.time
        return iso(time), self.devices[alarm.device].cell, *alarm.fields

    def is_during(self, kinds, wall, partition=None):
        return any(
            fault.kind in kinds and fault.start <= wall < fault.end
            for fault in self.faults
            if partition in (None, fault.partition)
        )

    def rules_after(self, changes):
        """Each change edits every rule in ways that alter no incident, and swaps a further one."""
        rules = []
        for rule in self.rules:
            incident = rule["incident"] | {"labels": {"edit": str(changes)}}
            if changes and "until" in incident:
                incident["until"] = [*incident["until"], f"never-{changes}"]
                incident.setdefault("over", "30d")
            rules.append(rule | {"incident": incident})
        return [*rules, _USUAL[0] | {"name": f"passing-{changes % 2}"}][
            : len(rules) + bool(changes)
        ]

    def _add_causes(self, pick):
        """Let the rules by cell be each other's causes, and return the topology's links."""
        names = [rule["name"] for rule in self.rules if rule["by"] == "cell"]
        of_cells = [
            r["name"] for r in self.rules if r["name"] in names and "per" not in r["incident"]
        ]
        for number, rule in enumerate(self.rules):
            causes = [{"rule": of_cells, "via": "topology"}] * (rule["name"] in of_cells)
            if not causes and of_cells:
                causes.append(
                    {"rule": pick.choice(of_cells), "same": pick.choice(["district", []])}
                )
            wait = {"wait": pick.choice(["0s", "42s", "400s"])}
            more = pick.choice([wait, *[wait | {"caused_by": causes}] * 4 * bool(causes), {}])
            self.rules[number] = rule | {"incident": rule["incident"] | more}
        cells = [device.cell for device in self.devices]
        return [(pick.choice(cells[:n]), cells[n]) for n in range(1, len(cells)) for _ in "ab"]

    def _device(self, number, share_wrong):
        pick = self.random
        device = Device(f"c{number}", f"d{pick.choice([0, 0, 1])}", "acme" * (number % 2))
        device.steps[0] = self.epoch
        if pick.random() < share_wrong:
            kind = pick.choice(["steady", "steady", "drift", "step", "reset", "corrected", "once"])
            offset = pick.choice(_NEAR + _FAR) * pick.choice([-1, 1])
            at = pick.choice(self.slots[1:]) - MINUTE
            device.steps |= {
                "step": {at: offset},
                "reset": {at: YEAR - at},
                "corrected": {0: offset, at: 0},
                "once": {at: offset, at + SLOT: 0},
            }.get(kind, {0: offset})
            device.drift = pick.uniform(-0.0005, 0.0005) * (kind == "drift")
        return device

    def _raised(self):
        """In each slot, one device has a few alarms, or several have the same."""
        pick, numbers = self.random, range(len(self.devices))
        has_beats = any(rule["name"] == "beat" for rule in self.rules)
        silences = [set(pick.sample(self.slots, pick.choice([0, 0, 1, 2, 3]))) for _ in numbers]
        for slot in self.slots:
            for number in numbers if has_beats else ():
                yield from [] if slot in silences[number] else [(slot, number, ("beat", "", ""))]
            if pick.random() < 0.2:
                fields = self._fields()
                yield from ((slot + 300 * n, n, fields) for n in numbers)
                continue
            number = pick.choice([0, *numbers])
            for gap in pick.sample([1, 2, 300, 1000, 2000], pick.choice([1, 1, 2, 3])):
                yield slot + gap, number, self._fields()

    def _fields(self):
        pick = self.random
        severity = pick.choice(["major", "major", "minor", "", "cleared", "cleared"])
        return pick.choice(["a", "a", "a", "a", "B", "B", "ab", "x"]), severity, pick.choice("123")

    def _deliver(self, raised):
        """First a clock that is right, or is the old stream's, says something of no concern."""
        pick, start = self.random, NOW + 20_000
        yield Alarm(start, start, start, start + self.epoch, -1, 0, ("chat", "", ""))
        homes = [pick.randrange(self.partitions) for _ in self.devices]
        late = pick.choice(raised) if pick.random() < 0.2 and not self.epoch else None
        # Nothing can tell an alarm that is late if its clock has also stepped meanwhile.
        late = late if late and len(self.devices[late[1]].steps) == 1 else None
        for wall, number, fields in raised:
            offset = self.devices[number].offset_at(wall)
            is_right = set(self.devices[number].steps.values()) == {0}
            sent = wall + 1 + pick.randint(0, self.delay if is_right else min(self.delay, 2000))
            sent += pick.choice([MINUTE, 6 * MINUTE, 11 * MINUTE]) * (
                (wall, number, fields) == late
            )
            partition = pick.choice([homes[number]] * 3 + homes) if self.delay else homes[number]
            written = sent
            for fault in sorted(self.faults, key=lambda fault: fault.start):
                is_down = fault.kind == "broker" or fault[::3] == ("leaderless", partition)
                resent_at = fault.end + (fault.start // 1000 + number) % 12 * 1000
                written = resent_at if is_down and fault.start <= written < resent_at else written
            yield Alarm(written, sent, wall, wall + offset, number, partition, fields)

    def _window(self):
        pick = self.random
        start, device = pick.choice(self.slots) - SLOT + _PLANNED_AT, pick.choice(self.devices)
        place = pick.choice([(device.cell, ""), (device.cell, ""), ("", device.district)])
        return start + self.epoch, start + self.epoch + SLOT * pick.randint(1, 3), *place

    def _fault(self):
        pick, start = self.random, self._any_time()
        others = ["broker", "leaderless", "starved", "transaction", "unassigned"]
        kind = pick.choice(
            ["kill", "kill", "step", *(others if self.source == "topic" else ["away"])]
        )
        start = NOW if kind == "unassigned" else start
        length = MINUTE if kind == "step" else pick.choice([4000, 20_000, 90_000, 20 * MINUTE])
        return Fault(kind, start, start + length, pick.randrange(self.partitions))

    def _any_time(self):
        after = self.random.choice([0, 0, 0, 75_000, 150_000])
        return self.random.choice(self.slots) + after + self.random.randint(-5, 5) * 1000


class HistorySchedule(Schedule):
    """Each alarm is a row that is sent when it starts, and again with its end. Rows overlap."""

    columns, maps = (*Schedule.columns, "end"), ("cleared_at=end",)

    def __init__(self, seed):
        super().__init__(seed)
        at_once = {"name": "at-once", "sequence": ["a"], "by": "cell"}
        self.rules = [_USUAL[0], _USUAL[2], at_once | {"incident": {"at_least": 1, "until": [_UP]}}]
        self.links = []
        self._starts = {own.fields[2]: own for own in self.alarms if own.fields[1] == "major"}

    def row(self, alarm, is_true=False):
        if alarm.fields[1] != "cleared":
            return *super().row(alarm, is_true), ""
        return *super().row(self._starts[alarm.fields[2]], is_true), super().row(alarm, is_true)[0]

    def _raised(self):
        """A row's number stands in for its peers."""
        pick = self.random
        for row in range(pick.randint(2, 8)):
            number, first = pick.choice([0, *range(len(self.devices))]), pick.choice(self.slots)
            yield first + 100 * row, number, ("a", "major", str(row))
            if (last := first + SLOT * pick.choice([0, 1, 1, 2, 4, 9])) in self.slots:
                yield last + 1000 + 100 * row, number, ("a", "cleared", str(row))
