"""The inventory's way to a replay's operators."""

import pickle
from pathlib import Path
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

from oncewatch.rules.inventory import Inventory

_inventories = WeakValueDictionary[Path, Inventory]()
_loading = Lock()


class SpooledInventory:
    """Unpickles as the inventory, which may be too large to go along with the job."""

    def __init__(self, folder: Path, inventory: Inventory) -> None:
        self._path = folder / "inventory"
        with self._path.open("wb") as file:
            pickle.dump(inventory, file, pickle.HIGHEST_PROTOCOL)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_inventory, (self._path,)


def _load_inventory(path: Path) -> Inventory:
    """The operators of one process share it."""
    with _loading:
        return _inventories.get(path) or _inventories.setdefault(
            path, pickle.loads(path.read_bytes())
        )
