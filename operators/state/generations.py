"""What a live count stage keeps about its rules from one rulebook to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from oncewatch.operators.batches.events import digests
from oncewatch.operators.state import codec, migrations, names
from oncewatch.operators.state.store import Store, in_pieces
from oncewatch.rules.model import Rule

_REMEMBERED = 32


@dataclass
class Generations:
    """Which rules have been loaded, and which lists each has. Every key group stores the same."""

    numbers: dict[str, list[Any]] = field(default_factory=dict)
    """By a rule's first state id: how often it has come back, and whether it is loaded. Quiet
    locations still hold its old counts, so it comes back under a new state id."""
    list_names: dict[str, str] = field(default_factory=dict)
    """By state id, what a loaded rule's lists are called. Flink cannot drop a named state, so a
    new rule takes over the emptied lists of a former one."""
    free: list[str] = field(default_factory=list)
    incidents: dict[str, list[Any]] = field(default_factory=dict)
    """By state id: `per`, the digests of `until`, and `former_until`."""

    @classmethod
    def load(cls, store: Store, key_groups: Iterable[int]) -> "Generations":
        """Read them while `key_groups` selects each routing key in turn."""
        return cls(*migrations.generations(store, key_groups))

    def save(
        self, store: Store, key_groups: Iterable[int], in_use: Sequence[str], emptied: Sequence[str]
    ) -> None:
        """Store them, and empty the lists that are not `in_use`, or that were a former rule's."""
        stored = codec.dump_json([self.numbers, self.list_names, self.free, self.incidents], 7)
        listed, before = codec.dump_json(sorted(in_use), 4) if in_use else None, set[str]()
        for _ in key_groups:
            before.update(codec.load_json(old) if (old := store.value(names.RULE_LISTS)) else ())
            store.set_value(names.OLD_RULES, None)
            store.set_value(names.GENERATIONS, stored)
            store.set_value(names.RULE_LISTS, listed)
        unused = {
            name for name in before if name not in in_use or name.partition("/")[2] in emptied
        }
        for name in sorted(unused) + [names.OCCMAP + name for name in emptied]:
            for keys in in_pieces(store.keys(name)):
                store.clear_lists(name, keys)

    def renew(self, rules: Sequence[Rule]) -> tuple[list[Rule], list[str]]:
        """Load these rules. Returns them with their generations, and the list names to empty."""
        loaded = {rule.state_id for rule in rules}
        for state_id in sorted(loaded | self.numbers.keys()):
            generation, was_loaded = self.numbers.get(state_id, (0, True))
            if state_id in loaded or was_loaded:
                self.numbers.pop(state_id, None)
                self.numbers[state_id] = [generation + (not was_loaded), state_id in loaded]
        for state_id in [known for known in self.numbers if known not in loaded][:-_REMEMBERED]:
            del self.numbers[state_id]

        rules = [replace(rule, generation=self.numbers[rule.state_id][0]) for rule in rules]
        loaded, given = {rule.state_id for rule in rules}, self.list_names
        emptied = [given.pop(state_id) for state_id in sorted(given.keys() - loaded)]
        self.free += emptied
        for state_id in sorted(loaded - given.keys()):
            name = self.free.pop() if self.free else names.list_name(state_id)
            while name in given.values():
                name += "+"
            given[state_id] = name
        return rules, emptied

    def returned(self) -> dict[str, int]:
        """Return the generation of each loaded rule that has come back, by its first state id."""
        return {
            name: number for name, (number, loaded) in self.numbers.items() if number and loaded
        }

    def note_incidents(self, rules: Sequence[Rule], last: int, released_to: int) -> set[str]:
        """Note each rule's `per` and `until`. Returns the state ids that have a new `per`.

        The buffered alarms have arrived after the wall time `released_to`, and by `last`.
        """
        before, self.incidents, regrouped = self.incidents, {}, set()
        for rule in rules:
            per = list(rule.incident.key_columns if rule.incident else ())
            until = sorted(digests(rule.until))
            old_per, old_until, former, bound = before.get(rule.state_id, (per, until, [], 0))
            former = former if bound > released_to else []
            if dropped := set(old_until) - set(until):
                former, bound = sorted({*former, *dropped}), last
            self.incidents[rule.state_id] = [per, until, former, bound if former else 0]
            regrouped |= {rule.state_id} if per != old_per else set()
        return regrouped

    def former_until(self, rule: Rule) -> tuple[Sequence[int], int]:
        """Return what a rule's `until` has lost, and the last arrival that was read with it."""
        _, _, former, bound = self.incidents[rule.state_id]
        return former, bound
