"""A stage's inputs: the minimum of their watermarks, and alignment on barriers and revisions."""

from collections import deque
from collections.abc import Collection, Iterator

from oncewatch.operators.batches.envelopes import Envelope, Progress, Revision, Sender
from oncewatch.operators.limits import FOREVER


class Inputs:
    """Every subtask of the so many `operators` that feed a stage."""

    def __init__(self, operators: int) -> None:
        self._operators = operators
        self._latest: dict[Sender, Progress] = {}
        self._checkpoints: dict[Sender, int] = {}
        self._revisions: dict[Sender, Revision] = {}
        self._held: list[Envelope] = []
        self._is_complete, self._unread_at = False, -FOREVER
        self.progress = Progress()
        """That of all senders together."""
        self.unread: list[str] = []
        """The topics with a partition that no sender speaks for."""

    def align(self, envelope: Envelope) -> Iterator[Envelope | Revision]:
        """Yield what may be handled now. What follows a revision waits until all have sent that."""
        queue = deque([envelope])
        while queue:
            envelope = queue.popleft()
            if envelope.sender in self._revisions:
                self._held.append(envelope)
            elif envelope.revision is None:
                yield envelope
            else:
                self._revisions[envelope.sender] = envelope.revision
                if self._are_all(self._revisions):
                    yield next(revision for revision in self._revisions.values() if revision.book)
                    queue, self._revisions, self._held = deque([*self._held, *queue]), {}, []

    def announce(self, sender: Sender, checkpoint: int) -> bool:
        """Return whether every sender has now announced this checkpoint."""
        self._checkpoints[sender] = checkpoint
        return self._are_all([s for s, last in self._checkpoints.items() if last == checkpoint])

    def update(self, sender: Sender, progress: Progress) -> None:
        """Work out `progress` anew. It stands still until every sender has been heard from."""
        self._latest[sender] = progress
        self._is_complete = self._is_complete or self._are_all(self._latest)
        if not self._is_complete:
            return
        owned, total, read_at = dict[str, int](), dict[str, int](), dict[str, int]()
        for (operator, _, _), own in self._latest.items():
            owned[operator] = owned.get(operator, 0) + own.owned
            total[operator] = max(total.get(operator, 0), own.total)
            read_at[operator] = max(read_at.get(operator, -FOREVER), own.read_at)
        faults = (p.fault for s, p in self._latest.items() if p.fault_since > read_at[s.operator])
        self.unread = [operator for operator in total if total[operator] > owned[operator]]
        arrivals, events, times, walls, currents, *_ = zip(*self._latest.values(), strict=True)
        before = self.progress.arrival_watermark
        settled = min(own.settled for own in self._latest.values())
        self._unread_at = max(walls) if self.unread else self._unread_at
        self.progress = Progress(
            before if self.unread else max(before, min(arrivals)),
            -FOREVER if self.unread else min(events),
            max(times),
            max(walls),
            any(currents),
            settled=settled if settled > self._unread_at else -FOREVER,
            fault=next(filter(None, faults), ""),
            clock_error=progress.clock_error,
            history_at=max(own.history_at for own in self._latest.values()),
        )

    def _are_all(self, senders: Collection[Sender]) -> bool:
        peers = {sender.operator: sender.peers for sender in senders}
        return len(peers) == self._operators and len(senders) == sum(peers.values())
