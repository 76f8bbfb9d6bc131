"""The inventory's way to a replay's operators, which start before it has been read."""

from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

from oncewatch.job.replay.spool import Spool
from oncewatch.rules.inventory import Inventory

_inventories = WeakValueDictionary[Spool, Inventory]()
_loading = Lock()


class SpooledInventory:
    """Unpickles as the inventory, with all that was worked out from it, once that is written."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool

    def write(self, inventory: Inventory) -> None:
        self._spool.write("inventory", vars(inventory))

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_inventory, (self._spool,)


def _load_inventory(spool: Spool) -> Inventory:
    """The operators of one process share it."""
    spool.wait_for("inventory")
    with _loading:
        if not (inventory := _inventories.get(spool)):
            inventory = _inventories[spool] = object.__new__(Inventory)
            vars(inventory).update(spool.read("inventory"))
        return inventory
