"""Syslog lines as columns, many at a time.

With their digits and letters blanked, the heads of a million lines have few different shapes. Each
shape is parsed once, and its spans are cut out of all the lines that have it.
"""

import string
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.formats.cells import slices
from oncewatch.job.reading.formats.syslogforms import Parts, parts_of
from oncewatch.operators.arrays import Numbers, binaries
from oncewatch.rules.network.keys import buffers, numbered, strings

COLUMNS = (
    "time", "host", "app", "severity", "level", "alarm", "message", "interface", "device_time",
)  # fmt: skip

_SEVERITIES = (
    "emergency", "alert", "critical", "error", "warning", "notice", "informational", "debug",
)  # fmt: skip
_MAX_HEAD_BYTES = 16_384
_MAX_TAG_BYTES = 240
_INTERFACE = (
    r"\b(?:[Ii]nterface(?:Name=|:? )|ifName[ =])"
    r"(?P<name>[A-Za-z-]*\d[\w/:.-]*\w|[A-Za-z-]+(?:\.\d+|\d))"
)

_CAPITALS = bytes(set(string.ascii_uppercase.encode()) - set(b"CTZ"))
_SMALL = string.ascii_lowercase.encode()
_BLANKED = bytes.maketrans(
    string.digits.encode() + _SMALL + _CAPITALS, b"0" * 10 + b"a" * 26 + b"A" * len(_CAPITALS)
)


def read(lines: pa.Array, wanted: Sequence[str]) -> dict[str, pa.Array]:
    offsets, raw = buffers(lines)
    starts, ends = offsets[:-1], offsets[1:]
    edges, heads = buffers(slices(raw, starts, _head_ends(raw, starts, ends), pa.binary()))
    numbers, shapes = numbered(binaries(edges, heads.tobytes().translate(_BLANKED)))
    table = np.frombuffer(b"".join(map(_spans, strings(shapes))), np.int32)
    table = table.reshape(-1, len(Parts._fields), 2)

    # None of these calls itself: such a cycle would keep the lines until a garbage collection.
    def column(name: str) -> pa.Array:
        if name in ("severity", "level"):
            labels = _SEVERITIES if name == "severity" else list(map(str, range(8)))
            return pa.DictionaryArray.from_arrays(levels(), pa.array(labels))
        if name == "interface":
            return pc.struct_field(pc.extract_regex(text("message"), _INTERFACE), [0])
        if name == "device_time":
            return pc.if_else(np.less(*span(name)), text(name), text("time"))
        return text(name)

    @cache
    def text(name: str) -> pa.Array:
        first, stop = span(name)
        if name == "message":
            return pc.utf8_trim_whitespace(slices(raw, first, ends))
        return slices(raw, first, stop)

    def span(name: str) -> tuple[Numbers, Numbers]:
        first, stop = table[:, Parts._fields.index(name)].T
        return starts + first[numbers], starts + stop[numbers]

    @cache
    def levels() -> pa.Array:
        """A mnemonic's own digit comes before the priority, which a relay may have changed."""
        found = np.full(len(lines), -1, np.int32)
        for name in ("priority", "level"):
            first, stop = span(name)
            rows = np.flatnonzero(stop > first)
            found[rows] = slices(raw, first[rows], stop[rows]).cast(pa.int32()).to_numpy() % 8
        return pa.array(found, mask=found < 0)

    return {name: column(name) for name in wanted}


def _spans(shape: bytes) -> bytes:
    return (_parse if len(shape) > 500 else _remembered)(shape)


def _parse(shape: bytes) -> bytes:
    return np.array(parts_of(shape), np.int32).tobytes()


_remembered = lru_cache(maxsize=1 << 17)(_parse)


def _head_ends(raw: Numbers, starts: Numbers, ends: Numbers) -> Numbers:
    """Return where nothing but the message can be left of each line.

    That is the colon that follows its last `%`, its last `]` and its first `: `.
    """
    colons = np.append(np.flatnonzero(raw == ord(":")), len(raw))
    spaced = colons[:-1][raw.take(colons[:-1] + 1, mode="clip") == ord(" ")]
    spaced = np.append(spaced, len(raw))[spaced.searchsorted(starts)]
    marks = np.append(-1, np.flatnonzero((raw == ord("%")) | (raw == ord("]"))))
    marked = marks[marks.searchsorted(ends) - 1]
    is_spaced = spaced < ends
    anchors = np.maximum(marked, np.where(is_spaced, spaced, -1))
    following = colons[colons.searchsorted(anchors + 1).clip(max=len(colons) - 1)]
    is_near = (anchors >= starts) & (following < np.minimum(ends, anchors + _MAX_TAG_BYTES))
    stops = np.where(is_near, following + 2, np.where(is_spaced, anchors + 2, ends))
    return np.asarray(np.minimum(np.minimum(stops, ends), starts + _MAX_HEAD_BYTES))
