"""What happens, and when: devices and their clocks, the ways of their alarms, and the faults."""

import random
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from oncewatch.rules.model import Episode, Rule, Threshold

NOW = 1_790_000_000_000
MINUTE, HOUR, YEAR = 60_000, 3_600_000, 365 * 86_400_000
OVER = MINUTE
OUTAGE = Episode(["hum", "trip"], 15_000)
RULES = [
    Rule("cell", OUTAGE, ("cell",), Threshold(("cell",), "at_least", Decimal(1), over_ms=OVER)),
    Rule("many", OUTAGE, ("cell",), Threshold(("zone",), "at_least", Decimal(2), over_ms=OVER)),
    Rule("long", Episode(["hum", "hum", "trip"], 4 * MINUTE, "distinct"), ("cell",)),
    Rule("zone", OUTAGE, ("zone",)),
]
_OFFSETS = [MINUTE, 3 * MINUTE, 50 * MINUTE, 2 * HOUR, 26 * HOUR, 30 * YEAR]


@dataclass
class Device:
    cell: str
    zone: str
    offset: int = 0
    drift: float = 0
    jump: int = 0
    jump_at: int = NOW

    def offset_at(self, wall):
        return self.offset + int(self.drift * (wall - NOW)) + self.jump * (wall >= self.jump_at)


class Alarm(NamedTuple):
    """It is `raised`, then `sent`, and `written` once the broker takes it. All are wall times."""

    written: int
    sent: int
    raised: int
    time: int
    name: str
    device: int
    partition: int


class Fault(NamedTuple):
    """`kind` is one of broker, leaderless, starved, transaction, unassigned and kill."""

    kind: str
    start: int
    end: int
    partition: int


class Schedule:
    def __init__(self, seed):
        self.seed = seed
        self.random = pick = random.Random(seed)
        self.delay = pick.choice([0, 2000, 2000, 5000, 30_000])
        self.partitions = pick.randint(1, 3)
        self.timestamps = pick.choice(["sent", "sent", "sent", "time", "none"])
        self.epoch = pick.choice([0, 0, 0, -10 * MINUTE, -2 * YEAR])
        share_wrong = pick.choice([0, 0, 0.3, 0.8])
        self.devices = [self._device(n, share_wrong) for n in range(pick.randint(2, 6))]
        raised = sorted(self._raised())
        self.faults = [self._fault(raised) for _ in range(pick.choice([0, 0, 1, 1, 2, 3]))]
        self.alarms = sorted(self._deliver(raised))
        self.end = max(self.alarms[-1].written, *(f.end for f in self.faults), NOW)

    def is_during(self, kinds, wall, partition=None):
        return any(
            fault.kind in kinds and fault.start <= wall < fault.end
            for fault in self.faults
            if partition in (None, fault.partition)
        )

    def _device(self, number, share_wrong):
        pick = self.random
        device = Device(f"c{number}", f"z{pick.choice([0, 0, 1])}", self.epoch)
        if number and pick.random() < share_wrong:
            kind = pick.choice(["offset", "offset", "offset", "drift", "jump"])
            if kind == "offset":
                device.offset += pick.choice(_OFFSETS) * pick.choice([-1, 1])
            elif kind == "drift":
                device.drift = pick.uniform(-0.1, 0.1)
            else:
                device.jump = pick.choice(_OFFSETS[3:]) * pick.choice([-1, 1])
                device.jump_at += pick.randrange(MINUTE)
        return device

    def _raised(self):
        """Bursts of episodes and stray alarms, with pauses between them."""
        pick, wall = self.random, NOW + 15_000
        yield wall - 1000, "chat", 0
        for _ in range(pick.randint(1, 2)):
            for _ in range(pick.randint(1, 4)):
                device, start = pick.randrange(len(self.devices)), wall + pick.randrange(20_000)
                yield start, "hum", device
                yield start + pick.choice([0, 1, 300, 6000, 13_000, 17_000]), "trip", device
            for _ in range(pick.choice([0, 0, 2, 5])):
                name = pick.choice(["hum", "chat", "chat"])
                yield wall + pick.randrange(30_000), name, pick.randrange(len(self.devices))
            wall += pick.choice([10_000, 40_000, 2 * MINUTE, 10 * MINUTE])

    def _fault(self, raised):
        pick = self.random
        kind = pick.choice(["broker", "leaderless", "starved", "transaction", "unassigned", "kill"])
        start = pick.choice([NOW, *(wall + pick.randint(-5000, 5000) for wall, _, _ in raised)])
        end = start + pick.choice([4000, 20_000, 90_000, 20 * MINUTE])
        return Fault(kind, NOW if kind == "unassigned" else start, end, self._any_partition())

    def _deliver(self, raised):
        pick = self.random
        homes = [self._any_partition() for _ in self.devices]
        scattered, lag = pick.random() < 0.4, pick.choice([0, min(self.delay, 4000), self.delay])
        for wall, name, device in raised:
            partition = self._any_partition() if scattered else homes[device]
            written = sent = wall + 1 + pick.randint(0, lag)
            for fault in sorted(self.faults, key=lambda fault: fault.start):
                is_down = fault.kind == "broker" or fault[::3] == ("leaderless", partition)
                if is_down and fault.start <= written < fault.end:
                    written = fault.end + pick.randrange(2000)
            time = wall + self.devices[device].offset_at(wall)
            yield Alarm(written, sent, wall, time, name, device, partition)

    def _any_partition(self):
        return self.random.randrange(self.partitions)
