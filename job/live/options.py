"""Flink's options for a live job."""

import socket

from oncewatch.job.live.state.folder import KEPT, StateFolder
from oncewatch.job.live.state.snapshots import Snapshot
from oncewatch.job.runtime.glue import compile_glue
from oncewatch.job.runtime.jvm import classes_folder
from oncewatch.job.settings import Settings
from oncewatch.rules.errors import UsageError

REPORTER = "org.apache.flink.metrics.prometheus.BoundReporter"


def live_options(
    settings: Settings, folder: StateFolder | None, snapshot: Snapshot | None
) -> dict[str, str]:
    options = {
        "execution.checkpointing.interval": f"{settings.checkpoint_interval}ms",
        "execution.checkpointing.num-retained": str(KEPT),
        "execution.checkpointing.tolerable-failed-checkpoints": "10",
        "execution.checkpointing.incremental": "true",
        "execution.checkpointing.externalized-checkpoint-retention": "RETAIN_ON_CANCELLATION",
        # A job that never stays up for three minutes ends after about five.
        "restart-strategy.type": "exponential-delay",
        "restart-strategy.exponential-delay.max-backoff": "30s",
        "restart-strategy.exponential-delay.reset-backoff-threshold": "3min",
        "restart-strategy.exponential-delay.attempts-before-reset-backoff": "15",
        # A result crosses three shuffles on its way out.
        "execution.buffer-timeout.interval": "10ms",
    }
    if folder:
        options["execution.checkpointing.dir"] = folder.checkpoints.url
        options["execution.checkpointing.savepoint-dir"] = folder.savepoints.url
    if snapshot:
        # A claimed checkpoint is deleted once newer ones are complete. A savepoint stays.
        is_ours = folder is not None and folder.owns(snapshot)
        claim = "CLAIM" if is_ours and not snapshot.is_savepoint else "NO_CLAIM"
        options["execution.state-recovery.path"] = snapshot.folder.url
        options["execution.state-recovery.claim-mode"] = claim
    if settings.metrics_port:
        options |= _metrics_options(settings.metrics_host or "", settings.metrics_port)
    return options


def _metrics_options(host: str, port: int) -> dict[str, str]:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        where = f"{host} port {port}".strip()
        raise UsageError(f"cannot serve metrics on {where}: {error.strerror}") from None
    compile_glue("metrics", classes_folder())
    services = classes_folder() / "META-INF/services"
    services.mkdir(parents=True)
    factory = f"{REPORTER}$Factory"
    (services / "org.apache.flink.metrics.reporter.MetricReporterFactory").write_text(factory)
    return {
        "metrics.reporter.prometheus.factory.class": factory,
        "metrics.reporter.prometheus.host": host,
        "metrics.reporter.prometheus.port": str(port),
        "metrics.reporter.prometheus.filterLabelValueCharacters": "false",
    }
