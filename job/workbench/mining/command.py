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
from oncewatch.job.workbench.mining.history import History
from oncewatch.job.workbench.mining.predict import Prediction, Predictor
from oncewatch.job.workbench.mining.search import Miner
from oncewatch.operators.arrays import changes, order_by_time
from oncewatch.operators.batches.events import duplicates
from oncewatch.operators.records import iso
from oncewatch.rules.durations import format_duration, short_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Episode, Rule
from oncewatch.rules.names import did_you_mean, fold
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
    rules = [
        (f"{own.count:,} occurrences, score {own.score:.2f}", _rule(rank, own.sequence, search))
        for rank, own in enumerate(findings, 1)
    ]
    _write(out, rules)
    rows = [
        (rank, " > ".join(finding.sequence), finding.count, f"{finding.score:.2f}")
        for rank, finding in enumerate(findings, 1)
    ]
    say()
    show_table("Episodes", ["rank", "sequence", "occurrences", "score"], rows)
    say(f"The rules are in {out}")


def predict(settings: Settings, search: Search, alarm: str, lead_ms: int, out: Path) -> None:
    history, names = _read(settings, search)
    if fold(alarm) not in (folded := list(map(fold, names))):
        raise UsageError(f"--predict: the input never raises {alarm!r}{did_you_mean(alarm, names)}")
    alarm = names[target := folded.index(fold(alarm))]
    predictor = Predictor(history, names, target, range(max(1, lead_ms), search.within_ms + 1))
    with meter() as progress:
        found = predictor.predict(search.top, search.max_length, search.min_count, progress.update)
    when = f"{format_duration(lead_ms)} to {format_duration(search.within_ms)}"
    say()
    say(
        f"Rules are chosen on the alarms before {iso(predictor.split)[:19].replace('T', ' ')} UTC, "
        f"with {predictor.earlier.alarms:,} of {alarm!r}, and tried on the rest, with "
        f"{predictor.later.alarms:,}."
    )
    if found:
        headers = ["sequence", "warnings", "precision", "by chance", "recall", "by chance"]
        headers += ["median lead", "earlier precision", "verdict"]
        show_table("\nOn the later part alone", headers, map(_row, found))
    if not (held := [own for own in found if own.verdict == "holds"]):
        cause = "none of these" if found else "no episode beats chance on the earlier part, so none"
        raise UsageError(
            f"nothing holds: {cause} can be trusted to come {when} before {alarm!r}, and no rule "
            "is written; try a longer log, or another --lead, --within or --by"
        )
    rules = []
    for rank, own in enumerate(held, 1):
        _, warnings, precision, chance, recall, _, lead, *_ = _row(own)
        comment = (
            f"On the later part: {warnings:,} warnings, precision {precision} ({chance} by "
            f"chance), recall {recall}, median lead {lead}"
        )
        summary = re.sub("[{}]", "", f"{alarm} may follow in {when}")
        incident = {"at_least": 1, "over": format_duration(search.within_ms), "severity": "warning"}
        incident["annotations"] = {"warning": summary}
        rules.append((comment, _rule(rank, own.sequence, search) | {"incident": incident}))
    _write(out, rules)
    say(f"The rules that hold are in {out}")


def _row(prediction: Prediction) -> list[object]:
    later = prediction.later
    shares = later.precision, later.chance, later.recall, later.chance_recall
    return [
        " > ".join(prediction.sequence),
        later.warnings,
        *(f"{share:.1%}" if later.warnings else "" for share in shares),
        "" if later.lead_ms is None else short_duration(later.lead_ms),
        f"{prediction.earlier.precision:.1%}",
        prediction.verdict,
    ]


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


def _rule(rank: int, sequence: Sequence[str], search: Search) -> dict[str, object]:
    words = (re.sub(r"\W+", "-", name.lower())[:30].strip("-") for name in sequence)
    rule: dict[str, object] = {"name": f"{rank}-{'-then-'.join(words)}", "sequence": sequence}
    if len(sequence) > 1:
        rule["within"] = format_duration(search.within_ms)
    if search.by:
        rule["by"] = list(search.by) if search.by[1:] else search.by[0]
    return rule


def _write(out: Path, rules: Sequence[tuple[str, dict[str, object]]]) -> None:
    """Write a rule file, with a comment above each rule."""
    lines = ["version: 1", "rules:"]
    for comment, rule in rules:
        text = yaml.safe_dump(
            [rule], default_flow_style=None, sort_keys=False, allow_unicode=True, width=1 << 20
        )
        lines += [f"  {line}" for line in (f"# {comment}", *text.rstrip("\n").split("\n"))]
    make_folder(out.parent)
    out.write_text("\n".join([*lines, ""]), "utf-8")
