"""Reading JSON values that one program wrote alike, without parsing each of them.

Such values differ only in their texts and whole numbers. Everything between those is compared
with the first value, which `json` has read, so nothing passes that it would refuse.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.formats.cells import slices
from oncewatch.operators.arrays import Numbers

_TOKEN = re.compile(rb'"[^"]*"\s*:|"([^"]*)"|(?<![-+.\w])(\d+)(?![.\w])')
_OBJECTS = re.compile(rb'(?:"[^"]*"|[ {}:,])*')


@dataclass(frozen=True)
class Template:
    """The `fixed` bytes have a slot between each two of them."""

    fixed: Sequence[bytes]
    is_number: Sequence[bool]

    @classmethod
    def of(cls, value: bytes) -> "Template | None":
        """Return a valid object's template, if its leaves are all texts and whole numbers."""
        slots = [(m.lastindex, *m.span(m.lastindex)) for m in _TOKEN.finditer(value) if m.lastindex]
        edges = [0, *(edge for _, *span in slots for edge in span), len(value)]
        fixed = [value[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]
        if not slots or b"\\" in value or not _OBJECTS.fullmatch(b"".join(fixed)):
            return None
        return cls(fixed, [group == 2 for group, _, _ in slots])

    def read(self, data: bytes, ends: Numbers, wanted: Sequence[int]) -> list[pa.Array] | None:
        """Return the texts in the `wanted` slots, unless a value does not fit.

        Each value is followed by a line end, at its offset in `ends`.
        """
        raw, counts = np.frombuffer(data, np.uint8), [part.count(b'"') for part in self.fixed]
        quotes = np.flatnonzero(raw == ord('"'))
        if len(quotes) != len(ends) * sum(counts) or not _is_plain_text(data, len(ends)):
            return None
        starts, table = [np.append(0, ends[:-1] + 1)], quotes.reshape(len(ends), -1)
        for number, part in enumerate(self.fixed[1:-1], 1):
            starts.append(table[:, sum(counts[:number])] - part.index(b'"'))
        starts.append(ends - len(self.fixed[-1]))
        stops = [start + len(part) for start, part in zip(starts, self.fixed, strict=True)]
        if any((stop > start).any() for stop, start in zip(stops, starts[1:], strict=False)):
            return None
        if not all(_is_at(raw, *pair) for pair in zip(self.fixed, starts, strict=True)):
            return None
        columns = {}
        for slot, is_number in enumerate(self.is_number):
            if is_number or slot in wanted:
                first, stop = stops[slot], starts[slot + 1]
                columns[slot] = slices(data, first, stop)
                if is_number and (
                    pc.ascii_is_decimal(columns[slot]).false_count
                    or ((raw[first] == ord("0")) & (stop > first + 1)).any()
                ):
                    return None
        return [columns[slot] for slot in wanted]


def _is_plain_text(data: bytes, lines: int) -> bool:
    """Tell whether it is UTF-8 with no escape, and no control code but the line ends."""
    if b"\\" in data or np.count_nonzero(np.frombuffer(data, np.uint8) < ord(" ")) != lines:
        return False
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _is_at(raw: Numbers, part: bytes, starts: Numbers) -> bool:
    """Compare up to eight bytes at a time."""
    width = min(8, 1 << len(part).bit_length() - 1)
    words: Numbers = np.ndarray(len(raw) - width + 1, f"<u{width}", raw.data, strides=(1,))
    return all(
        (words[at:][starts] == int.from_bytes(part[at : at + width], "little")).all()
        for at in [*range(0, len(part) - width, width), len(part) - width]
    )
