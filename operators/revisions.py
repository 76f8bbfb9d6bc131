"""How a live job's subtasks agree on the point at which a rulebook takes over.

A revision goes through the job like a checkpoint's barrier. Every sender passes it on between
two shipments, and a stage takes it up once it has come from all of them.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from oncewatch.operators.shipments import Revision, Sender, Shipment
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
