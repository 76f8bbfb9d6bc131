"""The input of a matcher for many rules and locations at once."""

from typing import NamedTuple

from oncewatch.operators.arrays import Numbers


class Series(NamedTuple):
    """Many series, each of which is one rule's events at one location in the order of time.

    For each event there is its index in the batch, its time and its symbol. For each series there
    is its rule, its location and its offset among the events. They are sorted by those two.
    """

    rows: Numbers
    times: Numbers
    symbols: Numbers
    rules: Numbers
    locations: Numbers
    edges: Numbers

    def part(self, first: int, stop: int) -> "Series":
        """Return these series."""
        edges = self.edges[first : stop + 1]
        own = slice(edges[0], edges[-1])
        each = self.rules[first:stop], self.locations[first:stop], edges - edges[0]
        return Series(self.rows[own], self.times[own], self.symbols[own], *each)
