"""What a followed folder of old files costs a job that has read them."""

import shutil
import time
from pathlib import Path

import psutil

from benchmarks.timing import Figures, cpu_seconds
from oncewatch.job.status.files import StatusFiles
from tests.support.runs import LiveJob, kill_tree, write_rules

_RULE = {"name": "down", "sequence": ["down"], "by": "cell", "incident": {"at_least": 1}}
_IDLE_S = 60


def at_rest(folder: Path, files: int) -> Figures:
    shutil.rmtree(folder, ignore_errors=True)
    (given := folder / "in").mkdir(parents=True)
    for number in range(files):
        text = f"time,alarm,cell\n{1_700_000_000 + 60 * number},chat,c{number % 100}\n"
        (given / f"alarms-{number}.csv").write_text(text)
    flags = ["--rules", write_rules(folder / "rules.yaml", _RULE), "--input", given, "--follow"]
    flags += ["--out", folder / "out", "--state", folder / "state", "--max-delay", "0s"]
    began = time.perf_counter()
    job = LiveJob(folder / "job.txt", *flags, interval="5s")
    status, process = StatusFiles(folder / "state", {}), psutil.Process(job.process.pid)

    def lag_s() -> float:
        return float(time.time() - ((status.job() or {}).get("judged_through") or 0) / 1000)

    def took() -> float:
        return round(time.perf_counter() - began, 1)

    try:
        job.wait(lambda: lag_s() < 3, 3600)
        figures = {"first reading s": took()}
        time.sleep(20)
        used, first = cpu_seconds(process), status.last_checkpoint() or (0, 0)
        time.sleep(_IDLE_S)
        figures["share of a core"] = round((cpu_seconds(process) - used) / _IDLE_S, 3)
        figures["checkpoints"] = ((status.last_checkpoint() or first)[0] or 0) - (first[0] or 0)
        began = time.perf_counter()
        (given / "new.csv").write_text(f"time,alarm,cell\n{int(time.time())},down,c1\n")
        job.wait(status.incidents)
        figures["a new file's incident s"], began = took(), time.perf_counter()
        job.stop()
        return figures | {"stop s": took(), "has a savepoint": "the savepoint" in job.text}
    finally:
        kill_tree(job.process)
        shutil.rmtree(folder)
