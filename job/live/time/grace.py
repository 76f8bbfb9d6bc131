"""After an outage, senders need a moment to deliver what they held back."""

from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.timing import RESEND_MS, SLOW_RESEND_MS, Timing

_FLAPPING_MS = 20_000


class Grace:
    """Says up to which wall time an input's word that it has nothing more can be trusted.

    That stands still for `Timing.grace_ms` after an outage. If the next outage comes sooner, it
    moves up to that one's start, so that an input that keeps failing is still judged.
    """

    def __init__(self, timing: Timing, has_senders: bool = True) -> None:
        """Begin as after an outage, since a job may start right after one."""
        self._grace_ms = timing.grace_ms
        self._is_interrupted = True
        self._first_resumed_at = self._resumed_at = self._heard_at = -FOREVER
        self.trusted = self.settled = -FOREVER
        """The second also waits for slow senders, so that no timer fires for want of them."""
        self._slow_ms = (SLOW_RESEND_MS - RESEND_MS) * has_senders

    def interrupt(self) -> None:
        if self._heard_at >= self._resumed_at + RESEND_MS:
            self.trusted = self._heard_at
        self._is_interrupted, self._slow_ms = True, SLOW_RESEND_MS - RESEND_MS

    def hear(self, wall: int) -> None:
        """Note that the input answered. Faults right after one another extend the wait a little."""
        is_apart = self.trusted == self._heard_at or wall > self._heard_at + 2 * RESEND_MS
        if self._is_interrupted and is_apart:
            self._first_resumed_at = wall
        if self._is_interrupted and wall <= self._first_resumed_at + _FLAPPING_MS:
            self._resumed_at = wall
        self._is_interrupted, self._heard_at = False, wall
        if wall >= self._resumed_at + self._grace_ms:
            self.trusted = wall
        if wall >= self._resumed_at + self._grace_ms + self._slow_ms:
            self.settled = wall

    @property
    def is_holding(self) -> bool:
        return -FOREVER < self.trusted < self._heard_at
