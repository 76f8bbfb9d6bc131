"""Signs that a file marks its clears in a way that the flags do not say."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import compress, pairwise

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.advice.sample import Doubt, Sample
from oncewatch.job.reading.advice.times import with_clock
from oncewatch.job.reading.events.columns import Layout
from oncewatch.job.reading.options import Pairs
from oncewatch.job.reading.usual import is_about_ending, looks_like_time, words_of
from oncewatch.rules.names import fold

_MAX_STATES = 12
_A_TIME = re.compile(r".*\d:\d\d|\d{9}|[345]\d{4}[.,]")
_A_CLEAR = re.compile(
    r"(?<!not )\b(clear(ed)?|recover(ed|y)?|restored?|resolved|ceased?)\b|(?<!未)(恢复|清除)"
    r"|\bto (ok|normal)$"
)
_MAYBE_A_CLEAR = re.compile(
    r"closed?|end(ed)?|inactive|off|reset|rtn|go(ne|ing)|[nycr01-]|no|yes|true|false"
)
_IS_WELL = re.compile(r"(\w+ \()?(ok|normal|up|success)\)?")
_A_STATE = re.compile(r"\b(status|state|severity|type|level)\b")
_A_NOTE = re.compile(
    r"(?<!not )\b(ack(ed|n\w*)?|(un)?shelved?|suppressed|comment(ed)?|updated?|changed?"
    r"|escalated)\b|已确认"
)
_EARLIER = re.compile(r"\b(prev(ious)?|old|prior|former)\b")
_STANDS = {"firing", "active"}
_A_RAISE = re.compile(
    r"\b(raised?|new|set|occur\w*|firing|problem|triggered|fault|alarm)\b|发生|产生"
)


def clear_time_column(sample: Sample, layout: Layout) -> str | None:
    """Return the column in which a history has the time at which each alarm ended."""
    clears = _clears(sample, layout)
    for column, cells in sample.cells.items():
        times = [bool(_A_TIME.match(cell)) for cell in cells]
        is_named = is_about_ending(column) and (looks_like_time(column) or any(times))
        goes_with_clears = any(clears) and not all(clears) and times == clears
        if column not in layout.time and (is_named or goes_with_clears):
            # In a log of events, a clear's own time may stand there again.
            own = list(compress(zip(cells, sample.cells[layout.time[-1]], strict=True), times))
            same = sum(end == start for end, start in own)
            if not own or (2 if any(clears) else 1) * same < len(own):
                return column
    return None


def history_doubt(sample: Sample, layout: Layout) -> Doubt | None:
    """Return a doubt if the table looks like a history, whose rows say when each alarm ended."""
    if layout.cleared_at or not (column := clear_time_column(sample, layout)):
        return None
    parts = with_clock(sample, column, list(filter(is_about_ending, sample.cells)))
    flags = ["--map", f"cleared_at={'+'.join(parts)}"]
    ends = map(" ".join, zip(*(sample.cells[own] for own in parts), strict=True))
    ended = [bool(_A_TIME.match(cell)) and not cell.startswith("0001") for cell in ends]
    # An alarm may have one row for its raise, and another once it has ended.
    rows = zip(*(sample.cells[own] for own in layout.time), _keys(sample, layout), strict=True)
    are_clears = _clears(sample, layout)
    marked = list(zip(rows, are_clears if any(are_clears) else ended, strict=True))
    raises, clears = (
        {row for row, is_clear in marked if is_clear == kind} for kind in (False, True)
    )
    if 2 * len(clears & raises) > len(clears) and not layout.id:
        flags += ["--map", f"id={layout.alarm}"]
    # Alertmanager gives an alert that still fires the time at which it will lapse.
    states = (set(map(fold, compress(cells, ended))) for cells in sample.cells.values())
    return Doubt(
        f"this looks like a history, where {column!r} says when each alarm ended; one that is "
        "marked as cleared is then read as a clear alone, and its raise is lost, unless you give",
        flags,
        not any(own and own <= _STANDS for own in states),
    )


def state_doubts(sample: Sample, layout: Layout) -> list[Doubt]:
    """Return the signs of clears and of repeats. This is for a table that is no history.

    Raises alternate just as clears do, so a value that does not sound like a clear comes last.
    """
    found = list(_alternating(sample, layout))
    marks = [doubt for doubt in found if doubt.flags[0] == "--clear-when"]
    if worded := [own for own in marks if _is_worded(fold(own.flags[1].partition("=")[2]))]:
        return [doubt for doubt in found if doubt in worded or doubt not in marks]
    if layout.cleared_at or any(_clears(sample, layout)) or not (well := well_again(sample)):
        return found
    text = (
        f"the records with {well[1]!r} in {well[0]!r} count as raised alarms, and have names of "
        "their own; if they are clears, give --pair for each name, or --extract the name and give"
    )
    return [
        Doubt(text, ["--clear-when", "=".join(well)], False),
        *(d for d in found if d not in marks),
    ]


def _alternating(sample: Sample, layout: Layout) -> Iterator[Doubt]:
    """Look for a value whose records follow other records of the same alarm and location."""
    ignored = _marked(sample, layout.ignored, layout.ignored_patterns)
    raises = [not any(marks) for marks in zip(_clears(sample, layout), ignored, strict=False)]
    if layout.cleared_at or not any(raises):
        return
    taken = {*layout.time, layout.alarm, *layout.locations.values()}
    taken.update(column for column in sample.cells if _EARLIER.search(words_of(column)))
    keys = list(compress(_keys(sample, layout), raises))
    is_newest_first = _is_newest_first(sample.cells[layout.time[0]])
    for column, cells in sample.cells.items():
        if column in taken or not 1 <= sample.variety[column] <= _MAX_STATES:
            continue
        states = list(compress(cells, raises))
        runs = defaultdict(list)
        for key, state in zip(keys, states, strict=True):
            runs[key].append(state)
        in_time = (run[::-1] if is_newest_first else run for run in runs.values())
        turns = Counter(b for run in in_time for a, b in pairwise(run) if a != b)
        counts = Counter(states)
        doubts, notes = [], []
        for state, number in counts.items():
            if _A_NOTE.search(fold(state)) and not _A_CLEAR.search(fold(state)):
                notes += [state] * (10 * turns[state] >= 8 * number)
                continue
            verdict = _marks_a_clear(fold(state), number, turns[state], counts) if state else None
            if verdict is not None and number < len(states):
                text = (
                    f"{number:,} of {'the' if sample.is_whole else 'the first'} {sample.size:,} "
                    f"records have {state!r} in {column!r}, and count as raised alarms; "
                    "if they are clears, give"
                )
                is_named = bool(_A_CLEAR.search(fold(state)))
                flags = ["--clear-when", f"{column}={state}"]
                rank = _is_worded(fold(state)), turns[state] / number
                doubts.append((is_named, rank, Doubt(text, flags, verdict)))
        # A table with one row for each alarm may also say which were acknowledged.
        has_raises = any(_A_RAISE.search(fold(own)) or fold(own) in _STANDS for own in counts)
        for state in notes if doubts or has_raises else ():
            text = (
                f"{counts[state]:,} records have {state!r} in {column!r}, and count as raised "
                "alarms; if they only repeat an earlier one, give"
            )
            yield Doubt(text, ["--ignore-when", f"{column}={state}"])
        if named := [doubt for is_named, _, doubt in doubts if is_named]:
            yield from named
        elif doubts:
            yield max(doubts, key=lambda found: found[1])[2]


def _marks_a_clear(state: str, number: int, turns: int, counts: Counter[str]) -> bool | None:
    """Return whether a value is likely to mark a clear, or None if nothing suggests that."""
    if _A_CLEAR.search(state):
        others = (fold(other) for other in counts if fold(other) != state)
        return 10 * turns >= 7 * number or any(map(_A_RAISE.search, others))
    enough = 2 if _is_worded(state) else 20
    alternates = 10 * turns >= 8 * number and counts.total() <= 4 * number
    return True if alternates and number >= enough else None


def _is_worded(state: str) -> bool:
    return bool(
        _A_CLEAR.search(state) or _IS_WELL.fullmatch(state) or _MAYBE_A_CLEAR.fullmatch(state)
    )


def well_again(sample: Sample) -> tuple[str, str] | None:
    """Return a state's column, and the value by which about half of the records say all is well."""
    for column, cells in sample.cells.items():
        words = words_of(column.rpartition(".")[2])
        if (
            _A_STATE.search(words)
            and not _EARLIER.search(words)
            and sample.variety[column] <= _MAX_STATES
        ):
            for state, number in Counter(cells).items():
                is_well = _IS_WELL.fullmatch(fold(state)) or _A_CLEAR.search(fold(state))
                if is_well and 0.3 <= number / sample.size <= 0.55 and number > 1:
                    return column, state
    return None


def _clears(sample: Sample, layout: Layout) -> list[bool]:
    paired = tuple((layout.alarm, name) for name in layout.pairs)
    return _marked(sample, (*layout.clears, *paired), layout.clear_patterns)


def _marked(sample: Sample, values: Pairs, patterns: Pairs) -> list[bool]:
    marks = [[False] * sample.size]
    for column, value in values:
        marks += (
            [[fold(c) == value for c in sample.cells[column]]] if column in sample.cells else []
        )
    for column, pattern in patterns:
        cells = pa.array(sample.cells.get(column, [""] * sample.size), pa.string())
        marks.append(pc.match_substring_regex(cells, pattern).to_pylist())
    return list(map(any, zip(*marks, strict=False)))


def _keys(sample: Sample, layout: Layout) -> list[tuple[str, ...]]:
    columns = [layout.alarm, *layout.locations.values()]
    return list(zip(*(sample.cells[c] for c in columns if c in sample.cells), strict=True))


def _is_newest_first(times: list[str]) -> bool:
    """Neighbours mostly share their date, so their texts compare as their times do."""
    return sum(a > b for a, b in pairwise(times)) > sum(a < b for a, b in pairwise(times))
