"""`oncewatch inspect`: what a file or a topic holds, and how to read it."""

import json
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from oncewatch.job.inputs import find_files
from oncewatch.job.kafka.dump import dump_topic
from oncewatch.job.plan import Plan
from oncewatch.job.reading.advice.sample import SAMPLE_ROWS, Doubt
from oncewatch.job.reading.advice.survey import Survey
from oncewatch.job.reading.events.columns import ROLES
from oncewatch.job.reading.events.decoder import Decoded, Decoder
from oncewatch.job.reading.events.timeforms import order_shown_by
from oncewatch.job.reading.files import FileReader
from oncewatch.job.reading.intake import Intake
from oncewatch.job.reading.rotation import order_written
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import meter, say, show_table
from oncewatch.job.workbench.overview import STORM_ALARMS, STORM_FACTOR, Overview
from oncewatch.operators.arrays import percentiles
from oncewatch.operators.counting.locator import Locator
from oncewatch.operators.records import iso
from oncewatch.rules.durations import rounded, short_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Episode, Rule
from oncewatch.rules.names import fold, quoted

_SHOWN_COLUMNS = 40
_SHOWN_ALARMS = 10
_SHOWN_EVENTS = 5
_CELL_CHARS = 60


def inspect(
    source: str, settings: Settings, plan: Plan | None, given: Sequence[str], reads_all: bool
) -> None:
    """Print what an input holds, and last a command with the flags that were `given`."""
    topic, is_whole = next(iter(settings.topics), None), True
    if topic:
        path, is_whole = dump_topic(settings, topic, None if reads_all else SAMPLE_ROWS)
        paths = [path]
    else:
        paths = sorted(find_files([source]), key=lambda own: order_written(str(own)))
        path, *others = paths
        if others:
            say(f"Of {len(paths):,} files, the columns are those of the first.")
    survey = Survey(path, settings.reading, plan.locator() if plan else None)
    table, sample = survey.table, survey.sample
    say(f"{topic or table.origin.name}: {table.describe()}", "bold")
    records = f"{sample.size + sample.unsplit:,} records"
    if is_whole and sample.is_whole:
        say(f"It has {records}.")
    elif reads_all:
        say(f"The columns are judged by its first {records}.")
    else:
        say(f"This is from a sample: its {'newest' if topic else 'first'} {records}; see --all.")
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
        blocks, date_order = _decoded(survey, paths)
        _show_events(blocks, with_totals=not reads_all)
        if reads_all:
            _show_all(survey, paths)
        if topic and date_order and not survey.options.date_order:
            survey.doubts.append(Doubt("on a topic, dates need", ["--date-order", date_order]))
    except UsageError as error:
        say(f"It cannot be read yet: {error}\n")
    if survey.doubts:
        say("Doubts", "bold")
        for doubt in survey.doubts:
            say(f"- {doubt}")
        say()
    rules = [] if plan else ["--rules", "rules.yaml"]
    say("To monitor it:" if topic else "To replay it:", "bold")
    command = ["oncewatch", "run", *rules, "--input", source, *given, *survey.flags]
    say(shlex.join([*command, *["--state", "state"] * bool(topic), "--out", "results"]))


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
    if layout.cleared_at:
        rows.append(("clears", "+".join(layout.cleared_at), "it says when each ended"))
    return rows or [("clears", "", "nothing marks any, so each record is a raise")]


def _locator(survey: Survey) -> Locator:
    """Return that of a rule which takes every alarm, at the locations that most of them have."""
    sample, maps = survey.sample, survey.options.maps
    filled = {fold(column): len(sample.filled(column)) for column in sample.cells}
    alarms = filled.get(fold(survey.layout().alarm), 0)
    by = tuple(n for n in survey.locations if 2 * filled.get(fold(maps.get(n, n)), 0) > alarms)
    return Plan([Rule("inspect", Episode(["any"], 0), by)], None).locator()


def _reader(survey: Survey, paths: Sequence[Path], locator: Locator) -> FileReader:
    maps = {n: c for n, c in survey.options.maps.items() if n in (*ROLES, *locator.columns)}
    options = replace(survey.options, maps=maps)
    return FileReader(paths, options, locator, Decoder(locator, every_alarm=True))


def _decoded(survey: Survey, paths: Sequence[Path]) -> tuple[list[Decoded], str | None]:
    """Read the sample as a run would. Also returns the order of its dates, if that matters."""
    locator = _locator(survey)
    cells = (cell for column in survey.sample.cells.values() for cell in column)

    def date_order() -> str:
        return next(filter(None, map(order_shown_by, cells)), "dmy")

    reader, found, left = _reader(survey, paths, locator), [], survey.sample.size
    reading = reader.start(survey.path, survey.table, date_order)
    for block in survey.table.blocks(reading.wanted):
        found.append(reader.decode(reading, block := reading.prepare(block.first(left))).decoded)
        if (left := left - len(block.positions)) <= 0:
            break
    survey.doubts += [Doubt(f"{size:,} {remark}") for remark, size in reader.remarks.items()]
    return found, reading.times.found_order


