"""The settings of a live job's time, and the spans that follow from them."""

from dataclasses import dataclass

LATENESS_MS = 15 * 60_000
STATE_TTL_MS = 7 * 24 * 3_600_000

PORTIONS_APART_MS = 30_000
"""History is often handed over in portions, and a shorter pause between them is not yet quiet."""

RESEND_MS = 3000
"""How long a sender takes to notice that an outage is over."""

SLOW_RESEND_MS = 12_000
"""How long it can take: librdkafka waits for up to 10 s between two attempts to connect."""


@dataclass(frozen=True)
class Timing:
    """The flags `--max-delay`, `--max-lateness`, `--history`, `--state-ttl` and `--count-ttl`."""

    delay_ms: int
    lateness_ms: int = LATENESS_MS
    history: str = "auto"
    state_ttl_ms: int = STATE_TTL_MS
    count_ttl_ms: int | None = None

    @property
    def hold_ms(self) -> int:
        """How long an occurrence waits for earlier ones of its group's other locations."""
        return min(self.delay_ms, 5000)

    @property
    def tolerance_ms(self) -> int:
        """How long before it was sent an alarm may be dated, and still be believed."""
        return max(30_000, self.delay_ms + 15_000)

    @property
    def most_late_ms(self) -> int:
        """How long before it was sent a late alarm may be dated, and still keep its time."""
        return max(self.lateness_ms, self.tolerance_ms)

    @property
    def jitter_ms(self) -> int:
        """How much longer one alarm's way to the job may take than another's."""
        return max(self.delay_ms, 1000)

    @property
    def grace_ms(self) -> int:
        """How long after an outage it takes for what senders held back to be judged."""
        return self.delay_ms + self.hold_ms + RESEND_MS

    @property
    def watermark_interval_ms(self) -> int:
        """How long a stage may leave a new watermark unhandled, to handle several at once."""
        return min(200, max(15, self.delay_ms // 10))

    @property
    def patience_ms(self) -> int:
        """How long the job waits for its input before it says so."""
        return max(self.delay_ms, 3000)
