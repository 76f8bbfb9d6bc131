"""A network that talks in real time. The clocks of one district are wrong."""

import json
import random
import threading
import time

from tests.support.outages import HOUR, YEAR, now

CELLS = 200
OFFSETS = {0: -180_000, 1: -2 * HOUR, 2: 50 * 60_000, 3: -50 * YEAR, 4: 30 * YEAR, 5: -26 * HOUR}
WRONG = {f"c{cell}" for cell in OFFSETS}
_OUTAGE = {"sequence": ["hum", "trip"], "within": "15s", "by": "cell"}
# Alarms lie on a grid of 100 ms, so a window's edge is never within a corrected time's error.
RULES = [
    _OUTAGE | {"name": "cell", "incident": {"per": "cell", "at_least": 1, "over": "20050ms"}},
    _OUTAGE | {"name": "area", "incident": {"per": "district", "at_least": 3, "over": "30050ms"}},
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

    def run(self):
        pick, moment = self._random, now() // 100 * 100
        while not self._stopping.is_set():
            moment += 100
            time.sleep(max(0, moment - now()) / 1000)
            for cell in pick.sample(range(CELLS), 10):
                (alarm,) = pick.choices(["hum", "trip", "chat"], [1, 1, 18])
                district = "wrong" if cell in OFFSETS else f"d{cell % 10}"
                event = {"time": moment + OFFSETS.get(cell, 0), "alarm": alarm}
                self.events.append(event := event | {"cell": f"c{cell}", "district": district})
                partition = cell % self._partitions
                self._producer.produce(
                    self._topic, json.dumps(event), partition=partition, timestamp=moment
                )
            self._producer.poll(0)

    def finish(self):
        self._stopping.set()
        self.join()
        assert self._producer.flush(120) == 0
