"""Making a column's times alike, so that few of them need to be parsed."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.operators.arrays import Numbers, binaries
from oncewatch.rules.network.keys import buffers

_ZERO = np.uint8(ord("0"))
_FRACTION_MS = (100, 10, 1, 0, 0, 0, 0, 0, 0)


def rounded_down(column: pa.Array) -> tuple[pa.Array, Numbers]:
    """Round each `HH:MM:SS.fff` down to five minutes, and return the milliseconds taken off too.

    No zone changes its offset in between. A text of any other shape stays as it is.
    """
    offsets, data = buffers(column)
    raw = np.concatenate([data, np.zeros(16, np.uint8)])
    colons = pc.find_substring(column, ":").to_numpy()
    at, left = (offsets[:-1] + colons).astype(np.intp), np.diff(offsets) - colons

    def digits(step: int) -> Numbers:
        """Return those so far from the first colon. Where there is none, the value is above 9."""
        return np.where(step < left, raw[at + step] - _ZERO, 10)

    fits = (colons > 2) & (digits(-3) > 9) & (digits(-1) <= 9) & (raw[at + 3] == ord(":"))
    fits &= (digits(1) <= 5) & (digits(2) <= 9)
    fits &= (digits(4) <= 5) & (digits(5) <= 9) & (digits(6) > 9)
    # After a sign it is an offset, and nothing comes after 24:00:00.
    fits &= (raw[at - 3] != ord("+")) & (raw[at - 2] != ord("+"))
    fits &= (digits(-2) != 2) | (digits(-1) != 4)
    taken_ms = np.zeros(len(column), np.int64)

    def take_off(step: int, amounts: Numbers, worth_ms: int) -> None:
        rows = np.flatnonzero(fits)
        taken_ms[rows] += worth_ms * amounts[rows].astype(np.int64)
        raw[at[rows] + step] -= amounts[rows]

    take_off(2, digits(2) % 5, 60_000)
    take_off(4, digits(4), 10_000)
    take_off(5, digits(5), 1000)
    fits &= (raw[at + 6] == ord(".")) | (raw[at + 6] == ord(","))
    for step, worth_ms in enumerate(_FRACTION_MS, 7):
        fits &= (own := digits(step)) <= 9
        if not fits.any():
            break
        take_off(step, own, worth_ms)
    return binaries(offsets, raw, pa.string()), taken_ms
