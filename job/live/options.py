"""Flink's options for a live job."""

import socket
from dataclasses import replace

from py4j.protocol import Py4JJavaError
from pyflink.java_gateway import get_gateway

from oncewatch.job.live.state.folder import KEPT, StateFolder
from oncewatch.job.live.state.snapshots import Snapshot
from oncewatch.job.runtime.cluster import options_of
from oncewatch.job.runtime.environment import launcher_options
from oncewatch.job.runtime.glue import compile_glue
from oncewatch.job.runtime.jvm import LAUNCHED_BY_FLINK, classes_folder
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import warn
from oncewatch.rules.durations import format_duration
from oncewatch.rules.errors import UsageError

REPORTER = "org.apache.flink.metrics.prometheus.BoundReporter"
_INTERVAL, _MODE = "execution.checkpointing.interval", "execution.checkpointing.mode"
_BACKENDS = ("state.backend.type", "state.backend")


def checked_against_flink(settings: Settings) -> Settings:
    """Refuse what the job cannot run under, and say where it overrides the cluster.

    Returns the settings with the checkpoint interval that will hold.
    """
    cluster = _cluster_options(settings)
    own = dict.fromkeys(_BACKENDS, settings.state_backend) if settings.state_backend else {}
    options = {key: value.lower() for key, value in (cluster | own | dict(settings.flink)).items()}
    if options.get("jobmanager.scheduler") == "adaptive" or options.get("scheduler-mode"):
        raise UsageError(
            "the job cannot run under the adaptive scheduler, which changes its parallelism; "
            "remove jobmanager.scheduler and scheduler-mode from Flink's configuration"
        )
    if "forst" in next(filter(None, map(options.get, _BACKENDS)), ""):
        raise UsageError(
            "the ForSt backend cannot take the savepoint that stops the job; "
            "give --state-backend rocksdb or heap, and remove state.backend.type from --config"
        )
    if cluster.get(_MODE, "").upper() == "AT_LEAST_ONCE":
        warn(f"the job needs aligned barriers, so it overrides the cluster's {_MODE}")
    if _INTERVAL in settings.flink:
        return replace(settings, checkpoint_interval=_milliseconds(settings.flink[_INTERVAL]))
    is_default = settings.checkpoint_interval == Settings.checkpoint_interval
    theirs = cluster.get(_INTERVAL) if is_default else None
    if theirs and _milliseconds(theirs) != settings.checkpoint_interval:
        warn(
            f"the job checkpoints every {format_duration(settings.checkpoint_interval)}, and not "
            f"by the cluster's {_INTERVAL} of {theirs}; see --checkpoint-interval"
        )
    return settings


def is_highly_available(settings: Settings) -> bool:
    options = _cluster_options(settings)
    kind = options.get("high-availability.type") or options.get("high-availability") or "none"
    return kind.lower() != "none"


def _cluster_options(settings: Settings) -> dict[str, str]:
    if settings.cluster:
        return options_of(settings.cluster)
    return launcher_options() if LAUNCHED_BY_FLINK else {}


def _milliseconds(duration: str) -> int:
    try:
        return int(
            get_gateway().jvm.org.apache.flink.util.TimeUtils.parseDuration(duration).toMillis()
        )
    except Py4JJavaError:
        raise UsageError(f"Flink cannot read {duration!r} as its {_INTERVAL}") from None


def live_options(
    settings: Settings, folder: StateFolder | None, snapshot: Snapshot | None
) -> dict[str, str]:
    options = {
        _INTERVAL: f"{settings.checkpoint_interval}ms",
        "execution.checkpointing.num-retained": str(KEPT),
        "execution.checkpointing.tolerable-failed-checkpoints": "10",
        "execution.checkpointing.incremental": "true",
        "execution.checkpointing.externalized-checkpoint-retention": "RETAIN_ON_CANCELLATION",
        # A job that never stays up for three minutes ends after about five.
        "restart-strategy.type": "exponential-delay",
        "restart-strategy.exponential-delay.max-backoff": "30s",
        "restart-strategy.exponential-delay.reset-backoff-threshold": "3min",
        "restart-strategy.exponential-delay.attempts-before-reset-backoff": "15",
        # A result crosses three shuffles on its way out. But each flush wakes a thread, which is
        # much of what an idle job costs, so a job that waits long anyway flushes less often.
        "execution.buffer-timeout.interval": f"{min(100, max(10, settings.max_delay // 50))}ms",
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
