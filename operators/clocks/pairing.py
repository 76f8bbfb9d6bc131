"""How a location's raises and clears pair up, which can tell a late alarm from a clock's step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from oncewatch.operators.counting.occurrences import endings, last_steps
from oncewatch.operators.limits import FOREVER
from oncewatch.rules.model import Rule


class Role(NamedTuple):
    """The rules, by state id, for which an alarm is a raise, and those for which it is a clear.

    A raise is a last step whose occurrences can be ended, and a clear is what ends them.
    """

    raises: frozenset[str]
    clears: frozenset[str]

    @classmethod
    def of(cls, fits: frozenset[int], rules: Sequence[Rule]) -> "Role":
        ended = [rule for rule in rules if endings(rule)]
        return cls(
            frozenset(rule.state_id for rule in ended if fits & last_steps(rule.episode)),
            frozenset(rule.state_id for rule in ended if fits & endings(rule)),
        )


class RaisesAndClears:
    """The `Pairing` of one location's batch of alarms.

    `open_since` gives the time of the first of a rule's stored occurrences that wait or are
    active. The location's last clear before the batch came at the time `cleared`.
    """

    def __init__(self, roles: list[Role], cleared: int, open_since: Callable[[str], int]) -> None:
        self._roles, self._last_clear, self._open_since = roles, cleared, open_since
        self.late_clears: list[int] = []
        self._cleared: dict[str, int] = {}
        self._raised: dict[str, int] = {}

    def note(self, index: int, time: int) -> None:
        raises, clears = self._roles[index]
        for state_id in clears:
            self._last_clear = max(self._last_clear, time)
            self._cleared[state_id] = max(self._cleared.get(state_id, time), time)
            if self._raised.get(state_id, FOREVER) <= time:
                del self._raised[state_id]
        for state_id in raises:
            if time >= self._cleared.get(state_id, time):
                self._raised[state_id] = min(self._raised.get(state_id, time), time)

    def has_stepped(self, index: int, time: int) -> bool | None:
        """Apply two rules: a clear cannot come before all that it could clear, and a raise that a
        clear may already have answered is not new.

        See `Pairing.has_stepped`.
        """
        raises, clears = self._roles[index]
        since = min(map(self._since, clears), default=FOREVER)
        if raises - clears and time <= self._last_clear:
            self.late_clears += [time] if time < since < FOREVER else []
            return False
        if since < FOREVER:
            return time < since
        return False if raises and time <= self._last_clear else None

    def renews(self, index: int) -> bool:
        return not self._roles[index].raises.isdisjoint(self._roles[index].clears)

    def _since(self, state_id: str) -> int:
        stored = self._open_since(state_id)
        stored = FOREVER if stored <= self._cleared.get(state_id, -FOREVER - 1) else stored
        return min(stored, self._raised.get(state_id, FOREVER))
