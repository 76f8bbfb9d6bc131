"""The sizes and modification times of the followed files."""

import os
import stat
from collections import OrderedDict, defaultdict, deque
from collections.abc import Collection, Container
from contextlib import suppress

_IN_TURN = 500
_NEWEST = 200
_GROWING_MS = 24 * 3_600_000

Stamp = tuple[int, int]
"""A file's size, and its modification time in nanoseconds."""


class Stamps(dict[str, Stamp]):
    """By name. A file that has several names, through links, is here under one of them.

    The newest files, and those that have changed in the last day, are checked at every look. The
    others take turns.
    """

    def __init__(self) -> None:
        super().__init__()
        self._identities: dict[str, tuple[int, int]] = {}
        self._names: defaultdict[tuple[int, int], list[str]] = defaultdict(list)
        self._seen: dict[str, Stamp | None] = {}
        self._newest: deque[str] = deque(maxlen=_NEWEST)
        self._growing: OrderedDict[str, int] = OrderedDict()
        self._turns: list[str] = []

    def refresh(
        self, touched: Collection[str], listed: Container[str], urgent: Collection[str], wall: int
    ) -> set[str]:
        """Check the names that came or went, and some others. Returns those that changed."""
        while next(iter(self._growing.values()), wall) < wall - _GROWING_MS:
            self._growing.popitem(last=False)
        is_small = len(self._seen) <= _IN_TURN
        self._turns = list(self._seen) if is_small or not self._turns else self._turns
        names = {*touched, *urgent, *self._newest, *self._growing, *self._turns[-_IN_TURN:]}
        del self._turns[-_IN_TURN:]
        twins: set[str] = set()
        for name in names:
            self._check(name, name in listed, twins, wall)
        changed = {name for name in twins if self._choose(name)}
        new = sorted((self[name][1], name) for name in touched if name in self)
        self._newest.extend(name for _, name in new[-_NEWEST:])
        return changed

    def _check(self, name: str, is_listed: bool, twins: set[str], wall: int) -> None:
        """Note in `twins` the names whose entries may have to change."""
        stamp = identity = None
        with suppress(OSError):
            if is_listed and stat.S_ISREG((status := os.stat(name)).st_mode):  # noqa: PTH116
                stamp = status.st_size, status.st_mtime_ns
                identity = (status.st_dev, status.st_ino) if status.st_ino else (-1, hash(name))
        before, former = self._seen.pop(name, None), self._identities.get(name)
        if is_listed:
            self._seen[name] = stamp
        if stamp == before and identity == former:
            return
        self._growing.pop(name, None)
        if stamp and before:
            self._growing[name] = wall
        twins.add(name)
        if former and former != identity:
            self._names[former].remove(name)
            twins.update(self._names[former] or self._names.pop(former))
            del self._identities[name]
        if identity and former != identity:
            self._identities[name] = identity
            self._names[identity].append(name)
            if self._names[identity][1:]:
                self._names[identity].sort(key=lambda n: (os.path.islink(n), n not in self, n))  # noqa: PTH114
                twins.update(self._names[identity])

    def _choose(self, name: str) -> bool:
        """Bring a name's entry up to date, and return whether that changes it."""
        identity, before = self._identities.get(name), self.pop(name, None)
        if identity and self._names[identity][0] == name and (stamp := self._seen[name]):
            self[name] = stamp
        return self.get(name) != before
