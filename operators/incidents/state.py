"""What is stored about a group, beside its windows."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from oncewatch.operators import codec
from oncewatch.operators.rows import Clock
from oncewatch.operators.state.migrations import lag_of

Incident = dict[str, Any]
"""An output record."""


class Lag(NamedTuple):
    """How far a window's time is behind the wall clock, by its last occurrence and its `Clock`."""

    ms: int
    clock: int


@dataclass
class GroupState:
    """For each rule with a window here: when it is due, what it was last held against (its
    basis), how far it has come, its open incident, and its `Lag`. `opening` are
    those that may open without a new one: after a `for`, or at an edge of maintenance."""

    due: dict[str, int] = field(default_factory=dict)
    bases: dict[str, str] = field(default_factory=dict)
    reached: dict[str, int] = field(default_factory=dict)
    opened: dict[str, Incident] = field(default_factory=dict)
    lags: dict[str, Lag] = field(default_factory=dict)
    opening: dict[str, bool] = field(default_factory=dict)

    def dump(self) -> bytes:
        fields = [self.due, self.bases, self.reached, self.opened, self.lags, self.opening]
        return codec.dump_json(fields, 7)

    @classmethod
    def load(cls, stored: bytes | None, wall: int) -> "GroupState":
        if stored is None:
            return cls()
        state = cls(*codec.load_json(stored))
        for state_id, time in state.reached.items():
            own = (wall - time, Clock.HISTORY) if stored[0] == 1 else state.lags[state_id]
            state.lags[state_id] = Lag(*(lag_of(own) if 1 < stored[0] < 7 else own))
        return state

    def forget(self, state_id: str) -> None:
        for entries in (self.due, self.bases, self.reached, self.lags, self.opening):
            entries.pop(state_id, None)
