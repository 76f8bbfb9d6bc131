"""Whether all that was sent to a topic by a wall time has been read.

Silence cannot tell an idle partition from a stalled one, so the source keeps asking the broker
where each partition ends, and holds the answers against the consumer's positions.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oncewatch.job.live.time.grace import Grace
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.timing import Timing

_MAX_SURVEYS = 256
_SLOW_MS = 2000
_ON_THE_WAY_MS = 1000
# How long producers retry by default, and so may have held records when the job starts.
_HELD_MS = 5 * 60_000


class Ends(NamedTuple):
    """Where a partition ends: before its first open transaction, and altogether."""

    stable: int
    high: int


class Survey(NamedTuple):
    """The ends of a subtask's own partitions, at some moment between two wall times."""

    asked: int
    answered: int
    ends: Mapping[int, Ends]
    total: int


@dataclass
class _Kept:
    survey: Survey
    sent_after: int
    """What comes after its ends was sent after this wall time."""
    is_trusted: bool
    """Whether no sender can have been holding back what belongs before its ends."""
    is_settled: bool
    """Whether even what slow senders held back has had the time to be judged."""


class Wait(NamedTuple):
    """What a source has been waiting for since a wall time."""

    kind: str
    subject: str
    detail: str
    since: int


class ReadProgress:
    """Follows one subtask's share of a topic."""

    def __init__(self, topic: str, timing: Timing) -> None:
        self._topic = topic
        self._grace = Grace(timing)
        self._open: list[_Kept] = []
        self._last_read: _Kept | None = None
        self._positions: Mapping[int, int] = {}
        self._trouble: list[Wait] = []
        self._latest = Survey(FOREVER, FOREVER, {}, 0)
        self._grown_at = 0
        self._sent_after = 0
        self.covered = Survey(-FOREVER, -FOREVER, {}, 0)
        """The latest survey that is read to its ends, and that no outage has put in doubt."""
        self.settled = -FOREVER

    def surveyed(self, survey: Survey) -> None:
        if survey.total != self._latest.total:
            self._grown_at = survey.asked
        was_unread = len(survey.ends) > len(self._latest.ends)
        was_unread &= survey.asked - self._grown_at > 2 * _SLOW_MS
        if was_unread or survey.answered - survey.asked > _SLOW_MS:
            self._interrupt()
        self._sent_after = self._sent_after or survey.asked - _HELD_MS
        self._trouble, self._latest = [], survey
        if len(self._open) >= _MAX_SURVEYS:
            del self._open[1::2]
        self._grace.hear(survey.asked)
        self._sent_after = max(self._sent_after, self._grace.settled)
        verdicts = (wall == survey.asked for wall in (self._grace.trusted, self._grace.settled))
        self._open.append(_Kept(survey, self._sent_after, *verdicts))

    def failed(self, subjects: list[str], cause: str, wall: int, who: str = "the broker") -> None:
        self._interrupt()
        self._sent_after = self._sent_after or wall - _HELD_MS
        since = self._trouble[0].since if self._trouble else min(wall, self._latest.answered)
        detail = f"{who} gives no answer ({cause})"
        self._trouble = [Wait("broker", subject, detail, since) for subject in subjects]

    def forget(self) -> None:
        """Drop all surveys, whose offsets have lost their meaning, as in a topic made anew."""
        self._open, self._last_read = [], None

    def timed(
        self, partition: int, offsets: NDArray[np.int64], stamps: NDArray[np.int64], wall: int
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return by when records had arrived, and when they were sent.

        A record's own timestamp is believed as far as the surveys around it allow.
        """
        known = [
            (kept.survey.ends[partition].high, kept.sent_after, kept.survey.answered)
            for kept in filter(None, [self._last_read, *self._open])
            if partition in kept.survey.ends
        ]
        highs, sent_afters, answered = np.array(known, np.int64).reshape(-1, 3).T
        first = np.maximum.accumulate(highs).searchsorted(offsets, "right")
        arrivals = np.minimum(np.append(answered, wall)[first], wall)
        earliest = np.append(-FOREVER, sent_afters)[first]
        sent = np.where(stamps < earliest - _ON_THE_WAY_MS, earliest, stamps)
        return arrivals, np.minimum(sent, arrivals)

    def read_to(self, positions: Mapping[int, int]) -> None:
        self._positions = positions
        while self._open and not self._unread(self._open[0].survey):
            self._last_read = self._open.pop(0)
            self._cover()

    def behind(self, wall: int) -> list[int]:
        """Return the partitions with more to read, if there is a backlog."""
        if not self._open or wall - self._open[0].survey.asked < _SLOW_MS:
            return []
        return self._unread(self._open[-1].survey)

    def waits(self) -> Iterator[Wait]:
        if self._trouble:
            yield from self._trouble
        elif self._open:
            oldest, newest = self._open[0].survey, self._open[-1].survey
            for partition in self._unread(oldest):
                subject, at = f"{self._topic} partition {partition}", self._positions[partition]
                ends = newest.ends.get(partition, oldest.ends[partition])
                if ends.stable <= at < ends.high:
                    detail = f"a producer's transaction is open at offset {ends.stable}"
                    yield Wait("transaction", subject, detail, oldest.asked)
                else:
                    detail = f"{ends.high - at:,} records are still to be read"
                    yield Wait("backlog", subject, detail, self._readable_since(partition, at))
        if self._grace.is_holding and not self._trouble:
            detail = "its senders are given time to catch up after an outage"
            yield Wait("broker", self._topic, detail, self._grace.trusted)

    def _readable_since(self, partition: int, offset: int) -> int:
        """Records that a transaction held back have not been a backlog all that time."""
        surveys = [kept.survey for kept in self._open if partition in kept.survey.ends]
        return next((s for s in surveys if s.ends[partition].stable > offset), surveys[0]).asked

    def _interrupt(self) -> None:
        self._grace.interrupt()
        last = self._open[-1] if self._open else self._last_read
        if last and last.survey.asked == self._grace.trusted:
            last.is_trusted = True
            self._cover()

    def _cover(self) -> None:
        if self._last_read and self._last_read.is_trusted:
            self.covered = self._last_read.survey
            self.settled = self.covered.asked if self._last_read.is_settled else self.settled

    def _unread(self, survey: Survey) -> list[int]:
        return [n for n, ends in survey.ends.items() if self._positions.get(n, FOREVER) < ends.high]
