"""Telling a block's raises from its clears."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.events.columns import Layout
from oncewatch.job.reading.events.timecolumn import Milliseconds, TimeReader
from oncewatch.job.reading.formats.cells import coded, encoded, texts
from oncewatch.job.reading.formats.table import Block
from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.rules.names import fold
from oncewatch.rules.selectors import Alarm, Cleared

_YEAR_MS = 365 * 86_400_000
_NEVER = r"^-1$|^(9999|0001)[-/.]|^\d+[-/.]\d+[-/.](9999|0001)\b"
_FAR_OFF_MS = 1000 * _YEAR_MS


def alarm_names(block: Block, layout: Layout) -> tuple[NDArray[np.int32], list[Alarm]]:
    """Return each row's index into a list of alarms, whose second half may be their clears."""
    codes, names = coded(block.columns[layout.alarm])
    clears = np.zeros(len(codes), bool)
    for column, clearing in layout.clears:
        if block.columns[column].null_count < len(codes):
            indexes, values = coded(block.columns[column])
            clears |= np.array([fold(value) == clearing for value in values], bool)[indexes]
    for column, pattern in layout.clear_patterns:
        indexes, found = encoded(block.columns[column])
        clears |= pc.match_substring_regex(found, pattern).to_numpy(False)[indexes]
    if layout.pairs:
        raises = [layout.pairs.get(fold(name)) for name in names]
        clears |= np.array(list(map(bool, raises)), bool)[codes]
        names = [raised or name for raised, name in zip(raises, names, strict=True)]
    alarms = list[Alarm](names)
    if not (clears.any() or layout.cleared_at):
        return codes, alarms
    return codes + clears * np.int32(len(names)), alarms + [Cleared(name) for name in names]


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
    times, faults = time_reader.read(column.take(given))
    is_real = (times > _YEAR_MS) | (raised_at[given] <= _YEAR_MS)
    is_real &= times < _FAR_OFF_MS
    is_real[list(faults)] = False
    details = {int(given[row]): f"for its clear, {fault}" for row, fault in faults.items()}
    return given[is_real], times[is_real], details
