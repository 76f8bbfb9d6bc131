"""How time moves for a stage, and the plainest way: by the events' own times."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects
from oncewatch.operators.time.reorder import ReorderBuffer
from oncewatch.operators.time.timers import Watermark
from oncewatch.operators.time.timing import Timing


class TimePolicy(ABC):
    """Decides when buffered rows are due, and how far timers may fire.

    `live.py` has the policies of a live job.
    """

    is_live = False
    """Whether rows are due by when they arrived, as in the command's live job."""

    def __init__(self, buffer: ReorderBuffer, timing: Timing) -> None:
        self.buffer, self.timing = buffer, timing
        self.watermark = Watermark()
        """How far timers may fire."""
        self.released_to = -FOREVER
        """All that had arrived by this wall time has left the buffer."""
        self.is_current = False
        """Whether the stream has ever shown that it is not simply an old one."""
        self.is_restored = self.has_deadlines = False
        """The count stage says whether it had state, and whether a rule has `not_followed_by`."""
        self.is_first = self.is_last = False
        """Whether no rows came before those at hand, so that there is no state to read; and
        whether none will follow, so that none need be written."""

    def admit(self, rows: Rows) -> None:
        self.buffer.add(rows)

    @abstractmethod
    def release(self, progress: Progress) -> Iterator[Rows | Rejects]:
        """Take the rows that are due out of the buffer, with a notice if some leave too soon."""

    @abstractmethod
    def advance(self, progress: Progress) -> Progress:
        """Move on once those rows are processed. Returns the progress to send to the next stage."""

    def release_for_checkpoint(self, progress: Progress) -> Iterator[Rows]:
        """Take out the rows that are cheaper to process now than to store."""
        return iter(())

    def release_for_revision(self, progress: Progress) -> Iterator[Rows]:
        """Take out the rows that are due, so that the rules they were read with count them."""
        return iter(())

    def fields(self) -> list[int]:
        """Return what `resume` needs."""
        return [self.watermark.time]

    def resume(self, fields: Sequence[int], wall: int) -> None:
        self.watermark = Watermark(fields[0])

    def held_back(self, waiting: NDArray[Any], keys: pa.Array, for_ms: int) -> Numbers:
        """Return, for occurrences whose wait is over, a wall time until which each must stay.

        That is `-FOREVER` unless the buffer still has an alarm that could cancel it.
        """
        return np.full(len(waiting), -FOREVER)

    def deadlines_passed(self, waiting: NDArray[Any], latest: NDArray[Any], for_ms: int) -> Marks:
        """Mark the occurrences whose deadline is over, given their location's `latest` alarm."""
        return np.asarray(waiting["last"] + for_ms <= self.watermark.time)


class EventTime(TimePolicy):
    """The events' own time, in which a row is due once the watermark has reached it.

    If the input ends, time stops at its last event. A replay has no state from before its input,
    and needs none after it.
    """

    def __init__(self, dtype: np.dtype[Any], is_replay: bool = True) -> None:
        super().__init__(ReorderBuffer(dtype, itemgetter("time")), Timing(0, state_ttl_ms=0))
        self.is_first = self._is_replay = is_replay

    def release(self, progress: Progress) -> Iterator[Rows]:
        has_ended = progress.watermark >= FOREVER
        time = max(self.watermark.time, progress.time if has_ended else progress.watermark)
        self.is_last = has_ended and self._is_replay
        if self._is_replay:
            self.watermark = Watermark(time)
        else:
            # There are no times of arrival, so idle state expires by event time.
            self.watermark, self.released_to = Watermark(time, time), time
        return filter(None, [self.buffer.take_until(progress.watermark)])

    def advance(self, progress: Progress) -> Progress:
        self.is_first &= progress.watermark == -FOREVER
        return Progress(progress.watermark, time=progress.time)
