"""`not_preceded_by`: which events may be an occurrence's first step."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from operator import itemgetter


class Guard:
    """Marks each event that may start an occurrence, by giving it the further symbol `start`.

    `fits` and `symbol` are the matcher's ways from a symbol to its parts, and back.
    """

    def __init__(
        self,
        first: int,
        barred: int,
        start: int,
        for_ms: int,
        fits: Sequence[frozenset[int]],
        symbol: Callable[[frozenset[int]], int],
    ) -> None:
        self.for_ms = for_ms

        @cache
        def role(given: int) -> tuple[int, bool, bool]:
            """Its symbol if it may start; whether it bars later instants, and its own."""
            is_first, bars = first in fits[given], barred in fits[given]
            starting = symbol(fits[given] | {start}) if is_first else given
            return starting, bars, bars and not is_first

        self._role = role

    def mark(
        self, last: int, times: Sequence[int], symbols: Sequence[int]
    ) -> tuple[int, list[int]]:
        """Return the time of the last barring event, which was `last`, and the marked symbols."""
        marked: list[int] = []
        for time, instant in groupby(zip(times, symbols, strict=True), itemgetter(0)):
            own = [symbol for _, symbol in instant]
            starting, bars_later, bars_now = zip(*map(self._role, own), strict=True)
            marked += own if time - last <= self.for_ms or any(bars_now) else starting
            last = time if any(bars_later) else last
        return last, marked
