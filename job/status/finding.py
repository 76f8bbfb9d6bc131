"""Choosing and ordering the incidents that the live page lists."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any

from oncewatch.job.legend import Legend
from oncewatch.job.status.files import SEVERITIES
from oncewatch.job.status.roots import ShownIncident
from oncewatch.job.status.search import plain, terms_of, unmet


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
    places = {
        v for one in incidents for at in (one["group"], *_locations(one)) for v in at.values()
    }
    terms = terms_of(text, _listed_names(legend).union(map(plain, places)))

    @cache
    def lacks(place: tuple[tuple[str, str], ...]) -> set[object]:
        return set(unmet(terms, [*dict(place).values(), *legend.wider_names(dict(place))]))

    def is_named(one: ShownIncident) -> bool:
        left = lacks(tuple(one["group"].items())) & {*unmet(terms, [one["rule"], one["severity"]])}
        return not left or any(left.isdisjoint(lacks(tuple(at.items()))) for at in _locations(one))

    return list(filter(is_named, incidents))


def _locations(incident: ShownIncident) -> list[Mapping[str, str]]:
    return [*incident["locations"], *incident.get("further_locations", ())]


@lru_cache(maxsize=1)
def _listed_names(legend: Legend) -> frozenset[str]:
    return frozenset(plain(name) for names in legend.listed.values() for name in set(names))
