"""How a backlog's work divides among the TaskManagers of a cluster."""

import shutil
import subprocess
import time

import psutil

from benchmarks import topics
from benchmarks.contenders import ONCEWATCH, Contest
from benchmarks.timing import Figures, cpu_seconds
from tests.support.cluster import Cluster

_TASK_MANAGERS = 4


def further_months(short: Contest, long: Contest) -> Figures:
    """Return the processor time of each TaskManager for two backlogs, and what the longer adds.

    The difference leaves out what each process spends once: on Python's imports, on the inventory,
    and on compiling Java's code as it warms up.
    """
    figures: Figures = {}
    with topics.running_broker(short.workload.folder.parent) as broker:
        filled = [topics.fill(broker, c.workload, partitions=_TASK_MANAGERS) for c in (short, long)]
        for size in (1, _TASK_MANAGERS):
            short_s, long_s = map(divided, (short, long), filled, (size, size))
            added_s = round(sum(long_s) - sum(short_s), 1)
            figures[f"{size} TaskManagers"] = {"short": short_s, "long": long_s, "added": added_s}
    return figures


def divided(contest: Contest, topic: str, task_managers: int) -> list[float]:
    """Return each one's processor time, from when all tasks have started. Each has one slot."""
    shutil.rmtree(home := contest.workload.folder.parent / "cluster", ignore_errors=True)
    cluster = Cluster(home)
    try:
        cluster.launch("jobmanager.sh")
        workers = [cluster.launch("taskmanager.sh").pid for _ in range(task_managers)]
        cluster.wait_for_task_managers(task_managers)
        flags = ["--cluster", cluster.address, "--parallelism", str(task_managers)]
        arguments, is_complete = contest.backlog_job(topic, flags)
        subprocess.run([*ONCEWATCH, *arguments], check=True, capture_output=True)
        (job,) = cluster.get("jobs")["jobs"]
        while any(v["status"] != "RUNNING" for v in cluster.get(f"jobs/{job['id']}")["vertices"]):
            time.sleep(0.1)
        before = [cpu_seconds(psutil.Process(pid)) for pid in workers]
        while not is_complete():
            if cluster.get(f"jobs/{job['id']}")["state"] != "RUNNING":
                raise subprocess.SubprocessError(f"the job failed; see {home}/log")
            time.sleep(0.5)
        after = [cpu_seconds(psutil.Process(pid)) for pid in workers]
        contest.check()
    finally:
        cluster.stop()
    return [round(end - start, 1) for start, end in zip(before, after, strict=True)]
