"""The maintenance that a results folder's legend tells of, and what each window took out."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from oncewatch.job.legend import Legend, Place
from oncewatch.job.report.collect import Incident, Occurrences
from oncewatch.operators.arrays import Numbers
from oncewatch.rules.model import key_columns_of
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import location_key
from oncewatch.rules.network.maintenance import Edges, covers


class Planned:
    """Rules and places are given by their numbers in `rules` and `places`."""

    def __init__(self, legend: Legend, rules: Sequence[str], places: Sequence[Place]) -> None:
        self._legend, self._rules, self._places = legend, rules, places
        self._schedules = {
            number: legend.book.schedule_for(
                name, key_columns_of(own["by"]), key_columns_of(own["per"]), (), False
            )
            for number, name in enumerate(rules)
            if (own := legend.rules.get(name)) and own["per"] is not None
        }
        self._members = cache(self._members_of)

    def edges(self, rule: int, location: int, group: int) -> Edges:
        if not (schedule := self._schedules.get(rule)):
            return ()
        return schedule.edges(*(location_key(self._values(n)) for n in (location, group)))

    def edges_of_members(self, rule: int, group: int) -> list[Edges]:
        """Return those of each location in a share's total that is ever covered."""
        if not (schedule := self._schedules.get(rule)):
            return []
        key, members = location_key(self._values(group)), self._members(rule)[self._places[group]]
        return list(filter(None, (schedule.edges(_key(own), key) for own in members)))

    def ended_inside(self, found: Occurrences) -> Numbers:
        """Mark the occurrences that ended while their location was under maintenance."""
        if not self._legend.maintenance:
            return np.zeros(len(found.ends), np.int32)
        columns = (c.tolist() for c in (found.ends, found.rules, found.locations, found.groups))
        rows = zip(*columns, strict=True)
        return np.array([covers(self.edges(*series), end) for end, *series in rows], np.int32)

    def windows(
        self, period: range, found: Occurrences, inside: Numbers, incidents: Sequence[Incident]
    ) -> list[dict[str, Any]]:
        """Return those that touch a period, each with what it took out, by their indexes.

        `inside` are the occurrences that ended in it, and `resolved` the incidents that it ended.
        """
        listed: dict[tuple[int, int], dict[str, Any]] = {
            (id(row), own.start): own._asdict() | {"inside": [], "resolved": []}
            for row in self._legend.maintenance
            for own in row.windows(period)
        }

        def over(rule: int, location: int, group: int, time: int) -> list[dict[str, Any]]:
            schedule, known = (
                self._schedules.get(rule),
                self._values(group) | self._values(location),
            )
            rows, instant = schedule.rows_over(known) if schedule else [], range(time, time + 1)
            keys = ((id(row), own.start) for row in rows for own in row.windows(instant))
            return [listed[key] for key in keys if key in listed]

        for index in np.flatnonzero(inside).tolist():
            columns = found.rules, found.locations, found.groups, found.ends
            for window in over(*(int(column[index]) for column in columns)):
                window["inside"].append(index)
        for index, own in enumerate(incidents):
            if own.reason == "maintenance" and own.resolved is not None:
                time = own.resolved - self._legend.threshold(own.condition).keep_for_ms
                rows = (found.rules == own.rule) & (found.groups == own.group) & (found.ends < time)
                places = {*found.locations[rows].tolist(), *own.locations}
                windows = {id(w): w for at in places for w in over(own.rule, at, own.group, time)}
                for window in (w for w in windows.values() if w["start"] > own.opened):
                    window["resolved"].append(index)
        for window in listed.values():
            window["names"] = [
                *window["place"].values(),
                *self._legend.wider_names(window["place"]),
            ]
        return sorted(listed.values(), key=lambda window: (window["start"], window["end"]))

    def _members_of(self, rule: int) -> defaultdict[Place, list[Place]]:
        members = defaultdict[Place, list[Place]](list)
        for location, group in self._legend.groups(self._rules[rule]).items():
            members[group].append(location)
        return members

    def _values(self, place: int) -> dict[str, str]:
        return {fold(c): value for c, value in self._places[place]} if place >= 0 else {}


def _key(place: Place) -> str:
    return location_key({fold(column): value for column, value in place})
