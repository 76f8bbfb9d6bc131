"""The OccMap: the partial occurrences of one episode at one location.

It is the data structure of Hui Li et al., "ONCE and ONCE+: Counting the Frequency of
Time-constrained Serial Episodes in a Streaming Sequence".
"""

from collections.abc import Sequence

Times = tuple[int, ...]
"""The time of each step of an occurrence, or of its first steps."""

_SIGN = 1 << 63


class OccMap(list[Sequence[int]]):
    """A layer for each step but the last, with the times of the events that can still fill it.

    In Flink it is a `ListState` with an element for each layer. An empty one is not stored.
    """

    __slots__ = ()

    @classmethod
    def of_events(cls, events: Sequence[tuple[int, int]]) -> "OccMap":
        """Return the form for events that may fill several steps, each given with a bit for each.

        It has two layers: the events' times, and their bits as signed numbers.
        """
        times, steps = tuple(t for t, _ in events), tuple(bits - _SIGN for _, bits in events)
        return cls([times, steps] if events else [])

    def events(self) -> list[tuple[int, int]]:
        """Return what `of_events` was given."""
        return [(time, bits + _SIGN) for time, bits in zip(*self, strict=True)]

    @property
    def size(self) -> int:
        return sum(map(len, self))
