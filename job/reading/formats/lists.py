"""Telling a JSON record from an object that only wraps lists of them, as `items` or `alerts`."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.standards import Record

MAX_DEPTH = 3
OTHER_LISTS = "lists of objects are not read, since they are unlike the records beside them"
NEXT_PAGE = "objects say that a further page follows; make sure that the input has every page"

_NEXT = re.compile(r"(?i)(@odata\.)?(next_?(page|link|url|cursor|(page_?)?token)?|(has_?)?more)")
_A_TIME = re.compile(r"[^:]{6,30}\d:\d\d.{0,40}|1\d{9}(\d{3}){0,3}(\.\d+)?")


def flatten(value: Any, prefix: str = "") -> Iterator[tuple[str, str | None]]:
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, dict | list):
            yield from flatten(item, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", str(item).lower() if isinstance(item, bool) else item


def names_next_page(key: str, value: object) -> bool:
    """Tell whether a wrapper's field says that an API has more records than it has given."""
    return bool(value and _NEXT.fullmatch(key))


class RecordFinder:
    """A record has a time, and columns that the run `is_known` to look for. Each counts a point.

    A wrapper has at most one such column, and fewer points than the first item of a list in it.
    """

    def __init__(self, is_known: IsKnown) -> None:
        self._is_known = lru_cache(maxsize=4096)(is_known)

    def model(self, value: Record) -> Record | None:
        """Return the first record in a wrapper, or None if the value is no wrapper."""
        lists = [(path, own[0]) for path, own in _lists_in(value) if own]
        if not lists or (known := sum(self._is_known(path) for path, _ in flatten(value))) > 1:
            return None
        prefixes = tuple(path for path, _ in lists)
        outer = {path: text for path, text in flatten(value) if not path.startswith(prefixes)}
        first = max((own for _, own in lists), key=lambda own: (self._points(own), len(own)))
        points, rival = self._points(first), max(known, self._points(outer))
        is_fuller = not known and (not rival or len(first) >= len(outer))
        return first if points > rival or (points == rival and is_fuller) else None

    def is_like(self, item: Any, model: Record) -> bool:
        """Tell whether a list that begins with `item` holds records."""
        if not isinstance(item, dict):
            return False
        is_alike = 2 * len(item.keys() & model.keys()) >= len(model)
        return is_alike and 2 * self._points(item) >= self._points(model)

    def records(self, value: Record) -> tuple[list[Any], int]:
        """Return the records in a value, and how many other lists of objects that leaves out."""
        lists = [own for _, own in _lists_in(value)]
        if lists and not any(lists) and not self._points(value):
            return [], 0
        if not lists or (model := self.model(value)) is None:
            return [value], 0
        taken = [own for own in lists if own and self.is_like(own[0], model)]
        return [item for own in taken for item in own], sum(map(bool, lists)) - len(taken)

    def _points(self, record: Record) -> int:
        fields = list(flatten(record))
        has_time = any(text and _A_TIME.fullmatch(text) for _, text in fields)
        return has_time + sum(self._is_known(path) for path, _ in fields)


def _lists_in(value: Record, prefix: str = "", depth: int = 1) -> Iterator[tuple[str, list[Any]]]:
    """Yield the lists that are empty or begin with an object, with what their paths begin with."""
    for key, item in value.items():
        if isinstance(item, list) and (not item or isinstance(item[0], dict)):
            yield f"{prefix}{key}.", item
        elif isinstance(item, dict) and depth < MAX_DEPTH:
            yield from _lists_in(item, f"{prefix}{key}.", depth + 1)
