"""`oncewatch run`, and the commands that prepare for it."""

from pathlib import Path
from typing import Annotated

import typer

from oncewatch.job.cli import options
from oncewatch.job.cli.options import option
from oncewatch.job.terminal import say
from oncewatch.rules.errors import UsageError

_LIVE, _FLINK = "Live", "Flink"
_LIVE_ONLY = (
    "state", "watch", "alertmanager", "watchdog", "metrics_port", "metrics_host", "page_port",
    "page_host", "page_url", "count_ttl", "keep",
)  # fmt: skip


@options.with_reading_options
def run(
    context: typer.Context,
    rules: options.Rules = None,
    input: options.Input = None,
    out: Annotated[
        str | None, option("DIR", "A folder, s3://..., or kafka://HOST:PORT/PREFIX.")
    ] = None,
    inventory: options.Inventory = None,
    maintenance: options.Maintenance = None,
    topology: options.Topology = None,
    core: options.Core = None,
    config: options.Config = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier results.")
    ] = False,
    streams: Annotated[
        list[str] | None, option("NAME,...", "Write only these, such as incidents,rejects.")
    ] = None,
    keep: Annotated[
        str | None, option("DURATION", "Write to dated folders, and remove older ones.", _LIVE)
    ] = None,
    follow: Annotated[
        bool,
        typer.Option(
            "--follow", help="Watch the input for new files and lines.", rich_help_panel=_LIVE
        ),
    ] = False,
    state: Annotated[
        str | None, option("DIR", "Checkpoint to this folder or s3://..., and resume.", _LIVE)
    ] = None,
    watch: Annotated[
        bool,
        typer.Option(
            "--watch",
            help="Take up changed rules and tables.",
            rich_help_panel=_LIVE,
        ),
    ] = False,
    max_delay: Annotated[
        str | None, option("DURATION", "How far alarms may be out of order. Default: 30s.", _LIVE)
    ] = None,
    max_lateness: Annotated[
        str | None,
        option("DURATION", "Further behind, a clock was set back. Default: 15m.", _LIVE),
    ] = None,
    history: Annotated[
        str | None,
        option("WHEN", "Believe times that are long past: auto (default), always or never.", _LIVE),
    ] = None,
    state_ttl: Annotated[
        str | None,
        option("DURATION", "Forget a quiet location's partial matches. Default: 7d.", _LIVE),
    ] = None,
    count_ttl: Annotated[
        str | None, option("DURATION", "Forget a quiet location's counts too.", _LIVE)
    ] = None,
    start_from: Annotated[
        str | None,
        option("WHEN", "For a topic not read before: earliest (default), now or a time.", _LIVE),
    ] = None,
    time_from: Annotated[
        str | None, option("WHAT", "On Kafka: alarm (default), record or arrival.", _LIVE)
    ] = None,
    checkpoint_interval: Annotated[str | None, option("DURATION", "Default: 5s.", _LIVE)] = None,
    delivery: Annotated[
        str | None, option("MODE", "Kafka output: exactly-once (default) or at-least-once.", _LIVE)
    ] = None,
    alertmanager: Annotated[
        list[str] | None, option("URL", "Send incidents there. Repeatable.", _LIVE)
    ] = None,
    alertmanager_ca: Annotated[str | None, option("FILE", "Its private CA, as PEM.", _LIVE)] = None,
    alertmanager_token: Annotated[
        str | None, option("FILE", "A file with its bearer token.", _LIVE)
    ] = None,
    alertmanager_header: Annotated[
        list[str] | None, option("NAME=VALUE", "Such as X-Scope-OrgID=noc. Repeatable.", _LIVE)
    ] = None,
    max_alert_hold: Annotated[
        str | None,
        option("DURATION", "Keep a short incident firing at most so long. Default: 15m.", _LIVE),
    ] = None,
    watchdog: Annotated[
        bool,
        typer.Option(
            "--watchdog", help="Keep an alert firing while input is judged.", rich_help_panel=_LIVE
        ),
    ] = False,
    metrics_port: Annotated[str | None, option("PORT", "Serve Prometheus metrics.", _LIVE)] = None,
    metrics_host: Annotated[
        str | None, option("ADDRESS", "Serve them only there. Default: every interface.", _LIVE)
    ] = None,
    page_port: Annotated[str | None, option("PORT", "Serve the live page.", _LIVE)] = None,
    page_host: options.PageHost = None,
    page_url: options.PageUrl = None,
    parallelism: Annotated[str | None, option("N", "Default: 1.", _FLINK)] = None,
    state_backend: Annotated[str | None, option("heap|rocksdb", "Default: heap.", _FLINK)] = None,
    max_pending: Annotated[
        str | None,
        option(
            "N",
            "The most partial matches, or waiting alarms, at one location. Default: 5000000.",
            _FLINK,
        ),
    ] = None,
    cluster: Annotated[str | None, option("HOST:PORT", "Submit to this cluster.", _FLINK)] = None,
    cluster_python: Annotated[
        str | None, option("PATH", "The TaskManagers' Python. Default: this one's path.", _FLINK)
    ] = None,
    kafka_jar: options.KafkaJar = None,
    schema_registry: options.SchemaRegistry = None,
    schema_registry_ca: options.SchemaRegistryCa = None,
    **reading: object,
) -> None:
    """Count episodes and raise incidents: replay files, or monitor a folder or a topic."""
    from oncewatch.job.settings import flag_of, load_settings

    settings = load_settings(context.params, required=("rules", "input", "out"))
    for name in _LIVE_ONLY:
        if getattr(settings, name) and not settings.is_live:
            raise UsageError(f"{flag_of(name)} is for live runs; add --follow, or read from Kafka")
    if not settings.topics and (settings.start_from or settings.time_from != "alarm"):
        raise UsageError("--start-from and --time-from are for runs that read from Kafka")
    if settings.schema_registry and not settings.topics:
        raise UsageError("--schema-registry is for Kafka; an Avro file has its schema in it")
    if settings.cluster:
        from oncewatch.job.runtime.cluster import check_cluster

        check_cluster(settings.cluster)
    if settings.is_live:
        from oncewatch.job.live.run import monitor

        monitor(settings)
    else:
        from oncewatch.job.replay.run import replay

        replay(settings)


_Repository = Annotated[
    str | None, option("URL", "A Maven repository to download from, without Maven.")
]
_To = Annotated[Path | None, option("DIR", "Default: the user's cache folder.")]


def fetch_kafka(repository: _Repository = None, to: _To = None) -> None:
    """Fetch Flink's Kafka connector and its libraries, and print where the connector is."""
    from oncewatch.job.runtime.jars import fetch_connector

    say(str(fetch_connector(repository, to)))


def fetch_s3(repository: _Repository = None, to: _To = None) -> None:
    """Fetch Flink's plug-in for s3:// folders, and print where it is."""
    from oncewatch.job.runtime.jars import S3, fetch

    say(str(fetch([S3], repository, to)[0]))
