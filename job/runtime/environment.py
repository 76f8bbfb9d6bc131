"""Flink's configuration for a run."""

import os
import sys
from collections.abc import Mapping

from pyflink.common import Configuration
from pyflink.datastream import StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

from oncewatch.job.runtime.host import package_folders
from oncewatch.job.runtime.jvm import LAUNCHED_BY_FLINK, is_embedded
from oncewatch.job.settings import MAX_PARALLELISM, Settings
from oncewatch.rules.errors import UsageError

# State written in one mode is invisible in the other, and the stages rely on ordered barriers.
_FIXED = {
    "python.execution-mode": "thread",
    "execution.runtime-mode": "STREAMING",
    "execution.checkpointing.unaligned.enabled": "false",
    "execution.checkpointing.mode": "EXACTLY_ONCE",
}


def create_environment(
    settings: Settings, options: Mapping[str, str]
) -> StreamExecutionEnvironment:
    """Layer the `flink` section of the config over `options`, and those over the defaults."""
    for key, value in _FIXED.items():
        if settings.flink.get(key, value).lower() != value.lower():
            raise UsageError(f"the Flink option {key} must be {value}")
    defaults = {"pipeline.max-parallelism": str(MAX_PARALLELISM), "pipeline.object-reuse": "true"}
    if settings.parallelism or not LAUNCHED_BY_FLINK:
        defaults["parallelism.default"] = str(settings.parallelism or 1)
    if settings.state_backend:
        defaults["state.backend.type"] = settings.state_backend.replace("heap", "hashmap")
    defaults |= _python_options(settings)
    if settings.cluster:
        host, port = settings.cluster
        defaults |= {"execution.target": "remote", "rest.address": host, "rest.port": str(port)}
    elif not LAUNCHED_BY_FLINK:
        defaults |= {"rest.bind-address": "localhost", "rest.bind-port": "0"}
        defaults |= {"jobmanager.bind-host": "localhost", "web.refresh-interval": "500ms"}

    configuration = Configuration()
    for key, value in {**defaults, **options, **settings.flink, **_FIXED}.items():
        configuration.set_string(key, value)
    if not settings.cluster:
        return StreamExecutionEnvironment.get_execution_environment(configuration)
    # Outside `flink run`, that call always gives a local environment, whatever the target.
    environments = get_gateway().jvm.org.apache.flink.streaming.api.environment
    remote = environments.StreamExecutionEnvironment(configuration._j_configuration)
    return StreamExecutionEnvironment(remote)


def launcher_options() -> dict[str, str]:
    """Return Flink's configuration, where Flink has started the command."""
    env = StreamExecutionEnvironment.get_execution_environment()
    return dict(env._j_stream_execution_environment.getConfiguration().toMap())


def application_job() -> str | None:
    """In application mode, return the id that the job has in every attempt, or else empty text."""
    if not LAUNCHED_BY_FLINK:
        return None
    options = launcher_options()
    is_application = options.get("execution.target") == "embedded"
    return str(options.get("$internal.pipeline.job-id", "")) if is_application else None


def _python_options(settings: Settings) -> dict[str, str]:
    """The interpreter in a cluster's TaskManager finds no virtual environment by itself."""
    if is_embedded(settings):
        return {"python.executable": sys.executable}
    return {
        "python.executable": settings.cluster_python or sys.executable,
        "python.pythonpath": os.pathsep.join(package_folders(settings.cluster_python)),
    }
