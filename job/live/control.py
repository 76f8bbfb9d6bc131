"""Looking after a submitted job: here until it is stopped, on a cluster until it runs."""

import math
import re
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JJavaError
from pyflink.java_gateway import get_gateway

from oncewatch.job.live.state.snapshots import Snapshot
from oncewatch.job.runtime.cluster import checkpoints, failures, has_checkpoint
from oncewatch.job.runtime.errors import RunError, redact, root_cause
from oncewatch.job.runtime.filesystems import Url
from oncewatch.job.runtime.glue import load_glue
from oncewatch.job.runtime.jvm import notices_file
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import note, say, warn
from oncewatch.rules.durations import rounded
from oncewatch.rules.errors import UsageError

_START_TIMEOUT_S = 120
_STOP_TIMEOUT_S = 20
_CLOSING_S = 5
_SAVEPOINT_BYTES_PER_S = 10_000_000
_FUTILE_RESTARTS = 4
_CHECKPOINT_PATIENCE_MS = 20_000
_STABLE_MS = 60_000
_PASSING = re.compile(r"Time[dD]?[oO]ut|Connect|Socket|UnknownHost|Unavailable|Retriable")


class Supervisor:
    """Watches a job that runs in this command's JVM, and was restored from `snapshot`."""

    def __init__(self, job: Any, settings: Settings, log: Path, snapshot: Snapshot | None) -> None:
        self._job = job
        self._id = str(job.get_job_id())
        self._result = job.get_job_execution_result()
        self._settings = settings
        self._log = log
        self._snapshot = snapshot
        self._address = _rest_address(job)
        self._printed = self._failed_at = self._repeats = 0
        self._kind = ""
        self._completed, self._completed_at, self._warned_at = 0, time.monotonic(), -math.inf

    def watch(self) -> None:
        """Return at Ctrl-C or SIGTERM. A second one ends the command at once."""
        stopping = threading.Event()

        def ask_to_stop(number: int, _: object) -> None:
            stopping.set()
            signal.signal(number, signal.default_int_handler)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, ask_to_stop)
        say(f"Monitoring. Ctrl-C stops the job. Flink's log is {self._log}")
        while not stopping.wait(0.5):
            self._print_notices()
            if self._result.done():
                self._result.result()
                raise RunError(f"the job ended by itself; see {self._log}")
            # The mini-cluster goes away with a job that ends, and is slow while it is busy.
            with suppress(UsageError):
                self._check_failures()
                self._check_checkpoints()

    def stop(self, savepoints: Url) -> Url:
        """Stop without draining: what still waits is kept in the savepoint, not counted early."""
        say("Stopping...")
        # PyFlink's own stop_with_savepoint hands Java a Python enum, and fails.
        kind = get_gateway().jvm.org.apache.flink.core.execution.SavepointFormatType.CANONICAL
        deadline, stopped = time.monotonic() + _STOP_TIMEOUT_S, None
        with suppress(UsageError):
            deadline += checkpoints(self._address, self._id).size / _SAVEPOINT_BYTES_PER_S
        while not (stopped and stopped.isDone() and not stopped.isCompletedExceptionally()):
            self._print_notices()
            if time.monotonic() > deadline:
                raise RunError(
                    "no savepoint could be taken; the next run resumes from the last checkpoint"
                )
            # A job that is starting or restarting refuses, and is asked again.
            if stopped is None or stopped.isCompletedExceptionally():
                if self._result.done():
                    self._result.result()
                    break
                with suppress(Py4JJavaError):
                    stopped = self._job._j_job_client.stopWithSavepoint(False, savepoints.url, kind)
            time.sleep(0.2)
        # The operators are given a moment to close, so that the status says that the job has ended.
        deadline = time.monotonic() + _CLOSING_S
        while not self._result.done() and time.monotonic() < deadline:
            time.sleep(0.05)
        is_known = stopped and not stopped.isCompletedExceptionally()
        return Url.of(stopped.get()) if stopped and is_known else savepoints

    def _print_notices(self) -> None:
        with notices_file().open("rb") as file:
            file.seek(self._printed)
            text = file.read().rpartition(b"\n")[0]
        self._printed += len(text) + bool(text)
        for line in text.decode(errors="replace").splitlines():
            said = _without_secrets(re.sub("^(INFO|WARN) ", "", line), self._settings)
            (note if line.startswith("INFO ") else warn)(said)

    def _check_failures(self) -> None:
        for failed_at, trace in sorted(failures(self._address, self._id)):
            if failed_at <= self._failed_at:
                continue
            cause = _without_secrets(root_cause(trace), self._settings)
            if "SuppressRestartsException" in trace:
                raise RunError(f"the job ended: {cause}; see {self._log}")
            kind = cause.partition(":")[0].rpartition(".")[2][:100]
            is_repeat = kind == self._kind and failed_at - self._failed_at < _STABLE_MS
            self._repeats = self._repeats + 1 if is_repeat else 0
            self._failed_at, self._kind = failed_at, kind
            if self._repeats >= _FUTILE_RESTARTS and not _PASSING.search(cause):
                raise RunError(self._incurable(cause, trace))
            warn(f"the job failed, and restarts from its last checkpoint: {cause}")
            if self._settings.metrics_port:
                reporter = get_gateway().jvm.org.apache.flink.metrics.prometheus.BoundReporter
                reporter.countFailure(kind)

    def _check_checkpoints(self) -> None:
        """A task that is blocked on its output cannot say so itself."""
        now, completed = time.monotonic(), checkpoints(self._address, self._id).completed
        if completed > self._completed:
            self._completed, self._completed_at = completed, now
        waited_ms = int(1000 * (now - self._completed_at))
        is_long = waited_ms > 2 * self._settings.checkpoint_interval + _CHECKPOINT_PATIENCE_MS
        if is_long and now - self._warned_at >= 60:
            self._warned_at = now
            load_glue("live").Notices().tell(
                f"no checkpoint has completed for {rounded(waited_ms)}: the job is overloaded, "
                f"or cannot write to {self._settings.out} or to its state"
            )

    def _incurable(self, cause: str, trace: str) -> str:
        text = f"the job ended, since it fails after every restart: {cause}; see {self._log}"
        if self._snapshot and "Could not restore" in trace:
            folder = self._snapshot.folder
            text += f"\n{folder} cannot be restored; remove it to fall back to the one before"
        return text


def confirm_start(job: Any, settings: Settings) -> None:
    """Wait for a first checkpoint. A job that fails before it would only go on restarting."""
    assert settings.cluster is not None
    job_id, deadline = str(job.get_job_id()), time.monotonic() + _START_TIMEOUT_S
    while not has_checkpoint(settings.cluster, job_id):
        for _, trace in failures(settings.cluster, job_id):
            job.cancel()
            cause = _without_secrets(root_cause(trace), settings)
            raise RunError(f"the job failed as it started, and was cancelled: {cause}")
        if time.monotonic() > deadline:
            warn("the job has no checkpoint yet; see whether the cluster has free slots")
            return
        time.sleep(0.5)


def _without_secrets(text: str, settings: Settings) -> str:
    return redact(text, {**settings.kafka, **settings.flink})


def _rest_address(job: Any) -> tuple[str, int]:
    """The mini-cluster chooses its own port, and its job client does not give it away."""
    field = job._j_job_client.getClass().getDeclaredField("miniCluster")
    field.setAccessible(True)
    address = field.get(job._j_job_client).getRestAddress().get()
    return address.getHost(), address.getPort()