def _show_events(blocks: Sequence[Decoded], with_totals: bool) -> None:
    events = [
        (time, decoded.alarms[alarm], decoded, row, position)
        for decoded in blocks
        for row, (time, alarm, _, position) in enumerate(decoded.batch.events.tolist())
    ]
    if events and with_totals:
        times = [time for time, *_ in events]
        say(f"From {_clock(min(times))} to {_clock(max(times))}, in UTC.\n")
        counts = Counter(_cut(str(alarm)) for _, alarm, *_ in events)
        title = f"The commonest of {len(counts):,} alarms"
        show_table(title, ["alarm", "events"], counts.most_common(_SHOWN_ALARMS))
    if events:
        rows = [
            (max(at, ~at), _clock(time), _cut(str(alarm)), _place(decoded, row))
            for time, alarm, decoded, row, at in events[:_SHOWN_EVENTS]
        ]
        show_table("The first events", ["line", "time (UTC)", "alarm", "location"], rows)
    if not with_totals:
        return
    if ignored := sum(decoded.ignored for decoded in blocks):
        say(f"{ignored:,} records raise and clear nothing, and are ignored.\n")
    rejects = [reject for decoded in blocks for reject in decoded.rejects]
    for reason, number in Counter(reject.reason for reject in rejects).items():
        first = next(reject for reject in rejects if reject.reason == reason)
        say(f"{number:,} would be rejected as {reason}, first at {first.source}: {first.detail}\n")


def _show_all(survey: Survey, paths: Sequence[Path]) -> None:
    locator, intake = _locator(survey), Intake()
    reader = _reader(survey, paths, locator)
    with meter() as progress:
        whole = Overview(intake.read(reader, progress))
    assert intake.first is not None and intake.last is not None
    say(f"All {intake.records:,} records", "bold")
    say(f"From {_clock(intake.first)} to {_clock(intake.last)}, in UTC.")
    if intake.ignored:
        say(f"{intake.ignored:,} records raise and clear nothing, and are ignored.")
    for cause in (*intake.causes(), *reader.warnings()):
        say(cause)
    if size := len(whole.times):
        places, kinds = (len(np.unique(own)) for own in (whole.locations, whole.alarms))
        say(f"{size:,} raises of {kinds:,} alarms, at {places:,} locations.\n")
        talkers = [
            (_cut(place), raises, f"{raises / size:.1%}", _cut(commonest))
            for place, raises, commonest in whole.talkers(_SHOWN_ALARMS)
        ]
        show_table("Top talkers", ["location", "raises", "share", "commonest alarm"], talkers)
        _show_alarms(whole)
        _show_storms(whole)


def _show_alarms(whole: Overview) -> None:
    counts, durations, rows = np.bincount(whole.alarms), whole.durations(), []
    for alarm in (-counts).argsort(kind="stable")[: 3 * _SHOWN_ALARMS].tolist():
        own = durations.get(alarm, whole.times[:0])
        lengths = map(short_duration, percentiles(own).values()) if len(own) else [""] * 3
        places = len(np.unique(whole.locations[whole.alarms == alarm]))
        rows.append((_cut(whole.names[alarm]), int(counts[alarm]), places, len(own), *lengths))
    headers = ["alarm", "raises", "locations", "ended", "median", "90%", "longest"]
    title = "The commonest alarms" + ", and how long they last" * bool(durations)
    shown = len(headers) if durations else 3
    show_table(title, headers[:shown], [row[:shown] for row in rows if row[1]])
    if not durations:
        say("No alarm is followed by its clear, so how long they last is not known.\n")


def _show_storms(whole: Overview) -> None:
    storms = whole.storms()
    rows = [
        (_clock(start)[:16], rounded(60_000 * minutes), *figures, _cut(commonest))
        for start, minutes, *figures, commonest in storms[:_SHOWN_ALARMS]
    ]
    if rows:
        headers = [
            "from (UTC)",
            "for",
            "raises",
            "most in a minute",
            "locations",
            "commonest alarm",
        ]
        show_table("The largest storms", headers, rows)
    usual = whole.usual_rate
    say(
        f"Storms: {len(storms):,}. A minute with any raise usually has {usual:,}, and a storm's "
        f"have {max(STORM_ALARMS, STORM_FACTOR * usual):,} or more.\n"
    )


def _place(decoded: Decoded, row: int) -> str:
    key = decoded.batch.keys(0)[decoded.batch.slot_numbers[row]].as_py()
    return _cut(", ".join(json.loads(key).values()))


def _clock(time: int) -> str:
    return iso(time).replace("T", " ").removesuffix("Z").removesuffix(".000")


def _cut(text: str) -> str:
    return text if len(text) <= _CELL_CHARS else f"{text[: _CELL_CHARS - 3]}..."
