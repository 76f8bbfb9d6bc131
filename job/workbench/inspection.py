"""`oncewatch inspect`: what a file holds, and how to read it."""

import json
import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from oncewatch.job.plan import Plan
from oncewatch.job.reading.advice.survey import Survey
from oncewatch.job.reading.choosing import TableReading
from oncewatch.job.reading.events.decoder import Decoded, Decoder
from oncewatch.job.reading.events.timeforms import order_shown_by
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.terminal import say, show_table
from oncewatch.operators.records import iso
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Episode, Rule
from oncewatch.rules.names import fold, quoted

_SHOWN_COLUMNS = 40
_SHOWN_ALARMS = 10
_SHOWN_EVENTS = 5
_CELL_CHARS = 60


def inspect(path: Path, options: ReadOptions, plan: Plan | None, given: Sequence[str]) -> None:
    """Print what a file holds, and last a command with the flags that were `given`."""
    survey = Survey(path, options, plan.locator() if plan else None)
    table, sample = survey.table, survey.sample
    say(f"{table.origin.name}: {table.describe()}", "bold")
    records = f"{sample.size + sample.unsplit:,} records"
    say(f"It has {records}." if sample.is_whole else f"This is from a sample: its first {records}.")
    if table.origin.name != str(path):
        say("This is the file's first table. A run reads its others in the same way.")
    say()
    own = [column for column in sample.cells if column != "file" or column in table.columns]
    rows = [
        (column, sample.variety[column], _cut(next(iter(sample.filled(column)), "")))
        for column in own[:_SHOWN_COLUMNS]
    ]
    title = "Columns" if len(rows) == len(own) else f"Columns (the first of {len(own):,})"
    show_table(title, ["column", "values", "the first"], rows)
    choices = [(role, column, why) for role, (column, why) in survey.choices.items()]
    show_table("Taken for", ["role", "column", "why"], [*choices, *_clears(survey)])
    try:
        _show_events(survey, _decoded(survey))
    except UsageError as error:
        say(f"It cannot be read yet: {error}\n")
    if survey.doubts:
        say("Doubts", "bold")
        for doubt in survey.doubts:
            say(f"- {doubt}")
        say()
    rules = [] if plan else ["--rules", "rules.yaml"]
    say("To replay it:", "bold")
    command = ["oncewatch", "run", *rules, *given, *survey.flags]
    say(shlex.join([*command, "--out", "results"]))


def _clears(survey: Survey) -> list[tuple[str, str, str]]:
    try:
        layout = survey.layout()
    except UsageError:
        return []
    rows = [("clears", column, f"where it is {value!r}") for column, value in layout.clears]
    rows += [("clears", column, f"where it has {text!r}") for column, text in layout.clear_patterns]
    rows += (
        [("clears", layout.alarm, f"where it is {quoted(layout.pairs)}")] if layout.pairs else []
    )
    rows += [("clears", layout.cleared_at, "it says when each ended")] if layout.cleared_at else []
    return rows or [("clears", "", "nothing marks any, so each record is a raise")]


def _decoded(survey: Survey) -> list[Decoded]:
    """Read the sample as a run would, with a rule that takes every alarm."""
    sample, maps = survey.sample, survey.options.maps
    filled = {fold(column): len(sample.filled(column)) for column in sample.cells}
    alarms = filled.get(fold(survey.layout().alarm), 0)
    by = tuple(n for n in survey.locations if 2 * filled.get(fold(maps.get(n, n)), 0) > alarms)
    locator = Plan([Rule("inspect", Episode(["any"], 0), by)], None).locator()
    cells = (cell for column in survey.sample.cells.values() for cell in column)

    def date_order() -> str:
        return next(filter(None, map(order_shown_by, cells)), "dmy")

    reading = TableReading(
        survey.table, survey.options, survey.chooser(), locator, date_order, False
    )
    decoder, found, left = Decoder(locator, every_alarm=True), [], survey.sample.size
    for block in survey.table.blocks(reading.wanted):
        block = reading.prepare(block.first(left))
        found.append(decoder.decode(block, survey.table.origin, reading.layout, reading.times))
        if (left := left - len(block.positions)) <= 0:
            break
    return found


def _show_events(survey: Survey, blocks: Sequence[Decoded]) -> None:
    events = [
        (time, decoded.alarms[alarm], decoded, row, position)
        for decoded in blocks
        for row, (time, alarm, _, position) in enumerate(decoded.batch.events.tolist())
    ]
    if events:
        times = [time for time, *_ in events]
        say(f"From {_clock(min(times))} to {_clock(max(times))}, in UTC.\n")
        counts = Counter(_cut(str(alarm)) for _, alarm, *_ in events)
        title = f"The commonest of {len(counts):,} alarms"
        show_table(title, ["alarm", "events"], counts.most_common(_SHOWN_ALARMS))
        rows = [
            (max(at, ~at), _clock(time), _cut(str(alarm)), _place(decoded, row))
            for time, alarm, decoded, row, at in events[:_SHOWN_EVENTS]
        ]
        show_table("The first events", ["line", "time (UTC)", "alarm", "location"], rows)
    if ignored := sum(decoded.ignored for decoded in blocks):
        say(f"{ignored:,} lines have no alarm, and are ignored.\n")
    rejects = [reject for decoded in blocks for reject in decoded.rejects]
    for reason, number in Counter(reject.reason for reject in rejects).items():
        first = next(reject for reject in rejects if reject.reason == reason)
        say(f"{number:,} would be rejected as {reason}, first at {first.source}: {first.detail}\n")


def _place(decoded: Decoded, row: int) -> str:
    key = decoded.batch.keys(0)[decoded.batch.slot_numbers[row]].as_py()
    return _cut(", ".join(json.loads(key).values()))


def _clock(time: int) -> str:
    return iso(time).replace("T", " ").removesuffix("Z").removesuffix(".000")


def _cut(text: str) -> str:
    return text if len(text) <= _CELL_CHARS else f"{text[: _CELL_CHARS - 3]}..."
