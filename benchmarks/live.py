"""A live job under a steady feed: how soon its incidents can be read, and its memory."""

import json
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa

from benchmarks.contenders import ONCEWATCH, Contest, counts_of
from benchmarks.timing import Figures, end, resident_mib
from benchmarks.topics import PARTITIONS, messages
from benchmarks.workload import Numbers, Workload, named
from oncewatch.operators.records import milliseconds
from tests.support.kafka import Broker

_WARM_UP_S, _COOL_DOWN_S = 20, 12
_RULES, _TYPES = 15, 252
_PLANTED_PER_S = 20
_WRONG_BY_MS = -2 * 3_600_000


@dataclass(frozen=True)
class Feed:
    """Noise, of which 29% is named by a rule, with 20 episodes planted in each second.

    The first `wrong` cells have clocks that are two hours behind.
    """

    per_s: int
    cells: int
    measured_s: int
    wrong: int = 0

    @property
    def length_s(self) -> int:
        return _WARM_UP_S + self.measured_s + _COOL_DOWN_S

    def prelude(self, start_ms: int) -> tuple[Numbers, Numbers, Numbers]:
        """One alarm in every cell, so that all have state from the start."""
        cells = np.arange(self.cells)
        return start_ms - 1000 + _WRONG_BY_MS * (cells < self.wrong), cells % (3 * _RULES), cells

    def seconds(self, start_ms: int) -> Iterator[tuple[Numbers, Numbers, Numbers]]:
        """Yield each second's times, alarm numbers and cell numbers."""
        random, size = np.random.default_rng(2014), self.per_s
        planted = np.arange(0, size, size // _PLANTED_PER_S)[:, None] + np.arange(3) * size // 50
        for second in range(self.length_s):
            alarms = random.integers(3 * _RULES, _TYPES, size)
            is_named = random.random(size) < 0.29
            alarms[is_named] = random.integers(0, 3 * _RULES, np.count_nonzero(is_named))
            cells = random.integers(0, self.cells, size)
            alarms[planted] = 3 * random.integers(0, _RULES, (len(planted), 1)) + np.arange(3)
            cells[planted] = cells[planted[:, :1]]
            times = start_ms + 1000 * second + 1000 * np.arange(size) // size
            yield times + _WRONG_BY_MS * (cells < self.wrong), alarms, cells

    def send(self, broker: Broker, topic: str, start_ms: int) -> float:
        """Send each event at its time. Returns the most seconds that this fell behind."""
        producer = broker.producer(**{"linger.ms": 1, "queue.buffering.max.messages": 1 << 20})
        step, behind = self.per_s // 500, 0.0
        for value, partition in zip(*_messages(*self.prelude(start_ms)), strict=True):
            producer.produce(topic, value, partition=partition)
        for second, events in enumerate(self.seconds(start_ms)):
            values, partitions = _messages(*events)
            for first in range(0, self.per_s, step):
                early = start_ms / 1000 + second + (first + step) / self.per_s - time.time()
                time.sleep(max(0, early))
                behind = max(behind, -early * (second >= _WARM_UP_S))
                for index in range(first, first + step):
                    producer.produce(topic, values[index], partition=partitions[index])
                producer.poll(0)
        producer.flush()
        return behind


def _messages(times: Numbers, alarms: Numbers, cells: Numbers) -> tuple[list[str], list[int]]:
    return messages(pa.array(times), named("a", alarms), named("c", cells))


def watch(work: Path, broker: Broker, feed: Feed, flags: Sequence[str]) -> Figures:
    """The delay runs from an incident's last alarm until a consumer has read the incident.

    Every occurrence is an incident, and the counts must be those of a replay of the same events.
    """
    shutil.rmtree(folder := work / "live", ignore_errors=True)
    sequences = [[f"a{3 * rule + n}" for n in range(3)] for rule in range(_RULES)]
    workload = Workload(folder, sequences, 180_000, {"incident": {"at_least": 1, "over": "1s"}})
    topic = broker.topic(PARTITIONS)
    command = [*ONCEWATCH, "run", *workload.flags(), "--input", broker.url(topic), *flags]
    command += ["--out", broker.url(topic), "--state", str(folder / "state")]
    with (log := folder / "job.txt").open("w") as output:
        job = psutil.Popen(command, stdout=output, stderr=output)
    try:
        while "Monitoring" not in log.read_text():
            if job.poll() is not None:
                raise subprocess.SubprocessError(log.read_text())
            time.sleep(0.1)
        start_ms = int(1000 * time.time()) + 500
        figures = _measure(broker, topic, feed, start_ms, job)
        workload.write_alarms(chain([feed.prelude(start_ms)], feed.seconds(start_ms)))
        (replayed := Contest(workload, 0)).replay()
        time.sleep(max(0, start_ms / 1000 + feed.length_s + _COOL_DOWN_S - time.time()))
    finally:
        end(job)
    counts = counts_of(broker.records(topic, "frequencies"))
    expected = (replayed.counts or Counter()).total()
    due = 0.98 * _PLANTED_PER_S * feed.measured_s
    if counts != replayed.counts or figures["incidents"] < due:
        raise AssertionError(f"{counts.total()} of {expected} occurrences came, and {figures}")
    shutil.rmtree(folder)
    return figures | {"occurrences": expected}


def _measure(broker: Broker, topic: str, feed: Feed, start_ms: int, job: psutil.Process) -> Figures:
    consumer = broker.consumer(f"{topic}.incidents", **{"fetch.wait.max.ms": 20})
    first = start_ms / 1000 + _WARM_UP_S
    delays, memory = {}, list[int]()
    with ThreadPoolExecutor(1) as pool:
        feeding = pool.submit(feed.send, broker, topic, start_ms)
        while not feeding.done():
            if time.time() >= first + 60 * len(memory):
                memory.append(resident_mib(job))
            if (message := consumer.poll(0.1)) and not message.error():
                read_at, record = time.time(), json.loads(message.value())
                opened = milliseconds(record["time"]) / 1000
                if record["status"] == "opened" and first <= opened < first + feed.measured_s:
                    delays[record["id"]] = read_at - opened
    consumer.close()
    p50, p99, worst = (round(1000 * d) for d in np.percentile(list(delays.values()), [50, 99, 100]))
    return {"incidents": len(delays), "p50_ms": p50, "p99_ms": p99, "max_ms": worst} | {
        "mib_by_minute": memory,
        "feed_behind_ms": round(1000 * feeding.result()),
    }
