"""Whether the inventory still lists the device that an occurrence waits or stands for."""

import json
from functools import cache, lru_cache

import numpy as np
import pyarrow as pa

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.state.record_lists import Records
from oncewatch.rules.model import KeyColumns
from oncewatch.rules.network.inventory import Inventory
from oncewatch.rules.network.keys import strings


class Membership:
    """Looks devices up by their location, and by the columns that this was derived from.

    One that has left the inventory sends no clear, and one that has moved sends it elsewhere.
    """

    def __init__(self, level: KeyColumns, inventory: Inventory | None) -> None:
        self._inventory = inventory
        self._columns = tuple(c for c in level if inventory and c in inventory.columns)
        self._rows = cache(self._rows_of)
        self._is_listed = lru_cache(maxsize=1 << 12)(self._find)

    def are_listed(self, records: Records, keys: pa.Array) -> Marks:
        if not (self._inventory and self._columns and len(records.locations)):
            return np.zeros(len(records.locations), bool)
        own, contexts = keys.take(records.locations), records.contexts
        if contexts.unique().to_pylist() == ["{}"] and len(json.loads(own[0].as_py())) == len(
            self._columns
        ):
            return np.asarray(self._inventory.listing(self._columns).index.find(own) >= 0)
        return np.array(list(map(self._is_listed, strings(own), strings(contexts))), bool)

    def review(self, records: Records, keys: pa.Array) -> tuple[Marks, Numbers]:
        """Bring `listed` up to date. Returns the records that have left, and where any changed."""
        was_listed, is_listed = records.fields["listed"] > 0, self.are_listed(records, keys)
        records.fields["listed"] = is_listed
        has_left = was_listed & ~is_listed & bool(self._columns)
        return has_left, records.locations[was_listed != is_listed]

    def _find(self, key: str, context: str) -> bool:
        known = json.loads(key) | json.loads(context)
        columns, rows = self._rows(tuple(known))
        return tuple(known[column] for column in columns) in rows

    def _rows_of(self, known: KeyColumns) -> tuple[list[str], set[tuple[str, ...]]]:
        """A wider column says nothing of the device: it may move to another group, and stay."""
        assert self._inventory is not None
        listing = self._inventory.listing
        size = len(listing(self._columns))
        finer = (c for c in known if c in self._inventory.columns and len(listing((c,))) > size)
        table = self._inventory.table([*self._columns, *finer])
        return list(table), set(zip(*table.values(), strict=True))
