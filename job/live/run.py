"""The start of a live run: its settings are checked, and Java starts while the rest loads."""

import ssl
from contextlib import ExitStack
from pathlib import Path

from oncewatch.job import results
from oncewatch.job.runtime.jars import find_connector
from oncewatch.job.runtime.jvm import LIVE_OPTIONS, flink_errors, is_embedded, jvm
from oncewatch.job.settings import Settings, Topic, flag_of
from oncewatch.rules.errors import UsageError


def monitor(settings: Settings) -> None:
    _check(settings)
    log_folder = next((p for p in (settings.state, settings.out) if isinstance(p, Path)), Path())
    results.make_folder(log_folder)
    log = log_folder.resolve() / results.LOG
    with jvm(settings, log, LIVE_OPTIONS) as flink, ExitStack() as stack:
        from oncewatch.job.live.launch import launch

        flink.connect()
        stack.enter_context(flink_errors(settings, log))
        launch(settings, log, stack)


def _check(settings: Settings) -> None:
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
    for name in ("alertmanager_ca", "alertmanager_token", "alertmanager_header"):
        if getattr(settings, name) and not settings.alertmanager:
            raise UsageError(f"{flag_of(name)} needs --alertmanager")
    for name in ("alertmanager_ca", "alertmanager_token", "schema_registry_ca"):
        if path := getattr(settings, name):
            _check_file(path, flag_of(name), is_ca=name.endswith("_ca"))
    if settings.alertmanager_token and any("@" in url for url in settings.alertmanager):
        raise UsageError("give Alertmanager either a login in its URL or --alertmanager-token")
    if settings.keep and isinstance(settings.out, Topic):
        raise UsageError("--keep is for a folder; a topic has its own retention")
    if settings.metrics_host and not settings.metrics_port:
        raise UsageError("--metrics-host needs --metrics-port")
    if settings.page_host and not settings.page_port and is_embedded(settings):
        raise UsageError("--page-host needs --page-port")
    if settings.metrics_port and not is_embedded(settings):
        raise UsageError("a cluster's own config.yaml sets its metrics, not --metrics-port")


def _check_file(path: Path, flag: str, is_ca: bool) -> None:
    """The error never quotes the path, where someone may have put the token itself."""
    try:
        if not path.read_bytes().strip():
            raise UsageError(f"{flag}: the file is empty")
        if is_ca:
            ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise UsageError(f"{flag}: the file holds no certificate in PEM form") from None
    except OSError as error:
        raise UsageError(f"{flag} names a file, which cannot be read: {error.strerror}") from None
