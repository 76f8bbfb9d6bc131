"""A wall clock that cannot jump, for measuring waits. Its readings are arguments."""

_SLEW = 20
"""It gains or loses at most one millisecond in so many, to meet the machine's clock."""


class WallClock:
    """Starts at the machine's time, runs with a monotonic clock, and follows a step only slowly."""

    def __init__(self) -> None:
        self._offset: float | None = None
        self._monotonic = 0
        self.error_ms = 0
        """How far the machine's clock is ahead of this one."""

    def read(self, monotonic: int, machine: int) -> int:
        """Return the wall time, given both clocks in milliseconds as read at one instant."""
        if self._offset is None:
            self._offset = machine - monotonic
        most = max(0, monotonic - self._monotonic) / _SLEW
        self._offset += min(most, max(-most, machine - monotonic - self._offset))
        self._monotonic, wall = monotonic, monotonic + round(self._offset)
        self.error_ms = machine - wall
        return wall
