"""Clears that name their alarm only by its id, as some standards allow."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.names import fold

_REMEMBERED = 500_000
_UNKNOWN = "it names its alarm only by the id {!r}, and no raise with that id has been read"

Key = tuple[str | None, ...]
Row = dict[str, str | None]


class Raises:
    """The last records that had both a name and an id, by the columns that a clear may give."""

    def __init__(self) -> None:
        self.rows = OrderedDict[Key, Row]()

    def add(self, key: Key, row: Row) -> None:
        self.rows[key] = {name: value for name, value in row.items() if name != "cleared_at"}
        self.rows.move_to_end(key)
        if len(self.rows) > _REMEMBERED:
            self.remove(next(iter(self.rows)))

    def remove(self, key: Key) -> None:
        del self.rows[key]


class References:
    """Completes clears from their raises. `searched` is for its caller.

    The raises that are `uncleared` are kept apart, so that no chatter pushes them out.
    """

    def __init__(self, uncleared: Raises | None = None) -> None:
        self._uncleared, self._others = uncleared or Raises(), Raises()
        self.searched: set[object] = set()

    def completed(
        self,
        block: Block,
        origin: Origin,
        options: ReadOptions,
        search: Callable[[], Iterable[Block]] = tuple,
    ) -> Block:
        """Fill in what such a clear lacks, or reject it. `search` gives the rest of the input."""
        if not options.reference:
            return block
        filled, unknown, unsearched = dict[int, Row](), dict[int, str](), iter([block])
        for number, key, row, is_named in _with_ids(block, options):
            if is_named:
                self._note(key, row)
                continue
            if not (raised := self._find(key)):
                self._search(chain(unsearched, search()), options)
                raised = self._find(key)
            if raised:
                filled[number] = raised | row
                self._note(key, filled[number])
            else:
                unknown[number] = _UNKNOWN.format(key[-1])
        for name in {name for row in filled.values() for name in row} & block.columns.keys():
            before = enumerate(block.columns[name].to_pylist())
            cells = [filled[n].get(name) if n in filled else cell for n, cell in before]
            block.columns[name] = pa.array(cells, pa.string())
        if not unknown:
            return block
        rejects = [
            Reject("missing-alarm", detail, origin.at(int(block.positions[n])), block.record(n))
            for n, detail in unknown.items()
        ]
        rest = block.take(np.delete(np.arange(len(block.positions)), list(unknown)))
        return replace(rest, rejects=block.rejects + rejects, ignored=block.ignored)

    def _find(self, key: Key) -> Row | None:
        return self._uncleared.rows.get(key) or self._others.rows.get(key)

    def _note(self, key: Key, row: Row) -> None:
        if row.get("severity") != "cleared" and "cleared_at" not in row:
            self._uncleared.add(key, row)
            return
        self._others.add(key, row)
        if key in self._uncleared.rows:
            self._uncleared.remove(key)

    def _search(self, blocks: Iterable[Block], options: ReadOptions) -> None:
        for block in blocks:
            for _, key, row, is_named in _with_ids(block, options):
                if is_named and not self._find(key):
                    self._others.add(key, row)


def _with_ids(block: Block, options: ReadOptions) -> Iterator[tuple[int, Key, Row, bool]]:
    """Yield each row that has an id: its index, its key, its values and whether it has a name."""
    present = {name: own for name, own in block.columns.items() if own.null_count < len(own)}
    spelled = {fold(name): name for name in present}
    *_, identity = columns = [spelled.get(fold(name), "") for name in options.reference]
    alarm = spelled.get(fold(options.maps.get("alarm", "alarm")))
    for number, cells in enumerate(pa.table(present).to_pylist() if identity else ()):
        row = {name: value for name, value in cells.items() if value is not None}
        if row.get(identity, "none") != "none":
            yield number, tuple(map(row.get, columns)), row, alarm in row
