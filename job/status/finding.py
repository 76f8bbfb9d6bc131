"""Choosing and ordering the incidents that the live page lists."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import chain, compress, filterfalse
from operator import add
from typing import Any

from oncewatch.job.legend import Legend, Place
from oncewatch.job.status.files import SEVERITIES
from oncewatch.job.status.roots import ShownIncident
from oncewatch.job.status.search import plain, terms_of

Names = tuple[str, ...]
"""Names that are `plain`."""

_REMEMBERED_PLACES = 1 << 18


def _naturally(text: str) -> list[Any]:
    return [
        part.zfill(30) if part.isdigit() else part for part in re.split("([0-9]+)", plain(text))
    ]


_ORDERS: dict[str, Callable[[ShownIncident], Any]] = {
    "time": lambda one: one.get("resolved") or one["time"],
    "severity": lambda one: SEVERITIES.index(one["severity"]),
    "rule": lambda one: _naturally(one["rule"]),
    "where": lambda one: _naturally(" ".join(one["group"].values())),
    "value": lambda one: one["value"],
}


def in_order(incidents: Sequence[ShownIncident], order: str) -> list[ShownIncident]:
    """Sort by a column, falling if its name has a `-` in front. Any other text changes nothing."""
    key = _ORDERS.get(order.removeprefix("-"))
    return sorted(incidents, key=key, reverse=order[0] == "-") if key else list(incidents)


def matching(incidents: Sequence[ShownIncident], text: str, legend: Legend) -> list[ShownIncident]:
    """Return those that the text names, by themselves or together with one of their locations."""
    if not plain(text):
        return list(incidents)
    names_at = _names_by_place(legend)
    groups = [names_at(tuple(one["group"].items())) for one in incidents]
    locations = [[names_at(tuple(at.items())) for at in _locations(one)] for one in incidents]
    of_places = set[str]().union(*groups, *chain.from_iterable(locations))
    of_rules = [(plain(one["rule"]), plain(one["severity"])) for one in incidents]
    terms = terms_of(text, _listed_names(legend) | of_places)
    present = of_places.union(*of_rules)
    fitting = [set(filter(term, present)) for term in terms]

    def is_named(own: Names, places: list[Names]) -> bool:
        left = [names for names in fitting if names.isdisjoint(own)]
        for names in left:
            places = list(filterfalse(names.isdisjoint, places))
        return bool(places or not left)

    return list(compress(incidents, map(is_named, map(add, groups, of_rules), locations)))


def _locations(incident: ShownIncident) -> list[Mapping[str, str]]:
    return [*incident["locations"], *incident.get("further_locations", ())]


@lru_cache(maxsize=1)
def _names_by_place(legend: Legend) -> Callable[[Place], Names]:
    """An open page repeats its search every few seconds, among much the same places."""

    @lru_cache(maxsize=_REMEMBERED_PLACES)
    def names_at(place: Place) -> Names:
        return tuple(map(plain, [*dict(place).values(), *legend.wider_names(dict(place))]))

    return names_at


@lru_cache(maxsize=1)
def _listed_names(legend: Legend) -> frozenset[str]:
    return frozenset(plain(name) for names in legend.listed.values() for name in set(names))
