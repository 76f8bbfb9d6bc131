"""Finding an incident's causes under one entry of `caused_by`: by `same`, or in the topology."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from operator import itemgetter
from typing import Generic, TypeVar, cast

from oncewatch.operators.causes.incident import OpenIncident
from oncewatch.operators.causes.reachability import Reachability
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import CausedBy
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import location_key
from oncewatch.rules.network.maintenance import Work, covers
from oncewatch.rules.network.recurrence import Repeat, spans_of
from oncewatch.rules.network.schedule import Schedule
from oncewatch.rules.network.values import GroupValues
from oncewatch.rules.rulebook import Rulebook

Key = TypeVar("Key", int, tuple[str, ...])

_NO_CAUSES = frozenset[OpenIncident]()


class Finder(ABC, Generic[Key]):
    """The open incidents of an entry's rules, and those that have the entry, each by its key.

    Planned work that covers one of those rules counts as the incident `planned`.
    """

    def __init__(self, planned: OpenIncident) -> None:
        self._planned = planned
        self._causes: dict[Key, set[OpenIncident]] = {}
        self._symptoms: dict[Key, set[OpenIncident]] = {}
        self._touched: set[Key] = set()

    @abstractmethod
    def _key(self, incident: OpenIncident) -> Key | None: ...

    @abstractmethod
    def _affected(self, touched: set[Key]) -> Iterable[Key]:
        """Return the keys whose causes may have changed with the incidents at these."""

    @abstractmethod
    def causes_of(self, symptom: OpenIncident) -> frozenset[OpenIncident]: ...

    @abstractmethod
    def plan(self, time: int) -> None:
        """Apply the maintenance as it is at this time."""

    def note(self, incident: OpenIncident, is_cause: bool, is_open: bool) -> None:
        """Add or remove an incident, as a possible cause or else as a possible symptom."""
        if (key := self._key(incident)) is None:
            return
        by_key = self._causes if is_cause else self._symptoms
        if is_open:
            by_key.setdefault(key, set()).add(incident)
        else:
            by_key[key].remove(incident)
            if not by_key[key]:
                del by_key[key]
        if is_cause:
            self._touched.add(key)

    def changed(self) -> list[OpenIncident]:
        """Return the symptoms whose causes may have changed since the last call."""
        touched, self._touched = self._touched, set()
        keys = self._affected(touched) if touched else ()
        return [symptom for key in keys for symptom in self._symptoms.get(key, ())]


class SameFinder(Finder[tuple[str, ...]]):
    """For `same`. A key is an incident's values in those columns."""

    def __init__(
        self, entry: CausedBy, book: Rulebook, values: GroupValues, planned: OpenIncident
    ) -> None:
        super().__init__(planned)
        self._columns, self._values, self._time = entry.same or (), values, -FOREVER
        rows = _rows_for(book, entry.rules)
        self._schedule = rows and Schedule(
            rows, self._columns, self._columns, False, book.inventory
        )

    def causes_of(self, symptom: OpenIncident) -> frozenset[OpenIncident]:
        if (key := self._key(symptom)) is None:
            return _NO_CAUSES
        causes = frozenset(self._causes.get(key, ()))
        return causes | {self._planned} if self._is_planned(key, self._time) else causes

    def plan(self, time: int) -> None:
        before, self._time = self._time, time
        for key in self._symptoms if self._schedule else ():
            if self._is_planned(key, before) != self._is_planned(key, time):
                self._touched.add(key)

    def _is_planned(self, key: tuple[str, ...], time: int) -> bool:
        if not self._schedule:
            return False
        place = location_key(dict(zip(self._columns, key, strict=True)))
        return covers(self._schedule.edges(place, place), time)

    def _key(self, incident: OpenIncident) -> tuple[str, ...] | None:
        found = [self._values.of(incident.record["group"], column) for column in self._columns]
        return cast(tuple[str, ...], tuple(found)) if all(found) else None

    def _affected(self, touched: set[tuple[str, ...]]) -> Iterable[tuple[str, ...]]:
        return touched


class TopologyFinder(Finder[int]):
    """For `via: topology`. A key is an incident's node."""

    def __init__(self, entry: CausedBy, book: Rulebook, planned: OpenIncident) -> None:
        super().__init__(planned)
        assert book.topology is not None
        self._numbers, self.reachability = book.topology.numbers, Reachability(book.topology)
        self._known: dict[frozenset[int], frozenset[OpenIncident]] = {}
        """The incidents at some sets of nodes, which many symptoms share."""
        self._edges = sorted(_planned_nodes(book, entry.rules), key=itemgetter(0))
        self._passed, self._windows = 0, Counter[int]()
        """How many of those edges have been applied, and how many windows each node is in."""

    def causes_of(self, symptom: OpenIncident) -> frozenset[OpenIncident]:
        if (key := self._key(symptom)) is None or not (nodes := self.reachability.cut_off.get(key)):
            return _NO_CAUSES
        if nodes not in self._known:
            planned = [self._planned] * any(self._windows[node] for node in nodes)
            self._known[nodes] = frozenset(planned).union(*(self._causes.get(n, ()) for n in nodes))
        return self._known[nodes]

    def planned_before(self, node: int) -> list[int]:
        """Return the nodes under maintenance that cut this one off."""
        return [other for other in self.reachability.cut_off[node] if self._windows[other]]

    def plan(self, time: int) -> None:
        before, self._passed = self._passed, bisect_right(self._edges, time, key=itemgetter(0))
        first, stop = sorted([before, self._passed])
        for _, change, nodes in self._edges[first:stop]:
            self._touched.update(nodes)
            for node in nodes:
                self._windows[node] += change if before < self._passed else -change

    def _key(self, incident: OpenIncident) -> int | None:
        return self._numbers.get(incident.node or "")

    def _affected(self, touched: set[int]) -> Iterable[int]:
        self._known.clear()
        return self.reachability.update(
            {node: node in self._causes or self._windows[node] > 0 for node in touched}
        )


def _rows_for(book: Rulebook, rules: Collection[str]) -> list[Work]:
    rows = book.maintenance.rows if book.maintenance else ()
    return [row for row in rows if row.start < row.end and (not row.rule or row.rule in rules)]


def _planned_nodes(book: Rulebook, rules: Collection[str]) -> Iterator[tuple[int, int, list[int]]]:
    """Yield the start and the end of each window, with 1 or -1 and the nodes that it covers."""
    assert book.topology is not None
    by_column = defaultdict[str, list[str]](list)
    for rule in book.rules:
        if rule.incident and fold(rule.name) in rules:
            by_column[rule.incident.node].append(fold(rule.name))
    for column, own in by_column.items():
        covered = defaultdict[tuple[int, int, Repeat | None], list[int]](list)
        rows, names = _rows_for(book, own), book.topology.numbers
        schedule = Schedule(rows, (column,), (column,), False, book.inventory)
        if all(row.place.keys() == {column} for row in rows):
            names = {name: names[name] for row in rows if (name := row.place[column]) in names}
        for name, node in names.items():
            for row in schedule.rows_over({column: name}):
                covered[row.start, row.end, row.repeat].append(node)
        for (first, stop, repeat), nodes in covered.items():
            for start, end in spans_of(first, stop, *repeat) if repeat else [(first, stop)]:
                yield from ((start, 1, nodes), (end, -1, nodes))
