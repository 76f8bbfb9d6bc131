"""How a backlog's work divides among the TaskManagers of a cluster."""

import shutil
import subprocess
import time

import psutil

from benchmarks.contenders import ONCEWATCH, Contest
from benchmarks.timing import cpu_seconds
from tests.support.cluster import Cluster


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
