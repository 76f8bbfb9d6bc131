"""The maintenance that a results folder's legend tells of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.job.legend import Legend, Place
from oncewatch.job.report.collect import Occurrences
from oncewatch.rules.model import key_columns_of
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import location_key
from oncewatch.rules.network.maintenance import Edges, covers


class Planned:
    """Rules and places are given by their numbers in `rules` and `places`."""

    def __init__(self, legend: Legend, rules: Sequence[str], places: Sequence[Place]) -> None:
        self._places = places
        self.rows = legend.book.maintenance.rows if legend.book.maintenance else ()
        self._schedules = {
            number: legend.book.schedule_for(
                name, key_columns_of(own["by"]), key_columns_of(own["per"]), False
            )
            for number, name in enumerate(rules)
            if (own := legend.rules.get(name)) and own["per"] is not None
        }

    def edges(self, rule: int, location: int, group: int) -> Edges:
        if not (schedule := self._schedules.get(rule)):
            return ()
        return schedule.edges(self._key(location), self._key(group))

    def ended_inside(self, found: Occurrences) -> NDArray[np.int32]:
        """Mark the occurrences that ended while their location was under maintenance."""
        if not self.rows:
            return np.zeros(len(found.ends), np.int32)
        columns = (c.tolist() for c in (found.ends, found.rules, found.locations, found.groups))
        rows = zip(*columns, strict=True)
        return np.array([covers(self.edges(*series), end) for end, *series in rows], np.int32)

    def listed(self, first: int, last: int) -> list[dict[str, Any]]:
        """Return the rows that touch a period."""
        rows = sorted(
            (r for r in self.rows if r.start <= last and r.end > first), key=lambda r: r[:2]
        )
        return [row._asdict() for row in rows]

    def _key(self, place: int) -> str:
        return location_key({fold(c): value for c, value in self._places[place] if place >= 0})
