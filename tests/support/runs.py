"""Running the command as a user does, and the same input without Flink for comparison."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import psutil

from oncewatch.job.inputs import find_files
from oncewatch.job.plan import load_plan
from oncewatch.job.reading.events.batches import join
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.results import read_records
from oncewatch.job.settings import load_settings
from oncewatch.job.workbench.simulate import simulate
from oncewatch.operators.records import iso

PATIENCE_S = int(os.environ.get("ONCEWATCH_TEST_PATIENCE_S", "120"))
SHORT_LIVED = ("-XX:TieredStopAtLevel=1", "-Xverify:none")
"""Options for a server in Java that has little to do, and so spends most on starting."""

_FIRST_PORT = 15_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw16")[2:]) % 17)
_PORTS = cycle(range(_FIRST_PORT, _FIRST_PORT + 1000))

COMMAND = [sys.executable, "-m", "oncewatch.job"]


def oncewatch(*arguments, status=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )
    text = done.stdout + done.stderr
    assert done.returncode == status, text
    assert "Traceback" not in text and "\tat " not in text, text
    return text


def write_rules(path, *rules):
    path.write_text(json.dumps({"version": 1, "rules": rules}))
    return path


def write_csv(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return path


def records(out, stream):
    return list(read_records(Path(out), stream))


def canonical(found):
    return sorted(json.dumps(record, sort_keys=True) for record in found)


class Reading:
    """Files read and counted in this process, with flags given as keywords."""

    def __init__(self, rules, *inputs, **flags):
        settings = load_settings({"rules": rules, "input": list(inputs), **flags})
        self.plan = load_plan(settings)
        locator, paths = self.plan.locator(), find_files(settings.paths)
        self.reader = FileReader(paths, settings.reading, locator, Decoder(locator))
        self.blocks = [piece.decoded for path in paths for piece in self.reader.read(path)]
        self.records = sum(block.records for block in self.blocks)
        self.rejects = [reject for block in self.blocks for reject in block.rejects]
        self.notices = [notice for block in self.blocks for notice in block.notices]
        self.times = [time for block in self.blocks for time in block.times.tolist()]

    def events(self):
        """Return the time and the name of each event that a rule names, in order."""
        return sorted(
            (iso(time), str(block.alarms[alarm]))
            for block in self.blocks
            for time, alarm, _, _ in block.batch.events.tolist()
        )

    def outcome(self):
        return simulate(self.plan, join([block.batch for block in self.blocks]), max(self.times))


def free_port():
    """Return a port that nothing listens on, and that no other test or connection will take.

    Each worker of pytest has a range of its own, below the ports that Linux gives to clients.
    """
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", port := next(_PORTS))):
            return port


def eventually(check, seconds=PATIENCE_S):
    """Wait until `check` returns something true. The limit only ends a test that has failed."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return result


def kill_tree(process):
    """SIGKILL a process that the test started, and its children."""
    if process.poll() is None:
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        for child in children:
            child.kill()
    process.wait()


class LiveJob:
    def __init__(self, log, *arguments, interval="500ms"):
        self._log = log
        with log.open("w") as output:
            command = [*COMMAND, "run", "--checkpoint-interval", interval, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=output, stderr=output)

    @property
    def text(self):
        return self._log.read_text()

    def wait(self, check, seconds=PATIENCE_S):
        def alive_and():
            assert self.process.poll() is None, self.text
            return check()

        return eventually(alive_and, seconds)

    def started(self):
        self.wait(lambda: "Monitoring" in self.text)
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        assert self.process.wait(150) == 0, self.text
        assert "Traceback" not in self.text
