"""A storm of incidents on its way to a real Alertmanager, and what goes on beside it."""

import json
import re
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import requests

from benchmarks.timing import Figures
from oncewatch.job.status.files import StatusFiles
from tests.support.alertmanager import Alertmanager
from tests.support.kafka import Broker
from tests.support.runs import LiveJob, kill_tree, write_rules

_RULES = [
    {"name": name, "sequence": [alarm], "by": "cell", "incident": {"at_least": 1, "until": ["up"]}}
    for name, alarm in [("storm", "down"), ("other", "fire")]
]
_HOLD_S = 30


class _Storm:
    def __init__(self, folder: Path, broker: Broker, stack: ExitStack) -> None:
        self._member = Alertmanager(folder / "alertmanager", group_by=["alertname"]).start()
        stack.callback(self._member.close)
        self._broker, self._topic = broker, broker.topic(2)
        flags = ["--rules", write_rules(folder / "rules.yaml", *_RULES), "--max-delay", "2s"]
        flags += ["--input", broker.url(self._topic), "--out", folder / "out"]
        flags += ["--state", folder / "state", "--watchdog"]
        flags += ["--alertmanager", self._member.url, "--max-alert-hold", f"{_HOLD_S}s"]
        self._job = LiveJob(folder / "job.txt", *flags, interval="5s")
        stack.callback(kill_tree, self._job.process)
        self._status = StatusFiles(folder / "state", {})
        self._job.started().wait(lambda: self._alerts("OncewatchWatchdog"))

    def wave(self, alarm: str, size: int, status: str) -> Figures:
        """Times run from the storm's first record. Another rule's alarm follows its last."""
        began, figures = time.time(), dict[str, float]()
        before, other = self._received(status), f"other-{alarm}"
        events = [{"alarm": alarm, "cell": f"c{number}"} for number in range(size)]
        for some in (events, [{"alarm": "fire", "cell": other}]):
            self._broker.send(self._topic, [e | {"time": int(1000 * time.time())} for e in some])
        checks: dict[str, Callable[[], bool]] = {
            "another rule's page s": lambda: other in json.dumps(self._alerts("other")),
            "all delivered s": lambda: (
                self._received(status) - before >= size
                and len(self._alerts("storm")) == size * (status == "firing")
            ),
        }
        renewals, checkpoints = [(began, "")], [began]
        while checks or time.time() < began + figures["all delivered s"] + _HOLD_S + 20:
            for name, check in list(checks.items()):
                if (asked := time.time()) and check():
                    figures[name] = round(asked - began, 1)
                    del checks[name]
            if (renewal := json.dumps(self._alerts("OncewatchWatchdog"))) != renewals[-1][1]:
                renewals.append((time.time(), renewal))
            checkpoints.append(max(began, (self._status.last_checkpoint() or (0, 0))[1] / 1000))
            self._job.wait(lambda: time.time() < began + 600, 0)
            time.sleep(1)
        gaps = {"watchdog": [at for at, _ in renewals], "checkpoints": checkpoints}
        return figures | {
            f"longest gap of {name} s": round(max(b - a for a, b in pairwise([*own, time.time()])))
            for name, own in gaps.items()
        }

    def _alerts(self, name: str) -> list[object]:
        url, only = f"{self._member.url}/api/v2/alerts", {"filter": f'alertname="{name}"'}
        return list(requests.get(url, only, timeout=120).json())

    def _received(self, status: str) -> int:
        text = requests.get(f"{self._member.url}/metrics", timeout=120).text
        counts = re.findall(rf'alerts_received_total{{status="{status}".*}} (\S+)', text)
        return round(sum(map(float, counts)))


def storm(folder: Path, broker: Broker, size: int) -> Figures:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with ExitStack() as stack:
        job = _Storm(folder, broker, stack)
        return {"opening": job.wave("down", size, "firing")} | {
            "resolving": job.wave("up", size, "resolved")
        }
