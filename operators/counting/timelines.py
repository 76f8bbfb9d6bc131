"""The definitions of an absence and of `until`, for the events of many locations."""

import numpy as np

from oncewatch.operators.arrays import Marks, Numbers, Timeline, changes, search


def cancels(places: Numbers, lasts: Numbers, barred: Timeline, not_steps: Timeline) -> Numbers:
    """Return when a barred event first follows each last step.

    At the step's own instant only `not_steps` count: the barred events that do not fit it.
    """
    later, at_once = barred.first_from(places, lasts + 1), not_steps.first_from(places, lasts)
    return np.asarray(np.minimum(later[1], at_once[1]))


def apart(places: Numbers, starts: Numbers, ends: Numbers) -> Numbers:
    """Take spans by place and end, and choose each that starts after the last chosen one."""
    indexes = np.arange(len(places))
    if (changes(places)[1:] | (starts[1:] > ends[:-1])).all():
        return indexes
    following = search(starts, indexes + 1, places.searchsorted(places, "right"), ends + 1).tolist()
    chosen, index = [], 0
    while index < len(following):
        chosen.append(index)
        index = following[index]
    return np.array(chosen)


def stops(places: Numbers, ends: Numbers, until: Timeline) -> tuple[Numbers, Numbers]:
    """Take occurrences by place and end. Returns the event that stops each, and its time.

    An event at an occurrence's own end stops it, unless it stops an earlier one. Then this one
    stands exactly if that one did.
    """
    at_once, later = until.first_from(places, ends), until.first_from(places, ends + 1)
    stands: Marks = at_once[1] > ends
    follows = ~stands & ~changes(places)
    follows[1:] &= (later[1][:-1] == ends[1:]) | (ends[:-1] == ends[1:])
    stands = stands[np.maximum.accumulate(np.where(follows, 0, np.arange(len(ends))))]
    return np.where(stands, later[0], at_once[0]), np.where(stands, later[1], at_once[1])
