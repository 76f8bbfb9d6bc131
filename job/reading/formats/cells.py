"""A column's cells as text, whatever their type."""

import math
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.formats.text import readable
from oncewatch.operators.arrays import Numbers, binaries
from oncewatch.rules.network.keys import buffers, filled, strings

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))


def texts(column: pa.Array) -> pa.Array:
    """Return a column of any type as text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        return pa.array([number_text(value) for value in column.to_pylist()], pa.string())
    if pa.types.is_timestamp(column.type) and column.type.tz:
        # Arrow cannot print a time in every zone that a file may name.
        in_utc = column.view(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(in_utc, "Z", "")
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([v and readable(v) for v in column.to_pylist()], pa.string())


def slices(data: Any, starts: Numbers, stops: Numbers, kind: pa.DataType | None = None) -> pa.Array:
    """Return spans of a buffer, which are in order and do not overlap."""
    if not len(starts):
        return pa.array([], kind or pa.string())
    offsets = np.empty((len(starts), 2), np.int32)
    offsets[:, 0], offsets[:, 1] = starts, stops
    return binaries(offsets.ravel(), data, kind or pa.string()).take(np.arange(0, offsets.size, 2))


def trimmed(column: pa.Array) -> pa.Array:
    """Return a column as text without the space around it. A null is empty text."""
    values = filled(texts(column), "")
    # Fixed-width exports pad with zero bytes.
    return values if is_bare(values) else pc.utf8_trim(pc.utf8_rtrim(values, "\0"), _SPACES)


def is_bare(values: pa.Array) -> bool:
    """Tell whether texts are all printable ASCII, with no space."""
    _, data = buffers(values)
    return not len(data) or bool(ord(" ") < data.min() <= data.max() <= ord("~"))


def encoded(column: pa.Array) -> tuple[NDArray[np.int32], pa.Array]:
    """Return each cell as an index into the column's trimmed values. A null is empty text."""
    if pa.types.is_dictionary(column.type) and len(column.dictionary) > len(column):
        column = column.dictionary_decode()
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    values, indexes = trimmed(column.dictionary), column.indices.cast(pa.int32())
    if indexes.null_count:
        indexes, values = indexes.fill_null(len(values)), pa.concat_arrays([values, pa.array([""])])
    return indexes.to_numpy(), values


def coded(column: pa.Array) -> tuple[NDArray[np.int32], list[str]]:
    indexes, values = encoded(column)
    return indexes, strings(values)


def number_text(value: float | None) -> str | None:
    """Write a number as it was typed: 7 rather than 7.0, and with no exponent."""
    if value is None or not math.isfinite(value):
        return None
    return str(int(value)) if value.is_integer() else f"{Decimal(repr(value)):f}"
