"""Keeping the tallies and expiries of a batch's strands in their locations' ledgers."""

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, changes, edges_of, order_by, ranges, search
from oncewatch.operators.bulk.counter import Outcome
from oncewatch.operators.bulk.ledgers import Ledgers
from oncewatch.operators.counting.location_state import ENTRY
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.routing import Routed


class Books:
    """The ledgers' entries, with a new one for each strand that has none."""

    def __init__(self, ledgers: Ledgers, routed: Routed, rules: Numbers, digests: Numbers) -> None:
        self._ledgers = ledgers
        places = ledgers.entry_places
        starts = np.append(0, ledgers.heads["entries"].cumsum())
        pairs = places * (len(digests) + 1) + rules
        order = pairs.argsort(kind="stable")
        wanted = routed.places * (len(digests) + 1) + routed.rules
        own = search(pairs[order], starts[routed.places], starts[routed.places + 1], wanted)
        is_new = np.append(pairs[order], -1)[own] != wanted
        self._own = np.where(is_new, len(pairs) + is_new.cumsum() - 1, np.append(order, 0)[own])

        new = np.zeros(np.count_nonzero(is_new), ENTRY)
        new["rule"], new["expiry"] = digests[routed.rules[is_new]], -FOREVER
        self._entries = np.concatenate([ledgers.entries, new])
        self._rules = np.append(rules, routed.rules[is_new])
        self._places = np.append(places, routed.places[is_new])

    @property
    def expiries(self) -> Numbers:
        """When each strand's stored OccMap expires."""
        return np.asarray(self._entries["expiry"][self._own])

    def add(self, strands: Numbers) -> tuple[Numbers, Marks]:
        """Count an occurrence for each. Returns the running counts, and if they were exact."""
        edges = edges_of(changes(strands))
        own, sizes = self._own[strands[edges[:-1]]], np.diff(edges)
        counts, inexact = np.divmod(self._entries["tally"][own], 2)
        self._entries["tally"][own] += 2 * sizes
        return ranges(counts + 1, sizes), inexact.repeat(sizes) == 0

    def close(self, outcome: Outcome, current: int) -> tuple[Numbers, Numbers]:
        """Put the entries back, for the rules whose number is below `current`.

        Returns the rule and the place of each stored OccMap that is of no more use.
        """
        entries, heads = self._entries, self._ledgers.heads
        was_stored = entries["expiry"] > -FOREVER
        entries["expiry"][self._own] = outcome.expiries
        entries["tally"][self._own] |= outcome.overflowed | (outcome.inexact_from < FOREVER)
        is_former = self._rules >= current
        is_gone = is_former | (entries["expiry"] <= heads["time"][self._places])
        entries["expiry"][is_gone] = -FOREVER
        kept = np.flatnonzero(~is_gone | (~is_former & (entries["tally"] > 0)))
        self._ledgers.entries = entries.take(kept[order_by(self._places[kept])])
        heads["entries"] = np.bincount(self._places[kept], minlength=len(heads))
        dropped = was_stored & is_gone & ~is_former
        return self._rules[dropped], self._places[dropped]
