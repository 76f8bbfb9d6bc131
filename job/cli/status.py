"""The commands that look at a live job."""

import json
import threading
import time
from typing import TYPE_CHECKING, Annotated

import typer

from oncewatch.job.cli import options
from oncewatch.job.cli.options import option
from oncewatch.job.terminal import say
from oncewatch.rules.errors import UsageError

if TYPE_CHECKING:
    from oncewatch.job.settings import Settings
    from oncewatch.job.status.files import StatusFiles

_Folder = Annotated[
    str | None, typer.Argument(metavar="[STATE]", help="The job's --state.", show_default=False)
]
_State = Annotated[str | None, option("DIR", "The same, as a flag.")]


def status(
    context: typer.Context,
    folder: _Folder = None,
    state: _State = None,
    config: options.Config = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what a live job is doing. The exit status is 0 if it is healthy, and 1 if not."""
    from oncewatch.job.status.health import status_of
    from oncewatch.job.status.show import show_status

    _, files = _files(context)
    found = status_of(files, time.time_ns() // 1_000_000)
    incidents = [one for one in files.incidents() if one["status"] == "opened"]
    del found["activity"]
    if as_json:
        typer.echo(json.dumps(found | {"incidents": incidents}))
    else:
        show_status(found, incidents)
    raise typer.Exit(0 if found["healthy"] else 1)


def serve(
    context: typer.Context,
    folder: _Folder = None,
    state: _State = None,
    config: options.Config = None,
    page_port: Annotated[str | None, option("PORT", "Default: 9250.")] = None,
    page_host: options.PageHost = None,
    page_url: options.PageUrl = None,
) -> None:
    """Serve the live page of a job that runs elsewhere, such as on a cluster."""
    from oncewatch.job.status.server import LOOPBACK, PORT, serving

    settings, files = _files(context)
    address = settings.page_host or LOOPBACK, settings.page_port or PORT
    with serving(files, *address, settings.page_url) as url:
        say(f"The page is at {url}. Ctrl-C stops serving it.")
        try:
            threading.Event().wait()
        except KeyboardInterrupt:
            return


def _files(context: typer.Context) -> tuple["Settings", "StatusFiles"]:
    from oncewatch.job.settings import load_settings
    from oncewatch.job.status.files import StatusFiles

    flags = context.params | {"state": context.params["folder"] or context.params["state"]}
    settings = load_settings(flags, required=("state",))
    assert settings.state is not None
    if not (files := StatusFiles(settings.state, settings.flink)).exists:
        raise UsageError(f"there is no folder {settings.state}; give the job's --state")
    return settings, files
