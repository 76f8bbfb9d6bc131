"""The rulebook's tables on their way to a replay's operators, which start before they are read."""

from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

from oncewatch.job.replay.spool import Spool

_tables = WeakValueDictionary[tuple[Spool, str], Any]()
_loading = Lock()


class SpooledTable:
    """Unpickles as the table, with all that was worked out from it, once that is written."""

    def __init__(self, spool: Spool, name: str) -> None:
        self._spool, self._name = spool, name

    def write(self, table: object) -> None:
        self._spool.write(self._name, (type(table), vars(table)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (self._spool, self._name)


def _load(spool: Spool, name: str) -> object:
    """The operators of one process share it."""
    spool.wait_for(name)
    with _loading:
        if not (table := _tables.get((spool, name))):
            kind, fields = spool.read(name)
            table = _tables[spool, name] = object.__new__(kind)
            vars(table).update(fields)
        return table
