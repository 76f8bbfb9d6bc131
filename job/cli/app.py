"""The `oncewatch` command, and its exit statuses."""

import atexit
import gc
import io
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from oncewatch.job.cli import check, demo, run, status, workbench
from oncewatch.job.runtime.errors import RunError
from oncewatch.job.runtime.host import UNUSED_MODULES
from oncewatch.job.terminal import say, warn
from oncewatch.rules.errors import UsageError


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Say so if a flag that takes one value is given another."""
        single = {
            name
            for p in self.params
            if not p.multiple and not getattr(p, "is_flag", 0)
            for name in p.opts
        }
        earlier: dict[str, str] = {}
        for argument, following in zip(args, [*args[1:], ""], strict=False):
            name, joined, value = argument.partition("=")
            value = value if joined else following
            if name.startswith("--") and name in single:
                if earlier.get(name, value) != value:
                    warn(f"{name} is given twice, and takes one value; only the last is used")
                earlier[name] = value
        return super().parse_args(ctx, args)


app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    run.run,
    check.check,
    status.status,
    status.serve,
    run.fetch_kafka,
    run.fetch_s3,
):
    app.command(cls=_Command)(command)
for tool in (
    workbench.inspect,
    workbench.test,
    workbench.backtest,
    workbench.explain,
    workbench.mine,
    workbench.report,
    workbench.incidents,
    workbench.schema,
):
    app.command(cls=_Command, rich_help_panel="Workbench")(tool)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"oncewatch {version('oncewatch')}")
        raise typer.Exit


@app.callback()
def _overview(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Count ordered alarm episodes and raise incidents, on Apache Flink."""


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks is shown as an escape.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.path.insert(0, UNUSED_MODULES)
    # NumPy starts a busy thread for each core, for algebra that is never used here.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Else each of the many calls that build a job waits 5 ms for the thread that reads the input.
    sys.setswitchinterval(0.0005)
    # Loading modules and counting make many objects and few cycles, and at the end none matters.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    try:
        app(prog_name="oncewatch")
    except (UsageError, RunError, OSError) as error:
        for line in str(error).splitlines():
            warn(line, "error", "bold red")
        sys.exit(2 if isinstance(error, UsageError) else 1)
