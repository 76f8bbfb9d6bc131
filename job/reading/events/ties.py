"""Noticing where times in whole seconds make a rule count less than its author would expect."""

from collections.abc import Iterator

import numpy as np

from oncewatch.job.reading.events.batches import Batch
from oncewatch.operators.arrays import Marks, changes, order_by_time
from oncewatch.operators.batches.events import digest, duplicates
from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.model import Rule
from oncewatch.rules.network.keys import numbered
from oncewatch.rules.selectors import token

_MOST_EVENTS = 500_000
"""So many events with such times are looked at."""


class TieFinder:
    """Finds the rules whose steps share a second at one location, and so count only once."""

    def __init__(self, locator: Locator) -> None:
        self._alarms, self._left = locator.alarms, _MOST_EVENTS
        self._advice = {rule: advice for rule in locator.rules if (advice := _advice(rule))}
        self._found: list[str] = []

    def warnings(self) -> Iterator[str]:
        """Yield each one once."""
        while self._found:
            yield self._found.pop(0)

    def look(self, batch: Batch) -> None:
        times = batch.events["time"]
        if not (self._advice and self._left > 0 and len(times) > 1) or times[0] % 1000:
            return
        self._left -= len(times)
        if (times % 1000).any():
            return
        for level, _, own in batch.by_key_columns(self._alarms):
            tied = _tied(own.take(slice(None)))
            for rule in [r for r in self._advice if r.key_columns == level and len(tied.events)]:
                if len(_tied(tied.take(np.flatnonzero(_fit_a_step(tied, rule)))).events):
                    self._found.append(
                        f"rule {rule.name!r}: times are in whole seconds, and some of its alarms "
                        f"share one at a location, where {self._advice.pop(rule)}"
                    )


def _advice(rule: Rule) -> str:
    episode, own = rule.episode, rule.incident
    if len(episode.sequence) > 1:
        is_strict = episode.ties == "strict"
        return "only one can be a step; to let them all, give 'ties: any-order'" * is_strict
    is_counted = not own or (not (own.share or own.count_locations) and own.needed(None) > 1)
    is_merged = is_counted and episode.frequency == "non-overlapped" and not episode.not_followed_by
    return "they count as one; to count each, give 'frequency: distinct'" * is_merged


def _tied(batch: Batch) -> Batch:
    """Return the events of one level that share their instant and location with another."""
    locations = numbered(batch.keys(0))[0][batch.slot_numbers]
    rows = np.flatnonzero(~duplicates(batch.events, locations))
    rows = rows[order_by_time(locations[rows], batch.events["time"][rows])]
    instants = changes(locations[rows], batch.events["time"][rows]).cumsum()
    return batch.take(rows[np.bincount(instants)[instants] > 1])


def _fit_a_step(batch: Batch, rule: Rule) -> Marks:
    steps = {digest(token(step)) for step in rule.episode.sequence}
    indexes, fits = batch.listed_fits()
    is_selected: Marks = np.array([not steps.isdisjoint(own) for own in fits], bool)[indexes]
    return is_selected | np.isin(batch.events["alarm"], list(steps))
