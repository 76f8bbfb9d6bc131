"""What is stored about a group, beside its windows."""

from dataclasses import dataclass, field
from typing import Any

from oncewatch.operators import codec
from oncewatch.operators.incidents.placing import Anchor

Incident = dict[str, Any]
"""An output record."""


@dataclass
class GroupState:
    """For each rule with a window here: when it is due, what it was last held against (its
    basis), how far it has come, its open incident, and its last occurrence. `opening` are
    those that may open without a new one: after a `for`, or at an edge of maintenance."""

    due: dict[str, int] = field(default_factory=dict)
    bases: dict[str, str] = field(default_factory=dict)
    reached: dict[str, int] = field(default_factory=dict)
    opened: dict[str, Incident] = field(default_factory=dict)
    anchors: dict[str, Anchor] = field(default_factory=dict)
    opening: dict[str, bool] = field(default_factory=dict)

    def dump(self) -> bytes:
        fields = [self.due, self.bases, self.reached, self.opened, self.anchors]
        return (
            codec.dump_json([*fields, self.opening], 4)
            if self.opening
            else codec.dump_json(fields, 2)
        )

    @classmethod
    def load(cls, stored: bytes | None, wall: int) -> "GroupState":
        if stored is None:
            return cls()
        state = cls(*codec.load_json(stored))
        state.anchors = {state_id: Anchor(*fields) for state_id, fields in state.anchors.items()}
        for state_id, time in state.reached.items() if stored[0] == 1 else ():
            state.anchors[state_id] = Anchor(time, time, time, False, wall, True)
        return state

    def forget(self, state_id: str) -> None:
        for entries in (self.due, self.bases, self.reached, self.anchors, self.opening):
            entries.pop(state_id, None)
