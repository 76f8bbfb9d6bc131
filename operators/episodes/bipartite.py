"""Assigning events to steps, where one event may fit several."""


class Matching:
    """A bipartite matching that grows one item at a time, and never drops an earlier one."""

    def __init__(self) -> None:
        self._options: list[int] = []
        self._taken = self._tried = 0
        self.owners: dict[int, int] = {}
        """By the bit of each slot that is taken, the number of the item in it."""

    def add(self, options: int) -> bool:
        """Add an item, given a bit for each slot that it fits. Returns whether it found one."""
        self._options.append(options)
        self._tried = 0
        return self._assign(len(self._options) - 1)

    def _assign(self, item: int) -> bool:
        if free := self._options[item] & ~self._taken:
            self._taken |= (bit := free & -free)
            self.owners[bit] = item
            return True
        while left := self._options[item] & ~self._tried:
            self._tried |= (bit := left & -left)
            if self._assign(self.owners[bit]):
                self.owners[bit] = item
                return True
        return False
