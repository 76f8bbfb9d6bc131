"""A job's status as it is shown, and whether the job is healthy. Time is an argument."""

from collections.abc import Iterator
from typing import Any

from oncewatch.job.status.files import StatusFiles
from oncewatch.operators.records import iso
from oncewatch.rules.durations import rounded

MAX_LAG_MS = 60_000
_SILENT_MS = 7000
_CHECKPOINT_PATIENCE_MS = 20_000
_FAULTS = ("broker", "transaction", "folder")
_OF_A_RULE = ("name", "version", "sequence", "condition", "occurrences")

Status = dict[str, Any]


def status_of(files: StatusFiles, wall: int) -> Status:
    """Return all but the incidents themselves. Times are in ISO form."""
    job = files.job()
    if job is None:
        problem = f"no job has written its status in {files.folder} yet"
        return _NOTHING | {"problems": [problem]}
    checkpoint, through, watch = files.last_checkpoint(), job["judged_through"], job["watch"]
    has_ended, silent_ms = files.has_ended(job["started"]), max(0, wall - job["written"])
    is_stale = has_ended or silent_ms > 3 * job["every_ms"] + _SILENT_MS
    problems = [_absence(has_ended, silent_ms)] if is_stale else [*_problems(job, checkpoint, wall)]
    return {
        "healthy": not problems,
        "problems": problems,
        "stale": is_stale,
        "restoring": job.get("restoring", False),
        "job": job["job"],
        "started": iso(job["started"]),
        "updated": iso(job["written"]),
        "lag_ms": through and max(0, (wall if is_stale else job["written"]) - through),
        "last_checkpoint": checkpoint
        and {"id": checkpoint[0], "time": iso(checkpoint[1]), "age_ms": wall - checkpoint[1]},
        "rules": [
            {name: rule[name] for name in _OF_A_RULE}
            | {name: rule.get(name) for name in ("description", "per")}
            | {"since": iso(rule["since"]), "last_match": _iso(rule["last_match"])}
            for rule in job["rules"]
        ],
        "watch": watch and watch | {"last_change": _iso(watch["last_change"])},
        "rejects": {
            reason: own | {"last": iso(own["last"])} for reason, own in job["rejects"].items()
        },
        "skewed_clocks": job["skewed_clocks"],
        "skews_ms": job["skews"],
        "waits": [wait | {"since": iso(wait["since"])} for wait in job["waits"]],
        "alertmanagers": {name: fault or None for name, fault in job["alertmanagers"].items()},
        "open_incidents": sum(one["status"] == "opened" for one in files.incidents()),
        "activity": job["activity"],
    }


_NOTHING: Status = {
    "healthy": False,
    "problems": [],
    "stale": True,
    "restoring": False,
    **dict.fromkeys(
        ("job", "started", "updated", "lag_ms", "last_checkpoint", "watch", "activity")
    ),
    "rules": [],
    "rejects": {},
    "skewed_clocks": 0,
    "skews_ms": {},
    "waits": [],
    "alertmanagers": {},
    "open_incidents": 0,
}


def _absence(has_ended: bool, silent_ms: int) -> str:
    if has_ended:
        return f"the job is not running: it stopped or failed {rounded(silent_ms)} ago"
    return f"the job is not running, or cannot write its status: silent for {rounded(silent_ms)}"


def _problems(
    job: dict[str, Any], checkpoint: tuple[int | None, int] | None, wall: int
) -> Iterator[str]:
    written, through = job["written"], job["judged_through"]
    is_behind = through is None or written - through > MAX_LAG_MS
    for wait in [wait for wait in job["waits"] if is_behind or wait["kind"] in _FAULTS][:3]:
        yield f"waiting {rounded(written - wait['since'])} for {wait['subject']}: {wait['detail']}"
    if job.get("restoring"):
        yield "the job is still restoring its incidents, so any listed are from before its start"
    if through is None:
        yield "the job has not read its input to the end since it started"
    elif is_behind:
        yield f"the job is {rounded(written - through)} behind its input"
    if fault := job.get("input_fault"):
        yield fault
    if refusal := job.get("refusal"):
        yield f"Alertmanager refuses {refusal}"
    waited_ms = wall - max(job["started"], checkpoint[1] if checkpoint else 0)
    if waited_ms > 2 * job["checkpoint_interval_ms"] + _CHECKPOINT_PATIENCE_MS:
        yield f"no checkpoint has completed for {rounded(waited_ms)}"
    for name, cause in job["watch"]["refused"].items() if job["watch"] else ():
        yield f"a change of the {name} was not taken up: {cause}"
    if (members := job["alertmanagers"]) and all(members.values()):
        causes = ", ".join(f"{name}: {fault}" for name, fault in members.items())
        yield f"no Alertmanager takes alerts ({causes})"


def _iso(time: int | None) -> str | None:
    return None if time is None else iso(time)
