"""What the count stage keeps about its rules from one rulebook to the next."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from oncewatch.operators import codec
from oncewatch.operators.counting.watches import digests
from oncewatch.rules.model import Rule

_REMEMBERED = 32


def list_name(state_id: str) -> str:
    return json.dumps(state_id)[1:-1]


@dataclass
class Generations:
    """Every subtask works out the same, and stores it in each of its key groups."""

    lives: dict[str, list[Any]] = field(default_factory=dict)
    """By a rule's first state id: how often it has come back, and whether it is loaded. Quiet
    locations still hold its old counts, so it comes back under a new state id."""
    names: dict[str, str] = field(default_factory=dict)
    """By state id, what a loaded rule's lists are called. Flink cannot drop a named state, so a
    new rule takes over the emptied lists of a former one."""
    free: list[str] = field(default_factory=list)
    incidents: dict[str, list[Any]] = field(default_factory=dict)
    """By state id: `per`, the digests of `until`, and `Watch.former_until`."""

    @classmethod
    def load(cls, lives: bytes | None, known: Sequence[str]) -> "Generations":
        """Earlier formats have the state ids that are `known` and, from format 6, `lives` alone."""
        if lives and lives[0] >= 7:
            return cls(*codec.load_json(lives))
        own = codec.load_json(lives) if lives else {state_id: [0, True] for state_id in known}
        return cls(own, {state_id: list_name(state_id) for state_id in known})

    def dump(self) -> bytes:
        return codec.dump_json([self.lives, self.names, self.free, self.incidents], 7)

    def renew(self, rules: Sequence[Rule]) -> tuple[list[Rule], list[str]]:
        """Take the rules as loaded. Returns them with their lives, and the lists to empty."""
        loaded = {rule.state_id for rule in rules}
        for state_id in sorted(loaded | self.lives.keys()):
            life, was_loaded = self.lives.get(state_id, (0, True))
            if state_id in loaded or was_loaded:
                self.lives.pop(state_id, None)
                self.lives[state_id] = [life + (not was_loaded), state_id in loaded]
        for state_id in [own for own in self.lives if own not in loaded][:-_REMEMBERED]:
            del self.lives[state_id]

        rules = [replace(rule, life=self.lives[rule.state_id][0]) for rule in rules]
        loaded = {rule.state_id for rule in rules}
        emptied = [self.names.pop(state_id) for state_id in sorted(self.names.keys() - loaded)]
        self.free += emptied
        for state_id in sorted(loaded - self.names.keys()):
            name = self.free.pop() if self.free else list_name(state_id)
            while name in self.names.values():
                name += "+"
            self.names[state_id] = name
        return rules, emptied

    def note_incidents(self, rules: Sequence[Rule], arrival: int, through: int) -> set[str]:
        """Returns the state ids of the rules that have a new `per`.

        The alarms that still wait have arrived after the wall time `through`, and by `arrival`.
        """
        before, self.incidents, regrouped = self.incidents, {}, set()
        for rule in rules:
            per, until = (
                list(rule.incident.level if rule.incident else ()),
                sorted(digests(rule.until)),
            )
            old_per, old_until, former, bound = before.get(rule.state_id, (per, until, [], 0))
            former = former if bound > through else []
            if dropped := set(old_until) - set(until):
                former, bound = sorted({*former, *dropped}), arrival
            self.incidents[rule.state_id] = [per, until, former, bound if former else 0]
            regrouped |= {rule.state_id} if per != old_per else set()
        return regrouped
