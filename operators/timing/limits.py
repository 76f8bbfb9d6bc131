"""The spans of time that follow from `--max-delay`."""

from dataclasses import dataclass

KEEP_MS = 7 * 24 * 3_600_000
"""How long a partial match or a window outlives its use, in case its input was only held up."""

CURRENT_MS = 3_600_000
"""How long a stream that has shown a right clock is not taken for an old one."""

PORTIONS_APART_MS = 30_000
"""A past is often handed over in portions, and a shorter pause between them is not yet quiet."""

RESEND_MS = 3000
"""How long a sender takes to notice that an outage is over."""

SLOW_RESEND_MS = 12_000
"""How long it can take: librdkafka waits for up to 10 s between two attempts to connect."""


@dataclass(frozen=True)
class Timing:
    delay_ms: int

    @property
    def hold_ms(self) -> int:
        """How long an occurrence waits for earlier ones of its group's other locations."""
        return min(self.delay_ms, 5000)

    @property
    def tolerance_ms(self) -> int:
        """How far an alarm's time may be from its arrival before its clock is called wrong."""
        return max(30_000, self.delay_ms + 15_000)

    @property
    def jitter_ms(self) -> int:
        """How much longer one alarm's way to the job may take than another's."""
        return max(self.delay_ms, 1000)

    @property
    def grace_ms(self) -> int:
        """How long after an outage it takes for what senders held back to be judged."""
        return self.delay_ms + self.hold_ms + RESEND_MS

    @property
    def patience_ms(self) -> int:
        """How long the job waits for its input before it says so."""
        return max(self.delay_ms, 3000)
