"""Send the demo province's alarms to a topic, as if they were happening now.

feed.py HOST:PORT TOPIC INVENTORY
"""

import json
import sys
import tempfile
import time
from pathlib import Path

from confluent_kafka import Producer

from oncewatch.job.demo.province import Province

SPEED = 10
FIRST_HOUR = 3.15
"""Just before the first outage, so that an incident opens within about two minutes."""


def main(servers: str, topic: str, inventory: str) -> None:
    province = Province()
    with tempfile.TemporaryDirectory() as scratch:
        province.write(Path(scratch, "alarms.csv"), Path(inventory))
    alarms = province.alarms()
    origin_ms = alarms[0][0] + FIRST_HOUR * 3_600_000
    producer, started = Producer({"bootstrap.servers": servers}), time.time()
    for time_ms, alarm, cell in alarms:
        if time_ms >= origin_ms:
            due = started + (time_ms - origin_ms) / 1000 / SPEED
            time.sleep(max(0, due - time.time()))
            event = {"time": int(due * 1000), "alarm": alarm, "cell": cell}
            producer.produce(topic, json.dumps(event), key=cell)
            producer.poll(0)
    producer.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
