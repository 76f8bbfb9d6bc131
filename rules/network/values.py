"""The values that a group has in further columns of the inventory."""

from collections.abc import Mapping
from functools import cache

from oncewatch.rules.model import KeyColumns
from oncewatch.rules.names import fold
from oncewatch.rules.network.inventory import Inventory
from oncewatch.rules.network.keys import strings


class GroupValues:
    """Gives an incident's value in a column: from its group, or else from the inventory."""

    def __init__(self, inventory: Inventory | None) -> None:
        self._inventory, self._fold = inventory, cache(fold)
        self._listed = cache(self._list)

    def of(self, group: Mapping[str, str], column: str) -> str | None:
        known = {self._fold(name): value for name, value in group.items()}
        if column in known or not self._inventory or column not in self._inventory.columns:
            return known.get(column)
        level = tuple(sorted(known.keys() & self._inventory.columns))
        return self._listed(level, column).get(tuple(map(known.__getitem__, level)))

    def _list(self, level: KeyColumns, column: str) -> dict[tuple[str, ...], str | None]:
        if not (self._inventory and level):
            return {}
        listing = self._inventory.listing(level)
        known = dict(zip(level, listing.columns(listing.numbers), strict=True))
        found = strings(self._inventory.look_up(known, column, len(listing)))
        return dict(zip(listing.values(listing.numbers), found, strict=True))
