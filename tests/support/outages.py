"""A job on Kafka in which `hum` and then `trip` at one cell opens an incident."""

import re
import time
from collections import Counter
from contextlib import suppress

import requests

from tests.support.runs import free_port, records, write_rules

HOUR, YEAR = 3_600_000, 365 * 86_400_000
_OUTAGE = {"sequence": ["hum", "trip"], "within": "15s", "by": "cell"}
RULES = [
    _OUTAGE | {"name": "cell", "incident": {"per": "cell", "at_least": 1, "over": "5s"}},
    _OUTAGE | {"name": "most", "incident": {"per": [], "at_least": 4, "over": "10s"}},
]
_SAMPLE = re.compile(r"^(?:\w+_)?oncewatch_(\w+)\{(.*)\} (\S+)$", re.MULTILINE)
_OWN_LABEL = re.compile(r'\b(?:rule|reason|device|cause|input)="(.*?)"')


def now():
    return time.time_ns() // 1_000_000


def alarm(name, cell, offset=0):
    return {"time": now() + offset, "alarm": name, "cell": cell}


def outage(cell, offset=0):
    return [alarm("hum", cell, offset - 100), alarm("trip", cell, offset)]


def exposed(port):
    with suppress(requests.RequestException):
        return requests.get(f"http://127.0.0.1:{port}/metrics", timeout=5).text
    return ""


def scrape(port):
    """Return our metrics, summed over subtasks, by their names and their own labels' values."""
    metrics = Counter()
    for name, labels, value in _SAMPLE.findall(exposed(port)):
        metrics[" ".join([name, *sorted(_OWN_LABEL.findall(labels))])] += float(value)
    return metrics


class Outages:
    def __init__(self, broker, start, folder):
        self._broker, self._start = broker, start
        self._rules = write_rules(folder / "outages.yaml", *RULES)
        self.out, self.state = folder / "out", folder / "state"

    def start(self, topic, *flags, address=None, **where):
        self.port = free_port()
        return self._start(
            *("--rules", self._rules, "--out", self.out, "--max-delay", "2s"),
            *("--input", f"kafka://{address or self._broker.address}/{topic}"),
            *("--metrics-port", self.port, "--metrics-host", "127.0.0.1"),
            *flags,
            **where,
        )

    def read(self, stream, rule=None):
        return [r for r in records(self.out, stream) if rule in (None, r.get("rule"))]

    def cells(self, status):
        incidents = self.read("incidents", "cell")
        return sorted(i["group"]["cell"] for i in incidents if i["status"] == status)

    def has_checkpoint(self):
        return (self.state / "last-checkpoint").exists()

    def metrics(self):
        return scrape(self.port)
