"""`oncewatch mine`: from a history to a rule file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import yaml

from oncewatch.job.plan import Plan, check_maps
from oncewatch.job.reading.events.batches import join
from oncewatch.job.reading.intake import Intake
from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.results import make_folder
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import meter, say, show_table
from oncewatch.job.workbench.history import read_history
from oncewatch.job.workbench.mining.search import Finding, History, Miner
from oncewatch.operators.arrays import changes, order_by_time
from oncewatch.operators.batches.events import duplicates
from oncewatch.rules.durations import format_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Episode, Rule
from oncewatch.rules.network.keys import numbered


@dataclass(frozen=True)
class Search:
    """The settings of `mine`."""

    by: tuple[str, ...]
    within_ms: int
    top: int
    max_length: int
    min_count: int


def mine(settings: Settings, search: Search, out: Path) -> None:
    history, names = _read(settings, search)
    findings = []
    if len(history.times):
        with meter() as progress:
            progress.update("Crediting each alarm to its likeliest causes")
            miner = Miner(history, names, search.within_ms)
            findings = miner.mine(search.top, search.max_length, search.min_count, progress.update)
    if not findings:
        raise UsageError(
            f"no episode occurs {search.min_count:,} times and more often than chance; "
            "try a lower --min-count, or another --within or --by"
        )
    make_folder(out.parent)
    out.write_text(_rule_file(findings, search), "utf-8")
    rows = [
        (rank, " > ".join(finding.sequence), finding.count, f"{finding.score:.2f}")
        for rank, finding in enumerate(findings, 1)
    ]
    say()
    show_table("Episodes", ["rank", "sequence", "occurrences", "score"], rows)
    say(f"The rules are in {out}")


def _read(settings: Settings, search: Search) -> tuple[History, list[str]]:
    """Return the raised alarms, and their names.

    Clears are left out: every alarm is followed by its own, which would crowd out all else.
    """
    rules = [Rule("mine", Episode(["any"], search.within_ms), search.by)]
    plan = Plan(rules, load_inventory(settings.inventory, rules, settings.reading))
    check_maps(settings, plan)
    intake = Intake()
    batch = join([decoded.batch for decoded in read_history(settings, plan, intake)])
    raised = {alarm: name for alarm, name in intake.alarms.items() if isinstance(name, str)}
    numbers, keys = numbered(batch.keys(0))
    # The order of the locations, and of tied alarms, must not depend on that of the records.
    locations = pc.rank(keys).to_numpy().astype(np.int32)[numbers][batch.slot_numbers]
    events = batch.events
    is_left_out = np.isin(events["alarm"], list(intake.alarms.keys() - raised.keys()))
    rows = np.flatnonzero(~(is_left_out | duplicates(events, locations)))
    rows = rows[order_by_time(locations[rows], events["time"][rows])]
    locations, times, alarms = locations[rows], events["time"][rows], events["alarm"][rows]
    instants = changes(locations, times).cumsum()
    tied = np.flatnonzero(np.bincount(instants)[instants] > 1)
    alarms[tied] = alarms[tied][np.lexsort((alarms[tied], instants[tied]))]
    return History(times, alarms, changes(locations).cumsum() - 1), sorted(raised.values())


def _rule_file(findings: Sequence[Finding], search: Search) -> str:
    lines = ["version: 1", "rules:"]
    for rank, finding in enumerate(findings, 1):
        words = (re.sub(r"\W+", "-", name.lower())[:30].strip("-") for name in finding.sequence)
        rule: dict[str, object] = {
            "name": f"{rank}-{'-then-'.join(words)}",
            "sequence": finding.sequence,
            "within": format_duration(search.within_ms),
        }
        if search.by:
            rule["by"] = list(search.by) if search.by[1:] else search.by[0]
        text = yaml.safe_dump(
            [rule], default_flow_style=None, sort_keys=False, allow_unicode=True, width=1 << 20
        )
        lines.append(f"  # {finding.count:,} occurrences, score {finding.score:.2f}")
        lines += [f"  {line}" for line in text.rstrip("\n").split("\n")]
    return "\n".join([*lines, ""])
