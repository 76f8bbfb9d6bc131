"""A network that talks in real time. Some clocks are wrong, and some step to and fro."""

import json
import random
import threading
import time

from tests.support.outages import HOUR, YEAR, now

CELLS = 200
OFFSETS = {0: -180_000, 1: -2 * HOUR, 2: 50 * 60_000, 3: -50 * YEAR, 4: 30 * YEAR, 5: -26 * HOUR}
STEPS = {4: -30 * YEAR, 5: 26 * HOUR, 6: -HOUR, 7: -50 * YEAR}
"""These are added to the offsets for 130 s, and then not for as long."""
_OUTAGE = {"sequence": ["hum", "trip"], "within": "15s", "by": "cell"}
_CAUSES = {"caused_by": [{"rule": ["stays", "down"], "via": "topology"}], "wait": "7013ms"}
LINKS = [
    (f"c{cell // n}", f"c{cell}")
    for cell in range(1, CELLS)
    for n in ((3, 4) if cell % 7 == 0 else (3,))
]
# Alarms lie on a grid of 100 ms, so a window's edge is never within a corrected time's error.
RULES = [
    _OUTAGE | {"name": "cell", "incident": {"per": "cell", "at_least": 1, "over": "20050ms"}},
    _OUTAGE | {"name": "area", "incident": {"per": "district", "at_least": 3, "over": "30050ms"}},
    {"name": "stays", "sequence": ["hum"], "not_followed_by": {"alarm": "trip", "for": "20050ms"}}
    | {
        "by": "cell",
        "incident": {"at_least": 1, "until": ["trip"], "keep_for": "5020ms"} | _CAUSES,
    },
    {"name": "silent", "sequence": ["chat"], "not_followed_by": {"alarm": "chat", "for": "12050ms"}}
    | {"by": "cell", "incident": {"at_least": 1, "until": ["chat"]}},
    {"name": "down", "sequence": ["hum"], "not_preceded_by": {"alarm": "trip", "for": "5s"}}
    | {"by": "cell", "incident": {"at_least": 1, "until": ["trip"], "for": "30050ms"}},
    _OUTAGE | {"name": "twice", "sequence": ["hum", "hum"], "frequency": "distinct"},
]


class Feed(threading.Thread):
    def __init__(self, broker, topic, partitions, seed):
        super().__init__(daemon=True)
        settings = {"enable.idempotence": True, "reconnect.backoff.max.ms": 1000}
        self._producer = broker.producer(**settings, **{"message.timeout.ms": 0})
        self._topic, self._partitions, self._random = topic, partitions, random.Random(seed)
        self._stopping = threading.Event()
        self.events = []
        """As they would be with right clocks."""
        self.errors = {}
        """By cell and true time."""

    def run(self):
        pick, moment = self._random, now() // 100 * 100
        first = moment
        while not self._stopping.is_set():
            moment += 100
            time.sleep(max(0, moment - now()) / 1000)
            for cell in pick.sample(range(CELLS), 10):
                (alarm,) = pick.choices(["hum", "trip", "chat"], [1, 1, 18])
                event = {"alarm": alarm, "cell": f"c{cell}", "district": f"d{cell % 10}"}
                error = OFFSETS.get(cell, 0) + STEPS.get(cell, 0) * (
                    (moment - first) // 130_000 % 2
                )
                self.events.append(event | {"time": moment})
                self.errors[event["cell"], moment] = error
                value = json.dumps(event | {"time": moment + error})
                partition = cell % self._partitions
                self._producer.produce(self._topic, value, partition=partition, timestamp=moment)
            self._producer.poll(0)

    def finish(self):
        self._stopping.set()
        self.join()
        assert self._producer.flush(120) == 0
