"""Telling a block's raises from its clears."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.events.columns import Layout
from oncewatch.job.reading.events.timecolumn import Milliseconds, TimeReader
from oncewatch.job.reading.formats.cells import coded, encoded, texts
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.options import Pairs
from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.batches.events import CLEARS_ROWS, NO_END
from oncewatch.rules.names import fold
from oncewatch.rules.selectors import Alarm, Cleared

_YEAR_MS = 365 * 86_400_000
_NEVER = r"^-1$|^(9999|0001)[-/.]|^\d+[-/.]\d+[-/.](9999|0001)\b"
_FAR_OFF_MS = 1000 * _YEAR_MS


def alarm_names(block: Block, layout: Layout) -> tuple[NDArray[np.int32], list[Alarm]]:
    """Return each row's index into a list of alarms, whose second half may be their clears."""
    codes, names = coded(block.columns[layout.alarm])
    clears = marked(block, layout.clears, layout.clear_patterns)
    if layout.pairs:
        raises = [layout.pairs.get(fold(name)) for name in names]
        clears |= np.array(list(map(bool, raises)), bool)[codes]
        names = [raised or name for raised, name in zip(raises, names, strict=True)]
    alarms = list[Alarm](names)
    if not (clears.any() or layout.cleared_at):
        return codes, alarms
    return codes + clears * np.int32(len(names)), alarms + [Cleared(name) for name in names]


def marked(block: Block, values: Pairs, patterns: Pairs) -> Marks:
    """Mark the rows that have one of the folded values, or one of the patterns, in its column."""
    marks = np.zeros(len(block.positions), bool)
    for column, wanted in values:
        if block.columns[column].null_count < len(marks):
            indexes, own = coded(block.columns[column])
            marks |= np.array([fold(value) == wanted for value in own], bool)[indexes]
    for column, pattern in patterns:
        indexes, found = encoded(block.columns[column])
        marks |= pc.match_substring_regex(found, pattern).to_numpy(False)[indexes]
    return marks


def spans_of(
    rows: Numbers, times: Milliseconds, names: Numbers, may_end: Marks, faulty: list[int]
) -> tuple[Numbers, Numbers, Numbers]:
    """Return the rows of a history whose clears a rule waits for, those clears, and the lengths.

    `rows` has each event's row: first each row in turn, and then those that also have a clear.
    """
    size, half = int(rows.max(initial=-1)) + 1, len(may_end) // 2
    lengths = np.where(names[:size] < half, NO_END, CLEARS_ROWS)
    lengths[rows[size:]] = times[size:] - times[rows[size:]]
    is_wanted = may_end[clears := names[:size] % max(1, half) + half]
    is_wanted[faulty] = False
    return np.flatnonzero(is_wanted), clears[is_wanted], lengths[is_wanted]


def raised_names(block: Block, layout: Layout) -> tuple[NDArray[np.int32], list[str]]:
    """Return each row's index into a list of names, where a clear has the name of its raise."""
    codes, names = coded(block.columns[layout.alarm])
    return codes, [layout.pairs.get(fold(name), name) for name in names]


def clear_times(
    column: pa.Array, raised_at: Milliseconds, rows: Marks, time_reader: TimeReader
) -> tuple[Numbers, Milliseconds, dict[int, str]]:
    """Return which of the marked rows have a clear's time, those times, and the rows' faults.

    Exports say "not yet" with a dash, a word, zeros, or the first or last day that they can write.
    """
    if pa.types.is_timestamp(column.type):
        is_given = column.is_valid().to_numpy(False)
    else:
        column = texts(column)
        is_given = pc.match_substring_regex(column, "[1-9]").fill_null(False).to_numpy(False)
        is_given &= ~pc.match_substring_regex(column, _NEVER).fill_null(False).to_numpy(False)
        is_given |= (raised_at == 0) & pc.equal(column, "0").fill_null(False).to_numpy(False)
    given = np.flatnonzero(rows & is_given)
    if not len(given):
        return given, raised_at[:0], {}
    times, faults = time_reader.read(column.take(given), raised_at[given])
    is_real = (times > _YEAR_MS) | (raised_at[given] <= _YEAR_MS)
    is_real &= times < _FAR_OFF_MS
    is_real[list(faults)] = False
    if early := np.count_nonzero(is_real & (times < raised_at[given])):
        time_reader.remarks["rows end before they start, and are taken to end as they start"] += (
            early
        )
        times = np.maximum(times, raised_at[given])
    details = {int(given[row]): f"for its clear, {fault}" for row, fault in faults.items()}
    return given[is_real], times[is_real], details
