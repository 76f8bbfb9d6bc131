"""Logs whose lines are `key=value` pairs, as firewalls and logfmt write them."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.formats.cells import slices
from oncewatch.job.reading.formats.logs import log_block
from oncewatch.job.reading.formats.table import Block, LineTable, More, Parser
from oncewatch.job.reading.formats.text import Text
from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import buffers

_MAX_COLUMNS = 2000
_PAIR = rb'([A-Za-z_][\w.-]*)=(?:"(?:[^"\\\n]|\\.)*"|[^\s"]*)'
_LINE = re.compile(rb"(?:<\d+> ?)?(?:[^=,;\t|]{15,80} )?(?:" + _PAIR + rb"(?: +|$)){3,}")
_KEYS = re.compile(rb"(?<![^\s>])" + _PAIR)


def has_pairs(head: bytes) -> bool:
    """Tell whether nearly all of the first lines are three pairs or more, after any header."""
    lines = [line for line in head[: 1 << 16].split(b"\n")[:-1] or [head] if line.strip()][:20]
    fitting = [_LINE.fullmatch(line[:10_000].rstrip()) is not None for line in lines]
    return any(fitting) and fitting[0] and 5 * sum(fitting) >= 4 * len(lines)


class PairTable(LineTable):
    """A log with a column for each key."""

    is_sparse = True

    def __init__(self, text: Text) -> None:
        super().__init__(text)
        self._find_columns(1)

    def describe(self) -> str:
        return f"lines of key=value, {self.text.encoding or 'utf-8'}"

    def parser(self, wanted: Sequence[str]) -> Parser:
        def parse(chunk: bytes, line: int, more: More) -> tuple[list[Block], bytes]:
            ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))
            positions = np.arange(line, line + len(ends))
            whole = log_block(chunk, ends, positions, self.origin, None, ["line"])
            lines = pc.utf8_trim_whitespace(whole.columns["line"])
            whole.columns = _values(lines, wanted)
            block = whole.take(np.flatnonzero(pc.binary_length(lines).to_numpy()))
            block.rejects, block.remarks = whole.rejects, whole.remarks
            return [block], b""

        return parse

    def _find_columns(self, limit: int | None) -> None:
        found: dict[bytes, None] = {}
        for chunk in islice(self.text.lines(), limit):
            found |= dict.fromkeys(_KEYS.findall(chunk[: limit and 1 << 19]))
        names = [key.decode() for key in found][:_MAX_COLUMNS]
        self.columns = list({fold(name): name for name in reversed(names)}.values())[::-1]


def _values(lines: pa.Array, keys: Sequence[str]) -> dict[str, pa.Array]:
    """Return the first value of each key in each line. What is in quotes is never a key."""
    offsets, raw = buffers(pc.binary_join_element_wise(" ", lines, " ", ""))
    quotes = np.flatnonzero(raw == ord('"'))
    escapes = (raw[quotes - 1] == ord("\\")) & (raw[quotes - 2] != ord("\\"))
    quotes = quotes[~escapes]

    def bare(marks: Marks) -> tuple[Numbers, Numbers]:
        """Return the marked places that are outside quotes, and their lines."""
        places = np.flatnonzero(marks)
        rows = np.repeat(np.arange(len(lines)), np.diff(places.searchsorted(offsets)))
        before = np.repeat(
            np.arange(len(quotes) + 1),
            np.diff(places.searchsorted(quotes), prepend=0, append=len(places)),
        )
        are_bare = (before - quotes.searchsorted(offsets)[rows]) & 1 == 0
        return places[are_bare], rows[are_bare]

    (signs, rows), (spaces, _) = bare(raw == ord("=")), bare(raw == ord(" "))
    spaces, columns, last_bytes = np.append(spaces, len(raw)), {}, raw[signs - 1] | 32
    for key in keys:
        name = key.encode().lower()
        own = np.flatnonzero(last_bytes == (name[-1] | 32))
        for back, byte in enumerate(reversed(name[:-1]), 2):
            own = own[raw.take(signs[own] - back, mode="clip") | 32 == byte | 32]
        own = own[np.isin(raw.take(signs[own] - len(name) - 1, mode="clip"), list(b" >"))]
        own = own[np.diff(rows[own], prepend=-1) > 0]
        starts = signs[own] + 1
        stops = np.minimum(spaces[spaces.searchsorted(starts)], offsets[rows[own] + 1] - 1)
        are_quoted = (raw[starts] == ord('"')) & (raw[stops - 1] == ord('"')) & (stops > starts + 1)
        values = slices(raw, starts + are_quoted, stops - are_quoted)
        if escapes.any():
            values = pc.replace_substring(values, '\\"', '"')
        indexes = np.full(len(lines), -1)
        indexes[rows[own]] = np.arange(len(own))
        columns[key] = values.take(pa.array(indexes, mask=indexes < 0))
    return columns
