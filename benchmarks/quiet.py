"""What a quiet topic costs a job at some parallelism, and how soon one alarm opens an incident."""

import shutil
import time
from pathlib import Path

import psutil

from benchmarks.timing import Figures, cpu_seconds, resident_mib
from oncewatch.job.results import read_records
from oncewatch.job.status.files import StatusFiles
from tests.support.kafka import Broker
from tests.support.runs import LiveJob, kill_tree, write_rules

_RULE = {"name": "down", "sequence": ["down"], "by": "cell", "incident": {"at_least": 1}}
_SETTLING_S, _IDLE_S = 15, 20


def at_rest(folder: Path, broker: Broker, parallelism: int) -> Figures:
    """The topic has a partition for each subtask. An incident counts once it is committed."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    topic, out, state = broker.topic(parallelism), folder / "out", folder / "state"
    flags = ["--rules", write_rules(folder / "rules.yaml", _RULE), "--input", broker.url(topic)]
    flags += ["--out", out, "--state", state, "--max-delay", "2s", "--parallelism", parallelism]
    job = LiveJob(folder / "job.txt", *flags, interval="5s")
    process = psutil.Process(job.process.pid)
    try:
        job.wait(StatusFiles(state, {}).last_checkpoint)
        time.sleep(_SETTLING_S)
        used_s = cpu_seconds(process)
        time.sleep(_IDLE_S)
        share = (cpu_seconds(process) - used_s) / _IDLE_S
        sent_at = time.time()
        broker.send(topic, [{"time": int(sent_at), "alarm": "down", "cell": "c1"}])
        job.wait(lambda: list(read_records(out, "incidents")))
        return {
            "share of a core": round(share, 3),
            "incident s": round(time.time() - sent_at, 1),
            "MiB": resident_mib(process),
        }
    finally:
        kill_tree(job.process)
        shutil.rmtree(folder)
