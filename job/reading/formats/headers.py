"""Rows under a header, as in CSV and workbooks, with titles above and filler between."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.formats.cells import is_bare
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.formats.text import readable
from oncewatch.job.reading.usual import is_severity
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import buffers, strings

HEAD_ROWS = 100

_TIME = r".{0,30}(?<![+-])(?<![+-]\d)\d:\d\d|\s*\d{10}"
_VALUES = re.compile(_TIME + r"|\s*\d[\d.,]*\s*$"), re.compile(_TIME)

IsKnown = Callable[[str], bool]
"""Tells whether a cell is a column name that the run is looking for."""


def find_header(rows: Sequence[Sequence[str]], is_known: IsKnown) -> tuple[int, tuple[int, int]]:
    """Return the header's index and its score: its known names, then its filled cells.

    Without a known name, the header is the first row that is as full as most. Where exports are
    joined end to end, it is the first one's, even if a later one has more columns.
    """
    scores = [(sum(map(is_known, set(row))), sum(bool(c.strip()) for c in row)) for row in rows]
    best = max(scores, default=(0, 0))
    if best[0] == 0:
        usual = Counter(filled for _, filled in scores if filled).most_common(1)
        best = next((s for s in scores if usual and s[1] >= usual[0][0]), best)
        # Event Viewer, for one, leaves its last column without a name.
        if (index := scores.index(best) if scores else 0) and 2 < scores[index - 1][1] == best[
            1
        ] - 1:
            above, own = (any(map(_VALUES[0].match, row)) for row in rows[index - 1 : index + 1])
            if own and not above:
                return index - 1, best
    elif best[0] == 1:
        best = next(score for score in scores if score[0] and score[1] >= min(best[1], 3))
    else:
        names = [{fold(cell) for cell in row if is_known(cell)} for row in rows]
        fullest = names[scores.index(best)]
        best = next(
            score
            for score, own in zip(scores, names, strict=True)
            if score == best or score[0] >= 3 or (score[0] == 2 and own <= fullest)
        )
    return (scores.index(best) if scores else 0), best


def as_header(row: list[str], known: int, end: int) -> tuple[list[str], int]:
    """Return the columns in the best candidate for a header, and the line on which it ends.

    If it is a record, return numbered columns and 0 instead. Empty cells at its end stay unnamed.
    """
    if not (len(row) > 1 and known < 2 and any(map(_VALUES[known].match, row))):
        return row, end
    width = max(position for position, cell in enumerate(row, 1) if cell.strip())
    return [f"#{position}" if position <= width else "" for position in range(1, len(row) + 1)], 0


def column_names(header: Sequence[str]) -> list[str]:
    """Name a blank column by its position, as `#3`, and number repeated ones, as `Name#2`."""
    names = [" ".join(readable(cell).replace("\ufeff", "").strip(' "').split()) for cell in header]
    repeats, seen = Counter(map(fold, names)), Counter[str]()
    unique = []
    for position, name in enumerate(names, 1):
        seen[fold(name)] += 1
        if not name:
            unique.append(f"#{position}")
        else:
            unique.append(f"{name}#{seen[fold(name)]}" if repeats[fold(name)] > 1 else name)
    return unique


class RowCollector:
    """Gathers rows into blocks. A header that comes again, in any order, applies from there on."""

    def __init__(self, origin: Origin, header: Sequence[str], wanted: Sequence[str]) -> None:
        self._origin = origin
        self._wanted = wanted
        self._adopt(header)
        self._rows: list[list[str]] = []
        self._positions: list[int] = []
        self._records: list[str] = []
        self._rejects: list[Reject] = []

    def fits(self, fields: Sequence[str]) -> bool:
        """Tell whether a row has the table's width, but for empty columns at its end."""
        return len(fields) >= self._named and not "".join(fields[len(self.names) :]).strip()

    def may_be_filler(self, cell: str) -> bool:
        """Tell whether a cell could belong to an empty row or to a header."""
        return fold(cell.replace('"', "")) in self._folded

    def may_have_filler(self, cells: pa.Array) -> bool:
        if is_bare(cells) and ord('"') not in buffers(cells)[1]:
            return bool(pc.is_in(pc.ascii_lower(cells), pa.array(self._folded)).true_count)
        longest = 2 * max(map(len, self._folded)) + 8
        is_short = pc.less_equal(pc.utf8_length(pc.utf8_trim_whitespace(cells)), longest)
        return any(map(self.may_be_filler, strings(cells.filter(is_short))))

    def add(self, position: int, fields: Sequence[str], record: str) -> None:
        first = fields[0] if fields else ""
        if self.may_be_filler(first):
            if not "".join(fields).strip():
                return
            names = column_names(fields)
            if {fold(name) for name in self._wanted} <= set(map(fold, names)):
                if any(is_severity(name) and fold(name) not in self._folded for name in names):
                    raise UsageError(
                        f"{self._origin.at(position)} starts another table, which has a severity "
                        "and so may hold clears; save it as a file of its own"
                    )
                self._adopt(fields)
                return
        if not self.fits(fields):
            detail = f"expected {len(self.names)} fields, found {len(fields)}"
            self.reject("bad-record", detail, position, record)
            return
        row = [fields[index] if index < len(fields) else "" for index in self.indexes]
        if not record.isascii() and readable(text := "".join(row)) != text:
            detail = "holds bytes that are not in the file's encoding; see --encoding"
            self.reject("bad-encoding", detail, position, record)
            return
        self._rows.append(row)
        self._positions.append(position)
        self._records.append(record)

    def reject(self, reason: str, detail: str, position: int, record: str) -> None:
        self._rejects.append(Reject(reason, detail, self._origin.at(position), readable(record)))

    def block(self) -> Block:
        """Hand over what has been gathered."""
        rows, records = self._rows, self._records
        columns = {
            name: pa.array([row[index] for row in rows], pa.string())
            for index, name in enumerate(self._wanted)
        }
        positions = np.array(self._positions, np.int64)
        block = Block(columns, positions, lambda row: readable(records[row]), self._rejects)
        self._rows, self._positions, self._records, self._rejects = [], [], [], []
        return block

    def _adopt(self, header: Sequence[str]) -> None:
        self.names = column_names(header)
        folded = [fold(name) for name in self.names]
        self.indexes = [folded.index(fold(name)) for name in self._wanted]
        self._named = max((i for i, cell in enumerate(header, 1) if cell.strip()), default=0)
        self._folded = {"", *(fold(cell.replace('"', "")) for cell in header)}
