"""The definitions of an absence and of `until`, for the events of many locations."""

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, Timeline, changes, non_overlapping, search


def cancels(locations: Numbers, lasts: Numbers, barred: Timeline, not_steps: Timeline) -> Numbers:
    """Return when a barred event first follows each last step.

    At the step's own instant only `not_steps` count: the barred events that do not fit it.
    """
    later, at_once = barred.first_from(locations, lasts + 1), not_steps.first_from(locations, lasts)
    return np.asarray(np.minimum(later[1], at_once[1]))


def apart(locations: Numbers, starts: Numbers, ends: Numbers) -> Numbers:
    """Return the non-overlapped choice among spans that are sorted by location and end."""
    bounds = np.arange(len(ends)) + 1, locations.searchsorted(locations, "right")
    return non_overlapping(search(starts, *bounds, ends + 1))


def stops(
    locations: Numbers, ends: Numbers, until: Timeline, row_ends: Timeline
) -> tuple[Numbers, Numbers]:
    """Return the event that stops each occurrence, and its time. They are by location and end.

    An event at an occurrence's own end stops it, unless it stops an earlier one. Then this one
    stands exactly if that one did. But those of the events that end a history's rows leave nothing.
    """
    at_once, later = until.first_from(locations, ends), until.first_from(locations, ends + 1)
    stands: Marks = at_once[1] > ends
    follows = ~stands & ~changes(locations)
    follows[1:] &= (later[1][:-1] == ends[1:]) | (ends[:-1] == ends[1:])
    follows &= row_ends.first_from(locations, ends)[1] > ends
    stands = stands[np.maximum.accumulate(np.where(follows, 0, np.arange(len(ends))))]
    return np.where(stands, later[0], at_once[0]), np.where(stands, later[1], at_once[1])
