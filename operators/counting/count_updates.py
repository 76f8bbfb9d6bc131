"""Updating the counts and expiries of a batch's series in their locations' states."""

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of, ranges, search
from oncewatch.operators.counting.series_counter import SeriesOutcome
from oncewatch.operators.episodes.series import Series
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state.location import ENTRY, LocationStates


class CountUpdates:
    """The entries of the locations' states, with a new one for each series that has none."""

    def __init__(
        self, states: LocationStates, series: Series, rules: Numbers, digests: Numbers
    ) -> None:
        self._states = states
        locations = states.entry_locations
        starts = np.append(0, states.heads["entries"].cumsum())
        pairs = locations * (len(digests) + 1) + rules
        order = pairs.argsort(kind="stable")
        wanted = series.locations * (len(digests) + 1) + series.rules
        found = search(pairs[order], starts[series.locations], starts[series.locations + 1], wanted)
        is_new = np.append(pairs[order], -1)[found] != wanted
        self._entry_of_series = np.where(
            is_new, len(pairs) + is_new.cumsum() - 1, np.append(order, 0)[found]
        )

        new = np.zeros(np.count_nonzero(is_new), ENTRY)
        new["rule"], new["expiry"] = digests[series.rules[is_new]], -FOREVER
        self._entries = np.concatenate([states.entries, new])
        self._rules = np.append(rules, series.rules[is_new])
        self._places = np.append(locations, series.locations[is_new])

    @property
    def expiries(self) -> Numbers:
        """When each series' stored OccMap expires."""
        return np.asarray(self._entries["expiry"][self._entry_of_series])

    def add(self, indexes: Numbers) -> tuple[Numbers, Marks]:
        """Count an occurrence for each series. Returns the running counts, and if each is exact."""
        edges = edges_of(changes(indexes))
        entries, sizes = self._entry_of_series[indexes[edges[:-1]]], np.diff(edges)
        counts, inexact = np.divmod(self._entries["tally"][entries], 2)
        self._entries["tally"][entries] += 2 * sizes
        return ranges(counts + 1, sizes), inexact.repeat(sizes) == 0

    def apply(self, outcome: SeriesOutcome, current: int) -> tuple[Numbers, Numbers]:
        """Put the entries back, for the rules whose number is below `current`.

        Returns the rule and the location of each stored OccMap that is of no more use.
        """
        entries, heads = self._entries, self._states.heads
        was_stored = entries["expiry"] > -FOREVER
        entries["expiry"][self._entry_of_series] = outcome.expiries
        entries["tally"][self._entry_of_series] |= outcome.overflowed | (
            outcome.inexact_from < FOREVER
        )
        is_former = self._rules >= current
        is_gone = is_former | (entries["expiry"] <= heads["time"][self._places])
        entries["expiry"][is_gone] = -FOREVER
        kept = np.flatnonzero(~is_gone | (~is_former & (entries["tally"] > 0)))
        self._states.keep_entries(entries.take(kept), self._places[kept])
        dropped = was_stored & is_gone & ~is_former
        return self._rules[dropped], self._places[dropped]
