"""How a live job's subtasks agree on the point at which a rulebook takes over.

A revision goes through the job like a checkpoint's barrier. Every sender passes it on between
two shipments, and a stage takes it up once it has come from all of them.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from oncewatch.operators import codec
from oncewatch.operators.shipments import Revision, Sender, Shipment
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook


def revision_of(book: Rulebook) -> Revision:
    return Revision(pickle.dumps(book))


def book_of(revision: Revision) -> Rulebook:
    book: Rulebook = pickle.loads(revision.book)
    return with_lives(book, revision.lives or {})


def with_lives(book: Rulebook, lives: Mapping[str, int]) -> Rulebook:
    return replace(book, rules=[replace(r, life=lives.get(r.state_id, 0)) for r in book.rules])


def passed_on(revision: Revision, sender: Sender) -> Shipment:
    """It is enough that an operator's first subtask sends the content."""
    return Shipment(sender, revision=revision if sender.number == 0 else Revision(b""))


class Alignment:
    """Holds back what a sender ships after a revision, until every sender has shipped that."""

    def __init__(self, are_all: Callable[[list[Sender]], bool]) -> None:
        self._are_all = are_all
        self._arrived: dict[Sender, Revision] = {}
        self._held: list[Shipment] = []

    def align(self, shipment: Shipment) -> Iterator[Shipment | Revision]:
        queue = deque([shipment])
        while queue:
            shipment = queue.popleft()
            if shipment.sender in self._arrived:
                self._held.append(shipment)
            elif shipment.revision is None:
                yield shipment
            else:
                self._arrived[shipment.sender] = shipment.revision
                if self._are_all(list(self._arrived)):
                    yield next(revision for revision in self._arrived.values() if revision.book)
                    queue, self._arrived, self._held = deque([*self._held, *queue]), {}, []


class Lives:
    """Gives a rule that comes back a new state id, since quiet locations still hold its old one.

    It has, by a rule's first state id, its latest life and whether that still goes on.
    """

    def __init__(self, stored: bytes | None, known: Sequence[str]) -> None:
        """State from before format 6 has only the state ids that are `known`."""
        self._lives = codec.load_json(stored) if stored else {own: [0, True] for own in known}

    def renew(self, rules: Sequence[Rule]) -> dict[str, int]:
        """Take the rules as loaded. Returns the lives that are not the first."""
        loaded = {rule.state_id for rule in rules}
        for state_id in loaded | self._lives.keys():
            life, goes_on = self._lives.get(state_id, (0, True))
            is_loaded = state_id in loaded
            self._lives[state_id] = [life + (is_loaded and not goes_on), is_loaded]
        return {own: life for own in loaded if (life := self._lives[own][0])}

    def dump(self) -> bytes:
        return codec.dump_json(self._lives, 6)
