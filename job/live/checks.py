"""Mistakes that should stop a live run before it starts."""

from pathlib import Path

from oncewatch.job.live.state.folder import folder_option
from oncewatch.job.plan import Plan, own_files
from oncewatch.job.reading.containers import list_files
from oncewatch.job.reading.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.runtime.jars import find_connector
from oncewatch.job.runtime.jvm import is_embedded
from oncewatch.job.settings import Settings
from oncewatch.rules.errors import UsageError


def check_settings(settings: Settings) -> None:
    if settings.topics and settings.paths:
        raise UsageError("one job reads either topics or files, not both")
    if len({topic.servers for topic in settings.topics}) > 1:
        raise UsageError("the input topics must all be at the same HOST:PORT")
    if settings.uses_kafka:
        find_connector(settings.kafka_jar)
    for path in settings.paths:
        if not Path(path).exists() and not any(sign in path for sign in "*?["):
            raise UsageError(f"the folder to follow, {path}, does not exist")
    if settings.watchdog and not settings.alertmanager:
        raise UsageError("--watchdog needs --alertmanager")
    if settings.metrics_host and not settings.metrics_port:
        raise UsageError("--metrics-host needs --metrics-port")
    if settings.metrics_port and not is_embedded(settings):
        raise UsageError("a cluster's own config.yaml sets its metrics, not --metrics-port")
    if settings.cluster and not (settings.state or folder_option("checkpoints", settings.flink)):
        raise UsageError(
            "a live job on a cluster needs --state, on a folder that all its machines share"
        )


def check_first_file(settings: Settings, plan: Plan) -> None:
    """A mistake in the flags should stop the command, not send every file to rejects."""
    files = [path for given in settings.paths for path in list_files(given, own_files(settings))]
    locator = plan.locator()
    reader = FileReader(files, settings.reading, locator, Decoder(locator))
    errors = []
    for path in files[:3]:
        try:
            next(reader.read(path), None)
        except UsageError as error:
            errors.append(error)
    if errors and len(errors) == len(files[:3]):
        raise errors[0]
