"""python -m tests.soak [FAULTS [SEED]]"""

import random
import shutil
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack

from oncewatch.operators.records import iso, milliseconds
from tests.soak.feed import LINKS, RULES, Feed
from tests.support.alertmanager import Alertmanager
from tests.support.kafka import Broker
from tests.support.needs import ROOT
from tests.support.outages import YEAR, now
from tests.support.runs import (
    LiveJob,
    canonical,
    kill_tree,
    oncewatch,
    records,
    write_csv,
    write_rules,
)
from tests.support.streams import write_jsonl

FOLDER = ROOT / "build/soak"
PARTITIONS = 3


class Soak:
    def __init__(self, stack, seed):
        self._random, self._starts = random.Random(seed), 0
        shutil.rmtree(FOLDER, ignore_errors=True)
        (FOLDER / "kafka").mkdir(parents=True)
        self._rules = write_rules(FOLDER / "rules.yaml", *RULES)
        self._topology = write_csv(FOLDER / "links.csv", "upstream,downstream", LINKS)
        self._broker = Broker(FOLDER / "kafka")
        stack.callback(self._broker.stop)
        timers = {"group_by": ["incident"], "group_wait": "2s", "group_interval": "5s"}
        self._alertmanager = Alertmanager(FOLDER / "alertmanager", **timers).start()
        stack.callback(self._alertmanager.close)
        self._topic = self._broker.topic(PARTITIONS)
        self._feed = Feed(self._broker, self._topic, PARTITIONS, seed)
        self._start().started()
        stack.callback(lambda: kill_tree(self._job.process))
        self._feed.start()

    def inflict(self, number):
        """The job is often killed again, or loses its broker, before it is back."""
        pick, faults = self._random, Counter()
        for _ in range(number):
            time.sleep(pick.uniform(1, 14))
            (fault,) = pick.choices(["job", "broker", "alertmanager"], [5, 2, 3])
            faults[fault] += 1
            print(f"{faults.total()}: {fault} at {iso(now())}", flush=True)
            if fault == "job":
                kill_tree(self._job.process)
            elif fault == "broker":
                self._broker.stop(pick.choice([signal.SIGTERM, signal.SIGKILL]))
                time.sleep(pick.uniform(0, 8))
                self._broker.start()
            else:
                self._alertmanager.stop()
                time.sleep(pick.uniform(0, 8))
                self._alertmanager.start()
            # A command that starts while the broker is away ends, as it should.
            if self._job.process.poll() is not None:
                assert fault == "job" or "cannot use the Kafka broker" in self._job.text
                self._start()
        self._feed.finish()
        return faults

    def compare(self):
        """Return how many records of each kind there are, and what is wrong with them."""
        last = {"time": now() + YEAR, "alarm": "end", "cell": "c0", "district": "d0"}
        alarms = write_jsonl(FOLDER / "alarms.jsonl", [*self._feed.events, last])
        flags = ["--input", alarms, "--time-unit", "ms", "--out", FOLDER / "replay"]
        oncewatch("run", "--rules", self._rules, "--topology", self._topology, *flags)
        deadline = time.monotonic() + 300
        while any((result := self._differences())[1].values()) and time.monotonic() < deadline:
            print("waiting for", {name: len(own) for name, own in result[1].items() if own})
            time.sleep(10)
        return result

    def _start(self):
        self._starts += 1
        url = self._broker.url(self._topic)
        self._job = LiveJob(
            FOLDER / f"job-{self._starts}.txt",
            *("--rules", self._rules, "--input", url, "--out", url, "--state", FOLDER / "state"),
            *("--max-delay", "2s", "--alertmanager", self._alertmanager.url),
            *("--topology", self._topology),
            *("--parallelism", self._random.choice([1, 2])),
        )
        return self._job

    def _differences(self):
        sizes, faults = {"alarms": len(self._feed.events)}, {}
        for stream in ("frequencies", "incidents", "pages", "rejects"):
            found = self._broker.records(self._topic, stream)
            live = Counter(canonical(found))
            replay = Counter(canonical(map(self._as_shown, records(FOLDER / "replay", stream))))
            sizes[stream] = live.total()
            faults[f"{stream} lost"], faults[f"{stream} extra"] = replay - live, live - replay
        pages, alerts = self._broker.records(self._topic, "pages"), self._alertmanager.paged()
        paged = {record["id"] for record in pages if record["status"] == "paged"}
        sizes["alerts"] = len(alerts)
        sizes["failed notifications"] = self._alertmanager.failed_notifications()
        write_jsonl(FOLDER / "alerts.jsonl", self._alertmanager.pages)
        write_jsonl(FOLDER / "pages.jsonl", pages)
        faults["not paged"], faults["paged in vain"] = paged - alerts, alerts - paged
        return sizes, faults

    def _as_shown(self, record):
        """The replay is of the true times, and a frequency update has those of its device."""
        if "times" not in record:
            return record
        true = list(map(milliseconds, record["times"]))
        errors = [self._feed.errors[record["location"]["cell"], time] for time in true]
        times = [time + error for time, error in zip(true, errors, strict=True)]
        end = milliseconds(record["end"]) + errors[-1]
        return record | {"times": list(map(iso, times)), "start": iso(times[0]), "end": iso(end)}


if __name__ == "__main__":
    number, seed = [*map(int, sys.argv[1:]), 110][0], [*map(int, sys.argv[2:]), 1][0]
    started = time.monotonic()
    with ExitStack() as stack:
        soak = Soak(stack, seed)
        inflicted = soak.inflict(number)
        sizes, faults = soak.compare()
    print(f"{dict(inflicted)} in {(time.monotonic() - started) / 60:.0f} minutes: {sizes}")
    for name, found in faults.items():
        print(f"{name}: {len(found)}", *list(found)[:5], sep="\n  ")
    sys.exit(any(faults.values()))
