"""Asking a Flink cluster about itself, over its REST API."""

from typing import Any, NamedTuple

import requests

from oncewatch.rules.errors import UsageError

_ENDED = ("FINISHED", "CANCELED", "FAILED")


def _get(address: tuple[str, int], path: str) -> Any:
    host, port = address
    try:
        # A proxy in the environment cannot reach this machine's own loopback.
        proxies = {"http": ""} if host in ("localhost", "127.0.0.1") else None
        response = requests.get(f"http://{host}:{port}/{path}", timeout=10, proxies=proxies)
        response.raise_for_status()
        return response.json()
    except requests.RequestException:
        raise UsageError(
            f"no Flink cluster answers at {host}:{port}; --cluster takes its REST address"
        ) from None


def check_cluster(address: tuple[str, int]) -> None:
    version = _get(address, "overview").get("flink-version", "unknown")
    if not version.startswith("2.3."):
        raise UsageError(f"the cluster runs Flink {version}, and the job needs 2.3")


def options_of(address: tuple[str, int]) -> dict[str, str]:
    return {entry["key"]: entry["value"] for entry in _get(address, "jobmanager/config")}


def is_running(address: tuple[str, int], job_id: str) -> bool:
    jobs = _get(address, "jobs")["jobs"]
    return any(job["id"] == job_id and job["status"] not in _ENDED for job in jobs)


class Checkpoints(NamedTuple):
    """What a cluster says of a job's checkpoints."""

    completed: int
    size: int
    """Of the last one, in bytes."""


def checkpoints(address: tuple[str, int], job_id: str) -> Checkpoints:
    found = _get(address, f"jobs/{job_id}/checkpoints")
    last = found["latest"]["completed"] or {}
    return Checkpoints(found["counts"]["completed"], last.get("state_size", 0))


def has_checkpoint(address: tuple[str, int], job_id: str) -> bool:
    is_up = _get(address, f"jobs/{job_id}/status")["status"] == "RUNNING"
    return is_up and checkpoints(address, job_id).completed > 0


def failures(address: tuple[str, int], job_id: str) -> list[tuple[int, str]]:
    """Return the time and the stack trace of the job's last failures, the latest first."""
    entries = _get(address, f"jobs/{job_id}/exceptions")["exceptionHistory"]["entries"]
    return [(entry["timestamp"], entry["stacktrace"]) for entry in entries]
