"""oncewatch and its peers on one workload, each checked against the others' counts."""

import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path

import pyarrow.csv

from benchmarks.timing import Run, at_its_best, run
from benchmarks.workload import Workload
from oncewatch.job.results import part_files, read_records
from oncewatch.job.runtime.host import java_home
from oncewatch.job.runtime.jars import fetch_connector
from oncewatch.job.runtime.jvm import flink_command

ONCEWATCH = [sys.executable, "-m", "oncewatch.job"]
_PEER_JVM = ("-Xmx6g", "-XX:+UseParallelGC")


class Contest:
    """The first run's counts, by rule and location, are those that every later run must give."""

    def __init__(self, workload: Workload, limit_s: float) -> None:
        self.workload = workload
        self.out = workload.folder / "out"
        self.counts: Counter[tuple[str, str]] | None = None
        self._limit_s = limit_s

    def read_csv(self) -> Run:
        start = time.perf_counter()
        pyarrow.csv.read_csv(self.workload.alarms, pyarrow.csv.ReadOptions(use_threads=False))
        return Run(time.perf_counter() - start)

    def replay(self) -> Run:
        self._clear()
        return self._checked(run(self._ours(str(self.workload.alarms))))

    def backlog(self, topic: str) -> Run:
        """A live job never ends, so it is timed until its last occurrence is committed."""
        assert self.counts is not None, "run a replay first"
        self._clear()
        expected, lines = self.counts.total(), dict[Path, int]()

        def is_complete() -> bool:
            for path in set(part_files(self.out, "frequencies")) - lines.keys():
                lines[path] = path.read_bytes().count(b"\n")
            return sum(lines.values()) >= expected

        flags = ["--state", str(self.out / "state"), "--max-delay", "0s"]
        return self._checked(run([*self._ours(f"kafka://{topic}"), *flags], until=is_complete))

    def cep(self, parallelism: int, topic: str | None = None) -> Run:
        return self._peer([*self._cep_command, "CepJob"], parallelism, topic)

    def match_recognize(self, parallelism: int, topic: str | None = None) -> Run:
        module = [sys.executable, "-m", "benchmarks.peers.match_recognize"]
        return self._peer([*module, str(fetch_connector(None, None))], parallelism, topic)

    def peers(
        self, topic: str | None = None, parallelisms: Sequence[int] = (1, 2)
    ) -> dict[str, Callable[[], Run]]:
        peers = {"CEP": self.cep, "MATCH_RECOGNIZE": self.match_recognize}
        return {
            name: at_its_best(partial(peer, topic=topic), parallelisms)
            for name, peer in peers.items()
        }

    def _ours(self, source: str) -> list[str]:
        return [
            *ONCEWATCH,
            "run",
            *self.workload.flags(),
            "--input",
            source,
            "--out",
            str(self.out),
        ]

    def _peer(self, command: Sequence[str], parallelism: int, topic: str | None) -> Run:
        self._clear()
        workload = self.workload
        arguments = [topic or workload.alarms, self.out, parallelism, workload.within_ms]
        arguments += map(",".join, workload.sequences)
        env = os.environ | {"JVM_ARGS": " ".join(_PEER_JVM), "JAVA_HOME": str(java_home())}
        return self._checked(run([*command, *map(str, arguments)], self._limit_s, env=env))

    @cached_property
    def _cep_command(self) -> list[str]:
        *java, jars = flink_command(_PEER_JVM)
        classes = self.workload.folder.parent / "classes"
        path = os.pathsep.join([jars, str(fetch_connector(None, None)), str(classes)])
        source = Path(__file__).parent / "peers/CepJob.java"
        subprocess.run(["javac", "-proc:none", "-cp", path, "-d", classes, source], check=True)
        return [*java, path]

    def _clear(self) -> None:
        shutil.rmtree(self.out, ignore_errors=True)

    def _checked(self, done: Run) -> Run:
        if not done.hit_limit:
            records = read_records(self.out, "frequencies")
            counts = Counter((r["rule"], r.get("location", r)["cell"]) for r in records)
            self.counts = self.counts or counts
            if not counts or counts != self.counts:
                raise AssertionError(f"{counts.total()} occurrences against {self.counts.total()}")
        return done
