"""Clears that name their alarm only by its id, as some standards allow."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.names import fold

_REMEMBERED = 500_000
_UNKNOWN = "it names its alarm only by the id {!r}, and no raise with that id has been read"

_Key = tuple[str | None, ...]
_Row = dict[str, str | None]


class References:
    """Remembers the last records that had both a name and an id. `searched` is for its caller."""

    def __init__(self) -> None:
        self._rows: dict[_Key, _Row] = {}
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
        filled, unknown = dict[int, _Row](), dict[int, str]()
        for number, key, row, is_named in _with_ids(block, options):
            if is_named:
                self._remember(key, row)
                continue
            for other in search() if key not in self._rows else ():
                for _, own, values, has_name in _with_ids(other, options):
                    if has_name and own not in self._rows:
                        self._remember(own, values)
            if key in self._rows:
                filled[number] = self._rows[key] | row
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

    def _remember(self, key: _Key, row: _Row) -> None:
        self._rows.pop(key, None)
        self._rows[key] = {name: value for name, value in row.items() if name != "cleared_at"}
        if len(self._rows) > _REMEMBERED:
            self._rows = dict(list(self._rows.items())[_REMEMBERED // 10 :])


def _with_ids(block: Block, options: ReadOptions) -> Iterator[tuple[int, _Key, _Row, bool]]:
    """Yield each row that has an id: its index, its key, its values and whether it has a name."""
    present = {name: own for name, own in block.columns.items() if own.null_count < len(own)}
    spelled = {fold(name): name for name in present}
    *_, identity = columns = [spelled.get(fold(name), "") for name in options.reference]
    alarm = spelled.get(fold(options.maps.get("alarm", "alarm")))
    for number, cells in enumerate(pa.table(present).to_pylist() if identity else ()):
        row = {name: value for name, value in cells.items() if value is not None}
        if row.get(identity, "none") != "none":
            yield number, tuple(map(row.get, columns)), row, alarm in row
