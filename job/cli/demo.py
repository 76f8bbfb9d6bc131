"""`oncewatch demo`."""

from pathlib import Path
from typing import Annotated

import typer

from oncewatch.job.cli.options import option
from oncewatch.job.terminal import say
from oncewatch.rules.errors import UsageError


def demo(
    out: Annotated[Path, option("DIR", "Default: demo-results.")] = Path("demo-results"),
    live: Annotated[
        bool, typer.Option("--live", help="Run a live job through storms, with its page.")
    ] = False,
    page_port: Annotated[
        int | None, typer.Option(min=1, max=65535, metavar="PORT", help="Default: a free one.")
    ] = None,
) -> None:
    """Replay a made-up province's alarms through the telecom pack, or watch it live."""
    if live:
        from oncewatch.job.demo.live import live_demo

        live_demo(out / "live", page_port)
    elif page_port:
        raise UsageError("--page-port needs --live")
    else:
        _replay(out)


def _replay(out: Path) -> None:
    from oncewatch.job import results
    from oncewatch.job.demo.province import Province
    from oncewatch.job.replay.run import replay
    from oncewatch.job.report.page import write_report
    from oncewatch.job.settings import Settings

    alarms, inventory = out / "demo-input/alarms.csv", out / "demo-input/inventory.csv"
    if not alarms.exists():
        try:
            results.refuse_earlier_results(out)
        except UsageError:
            raise UsageError(
                f"{out} holds results that are not the demo's; choose another --out"
            ) from None
    results.make_folder(alarms.parent)
    province = Province()
    province.write(alarms, inventory)
    say(
        f"Made two days of alarms, with {len(province.outages)} planted outages, in {alarms.parent}"
    )
    settings = Settings("telecom", (str(alarms),), out, inventory, overwrite=True)
    replay(settings)
    say(f"Open {write_report(out)} in a browser to explore them")
