"""A group's state beside its windows."""

from dataclasses import dataclass, field
from typing import NamedTuple

from oncewatch.operators.records import IncidentRecord
from oncewatch.operators.state import codec, migrations


class Arrival(NamedTuple):
    """How a window's last occurrence came."""

    wall: int
    late_ms: int
    """How long after its time it was sent. The window's waits take that much longer."""


@dataclass
class GroupState:
    """What is kept for each rule that has a window in the group, by its state id."""

    due: dict[str, int] = field(default_factory=dict)
    """When its incident may next open or resolve, or else its window is empty."""
    bases: dict[str, str] = field(default_factory=dict)
    """The threshold, the members and the maintenance that it was last held against."""
    reached: dict[str, int] = field(default_factory=dict)
    opened: dict[str, IncidentRecord] = field(default_factory=dict)
    arrivals: dict[str, Arrival] = field(default_factory=dict)
    pending: dict[str, bool] = field(default_factory=dict)
    """Those that may open without a new occurrence: after a `for`, or as maintenance ends."""
    held: list[str] = field(default_factory=list)
    """The ids of the open incidents whose alerts wait for the cause stage."""

    def dump(self) -> bytes:
        """Return the stored value, which is empty if there is no window."""
        fields: list[object] = [
            self.due,
            self.bases,
            self.reached,
            self.opened,
            self.arrivals,
            self.pending,
        ]
        return codec.dump_json([*fields, self.held], 8) if self.due else b""

    @classmethod
    def load(cls, stored: bytes | None, wall: int) -> "GroupState":
        state = cls(*migrations.group_state(stored, wall)) if stored else cls()
        state.arrivals = {name: Arrival(*fields) for name, fields in state.arrivals.items()}
        return state

    def forget(self, state_id: str) -> None:
        for entries in (self.due, self.bases, self.reached, self.arrivals, self.pending):
            entries.pop(state_id, None)
