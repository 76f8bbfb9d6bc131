"""Plain logs, in which each line or message is a record."""

import codecs
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.formats import syslog
from oncewatch.job.reading.formats.cells import slices
from oncewatch.job.reading.formats.table import Block, LineTable, More, Parser
from oncewatch.job.reading.formats.text import Text, readable
from oncewatch.job.reading.options import MAX_RECORD_BYTES, TOO_LONG
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject

# What a crash, RFC 5424, a terminal and a web page leave in a line.
_STRAYS = [
    (b"\0", rb"\x00+", b""),
    (codecs.BOM_UTF8, codecs.BOM_UTF8, b""),
    (b"\x1b[", rb"\x1b\[[0-9;]*[A-Za-z]", b""),
    (b"\xc2\xa0", b"\xc2\xa0", b" "),
]
_NOT_UTF8 = "lines hold bytes that are not UTF-8, which are read as escapes; see --encoding"
_FOLDED = "lines stand for repeated messages; have syslog write each, or counts fall short"

_UNREAD = "lines look like syslog, and are ignored since no alarm was found in them; see --extract"
_JOINED = "lines hold several messages, and only the first is read; give each a line of its own"
_LIKE_SYSLOG = r"^\W{0,3}(\d+ )?<\d{1,3}>|^.{0,40}\d:\d\d:\d\d\b.{0,40} \S+ \S|%\w+-\d-\w"
_NO_MESSAGE = r"-- MARK --|message repeated |^[^<%]*([Ll]ogging|[Bb]uffer)"
_FURTHER_FRAME = r"^\d+ <\d+>.*\d <\d{1,3}>(1 |[A-Z])"


class LogTable(LineTable):
    """A text log, with a record for each line."""

    is_log = True

    def __init__(self, text: Text, preset: str | None) -> None:
        super().__init__(text)
        self._preset = preset
        self.columns = log_columns(preset)

    def describe(self) -> str:
        return f"{self._preset or 'a plain log'}, {self.text.encoding}"

    def parser(self, wanted: Sequence[str]) -> Parser:
        def parse(chunk: bytes, line: int, more: More) -> tuple[list[Block], bytes]:
            ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))
            positions = np.arange(line, line + len(ends))
            return [log_block(chunk, ends, positions, self.origin, self._preset, wanted)], b""

        return parse


def log_columns(preset: str | None) -> list[str]:
    return [*syslog.COLUMNS, "line"] if preset else ["line"]


def log_block(
    data: bytes,
    ends: Numbers,
    positions: Numbers,
    origin: Origin,
    preset: str | None,
    wanted: Sequence[str],
) -> Block:
    """Read lines that are each followed by a line end, at the offsets in `ends`."""
    starts, remarks = np.append(0, ends[:-1] + 1), Counter[str]()
    is_long = ends - starts > MAX_RECORD_BYTES
    rejects = [
        Reject("too-long", TOO_LONG, origin.at(position), readable(data[start:end]))
        for position, start, end in np.stack([positions, starts, ends], 1)[is_long].tolist()
    ]
    lines = slices(data, starts[~is_long], ends[~is_long], pa.binary())
    for sign, pattern, replacement in _STRAYS:
        if sign[:1] in data and sign in data:
            lines = pc.replace_substring_regex(lines, pattern, replacement)
    try:
        lines = lines.cast(pa.string())
    except pa.ArrowInvalid:
        listed = lines.to_pylist()
        escaped = list(map(readable, listed))
        remarks[_NOT_UTF8] = sum(a.encode() != b for a, b in zip(escaped, listed, strict=True))
        lines = pa.array(escaped, pa.string())
    if origin.is_topic:
        lines = pc.utf8_rtrim(lines, "\r\n")
    if preset and (folded := data.count(b"message repeated ")):
        remarks[_FOLDED] = folded
    columns = {"line": lines} if "line" in wanted else {}
    if preset:
        columns |= syslog.read(lines, [name for name in wanted if name != "line"])
        if "alarm" in wanted:
            remarks += _doubts(lines, columns["alarm"], data)
    return Block(columns, positions[~is_long], lambda row: lines[row].as_py(), rejects, remarks)


def _doubts(lines: pa.Array, alarms: pa.Array, data: bytes) -> Counter[str]:
    nameless = lines.filter(pc.equal(pc.binary_length(alarms), 0))
    likely = nameless.filter(pc.match_substring_regex(nameless, _LIKE_SYSLOG))
    doubts = Counter({_UNREAD: pc.match_substring_regex(likely, _NO_MESSAGE).false_count})
    if re.match(rb"\d+ <", data):
        doubts[_JOINED] = pc.match_substring_regex(lines, _FURTHER_FRAME).true_count
    return doubts
