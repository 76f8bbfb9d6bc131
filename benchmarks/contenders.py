"""oncewatch and its peers on one workload, each checked against the others' counts."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pyarrow.csv

from benchmarks import logs
from benchmarks.timing import Run, at_its_best, run
from benchmarks.workload import Workload
from oncewatch.job.results import LOG, part_files, read_records
from oncewatch.job.runtime.host import java_home
from oncewatch.job.runtime.jars import fetch_connector
from oncewatch.job.runtime.jvm import QUICK_START, flink_command

ONCEWATCH = [sys.executable, "-m", "oncewatch.job"]
_PEER_JVM = ("-Xmx6g", "-XX:+UseParallelGC", QUICK_START)
_TOTAL = {"rule", "cell", "count"}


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

    def replay(self, flags: Sequence[str] = ()) -> Run:
        self._clear()
        return self._checked(run([*ONCEWATCH, *self._ours(str(self.workload.alarms)), *flags]))

    def backtest(self, flags: Sequence[str] = ()) -> Run:
        """It writes no results, so its counts are held against the others' by rule alone."""
        arguments = ["backtest", *self.workload.flags(), "--input", str(self.workload.alarms)]
        self.workload.folder.mkdir(exist_ok=True)
        done = run(
            [*ONCEWATCH, *arguments, *flags, "--json"],
            output=(path := self.workload.folder / "backtest.json"),
        )
        if self.counts is None:
            self.replay()
        expected = Counter[str]()
        for (rule, _), size in (self.counts or {}).items():
            expected[rule] += size
        found = {
            rule["name"]: rule["occurrences"] for rule in json.loads(path.read_text())["rules"]
        }
        if Counter(found) != expected:
            raise AssertionError(f"{found} against {expected}")
        return done

    def replay_log(self, form: str) -> Run:
        path, flags = logs.written(self.workload, form)
        self._clear()
        return self._checked(run([*ONCEWATCH, *self._ours(str(path)), *flags]))

    def backlog(self, topic: str, flags: Sequence[str] = ()) -> Run:
        """A live job never ends, so it is timed until its last occurrence is committed."""
        arguments, is_complete = self.backlog_job(topic, flags)
        done = self._checked(run([*ONCEWATCH, *arguments], until=is_complete))
        log = (self.out / "state" / LOG).read_text()
        if "Failed to trigger or complete checkpoint" in log:
            raise AssertionError(f"a checkpoint failed; see {self.out}/state/{LOG}")
        return done._replace(checkpoints=log.count("Completed checkpoint"))

    def backlog_job(self, topic: str, flags: Sequence[str]) -> tuple[list[str], Callable[[], bool]]:
        """Return the command's arguments, and a test of whether it has written everything."""
        if self.counts is None:
            self.replay()
        self._clear()
        expected, lines = (self.counts or Counter()).total(), dict[Path, int]()

        def is_complete() -> bool:
            for path in set(part_files(self.out, "frequencies")) - lines.keys():
                lines[path] = path.read_bytes().count(b"\n")
            return sum(lines.values()) >= expected

        live = ["--state", str(self.out / "state"), "--max-delay", "0s", *flags]
        return [*self._ours(f"kafka://{topic}"), *live], is_complete

    def own_job(self, form: str, is_alone: bool = False, java_options: str = "") -> Run:
        self._clear()
        if not (rows := self.workload.folder / "rows.csv").exists():
            rows.write_bytes(self.workload.alarms.read_bytes().partition(b"\n")[2])
        arguments = [str(self.workload.folder), str(self.out), form, *["alone"] * is_alone]
        path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
        env = os.environ | {"JAVA_HOME": str(java_home()), "PATH": path}
        env |= {"FLINK_LOG_DIR": str(self.workload.folder), "JVM_ARGS": java_options}
        done = run([sys.executable, "-m", "benchmarks.own_job", *arguments], env=env)
        for part in self.out.glob("*/part-*"):
            part.rename(f"{part}.jsonl")
        return done if is_alone else self._checked(done)

    def clickhouse(self, parallelism: int) -> Run:
        return self._peer([sys.executable, "-m", "benchmarks.peers.clickhouse"], parallelism, None)

    def cep(self, parallelism: int, topic: str | None = None) -> Run:
        return self._peer([*self._cep_command, "CepJob"], parallelism, topic)

    def match_recognize(self, parallelism: int, topic: str | None = None) -> Run:
        module = [sys.executable, "-m", "benchmarks.peers.match_recognize"]
        return self._peer([*module, str(fetch_connector(None, None))], parallelism, topic)

    def peers(
        self, names: Sequence[str], topic: str | None = None, parallelisms: Sequence[int] = (1, 2)
    ) -> dict[str, Callable[[], Run]]:
        peers: dict[str, Callable[[int], Run]] = {
            "CEP": partial(self.cep, topic=topic),
            "MATCH_RECOGNIZE": partial(self.match_recognize, topic=topic),
            "ClickHouse": self.clickhouse,
        }
        return {name: at_its_best(peers[name], parallelisms) for name in names}

    def check(self) -> None:
        counts = counts_of(read_records(self.out, "frequencies"))
        self.counts = self.counts or counts
        if not counts or counts != self.counts:
            raise AssertionError(f"{counts.total()} occurrences against {self.counts.total()}")

    def _ours(self, source: str) -> list[str]:
        return ["run", *self.workload.flags(), "--input", source, "--out", str(self.out)]

    def _peer(self, command: Sequence[str], parallelism: int, topic: str | None) -> Run:
        self._clear()
        workload = self.workload
        arguments = [topic or workload.alarms, self.out, parallelism, workload.within_ms]
        arguments += workload.patterns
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
            self.check()
        return done


def counts_of(records: Iterable[dict[str, Any]]) -> Counter[tuple[str, str]]:
    """Each record is one occurrence, except that ClickHouse's are totals."""
    counts = Counter[tuple[str, str]]()
    for record in records:
        cell = record.get("location", record)["cell"]
        counts[record["rule"], cell] += record["count"] if record.keys() == _TOTAL else 1
    return counts
