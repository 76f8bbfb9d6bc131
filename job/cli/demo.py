"""`oncewatch demo`."""

from pathlib import Path
from typing import Annotated

from oncewatch.job.cli.options import option
from oncewatch.job.terminal import say
from oncewatch.rules.errors import UsageError


def demo(
    out: Annotated[Path, option("DIR", "Default: demo-results.")] = Path("demo-results"),
) -> None:
    """Replay a made-up province's alarms through the telecom pack."""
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
