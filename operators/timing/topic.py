"""A subtask's view of time in a topic: what it says of each alarm, and of what is still to come."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oncewatch.operators.arrays import changes
from oncewatch.operators.events import OFFSET_BITS
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.shipments import Progress
from oncewatch.operators.timing.clocks import Times, TopicClocks
from oncewatch.operators.timing.coverage import Coverage
from oncewatch.operators.timing.limits import Timing

_OFFSETS = (1 << OFFSET_BITS) - 1


class Stamps(NamedTuple):
    """What is known of each alarm's time, in the terms of `rows.ALARM`."""

    arrival: Times
    skew: Times
    clock: NDArray[np.int8]

    def take(self, rows: NDArray[np.intp]) -> "Stamps":
        return Stamps(self.arrival[rows], self.skew[rows], self.clock[rows])


class TopicTime:
    def __init__(self, topic: str, timing: Timing) -> None:
        self.coverage = Coverage(topic, timing)
        self._clocks = TopicClocks(timing)

    def stamp(self, positions: Times, times: Times, timestamps: Times, wall: int) -> Stamps:
        """Take records by their positions, with their alarms' times and Kafka's timestamps."""
        order = positions.argsort(kind="stable")
        partitions, offsets = positions[order] >> OFFSET_BITS, positions[order] & _OFFSETS
        times, timestamps = times[order], timestamps[order]
        arrivals, sent = np.empty_like(times), np.empty_like(times)
        for partition in partitions[changes(partitions)].tolist():
            rows = slice(*partitions.searchsorted([partition, partition + 1]))
            timed = self.coverage.timed(partition, offsets[rows], timestamps[rows], wall)
            arrivals[rows], sent[rows] = timed
        stamps = Stamps(arrivals, *self._clocks.judge(partitions, times, sent, wall))
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return stamps.take(places)

    def progress(self, wall: int) -> Progress:
        covered = self.coverage.covered
        floor = min(map(self._clocks.floor, self.coverage.behind(wall)), default=FOREVER)
        time, current = self._clocks.time, self._clocks.is_current(wall)
        partitions, settled = (len(covered.ends), covered.total), self.coverage.settled
        return Progress(covered.asked, floor, time, wall, current, *partitions, settled)
