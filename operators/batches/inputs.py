"""A stage's inputs: their progress taken together, and their alignment on revisions."""

from collections import Counter, deque
from collections.abc import Collection, Iterator

from oncewatch.operators.batches.envelopes import Envelope, Revision, Sender
from oncewatch.operators.batches.progress import Progress, furthest
from oncewatch.operators.limits import FOREVER


class Inputs:
    """Every subtask of the so many `operators` that feed a stage."""

    def __init__(self, operators: int) -> None:
        self._operators = operators
        self._latest: dict[Sender, Progress] = {}
        self._combined: Progress | None = None
        """The senders' progress taken together, or None if one of them has sent news since."""
        self._revisions: dict[Sender, Revision] = {}
        self._held: list[Envelope] = []
        self._unread_at = -FOREVER
        self.progress = Progress()
        """That of all senders together, as of the last call of `advance`."""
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

    def update(self, sender: Sender, progress: Progress) -> None:
        """Note what a sender has said about its input."""
        self._latest[sender], self._combined = progress, None

    def advance(self, watermark: int, wall: int) -> Progress:
        """Work out `progress` anew, given the least of the senders' watermarks.

        The watermark stands still while envelopes are held back for a revision, and while a
        partition is unread.
        """
        combined = self._combined = self._combined or self._combine()
        before = self.progress.watermark
        watermark = before if self.unread or self._revisions else max(before, watermark)
        if self.unread:
            self._unread_at = wall
        if min(combined.settled, watermark) <= self._unread_at:
            combined = combined._replace(settled=-FOREVER)
        self.progress = combined._replace(watermark=watermark, wall=wall)
        return self.progress

    def _combine(self) -> Progress:
        owned, total, read_at = Counter[str](), dict[str, int](), dict[str, int]()
        for (operator, _, _), progress in self._latest.items():
            owned[operator] += progress.owned
            total[operator] = max(total.get(operator, 0), progress.total)
            read_at[operator] = max(read_at.get(operator, -FOREVER), progress.read_at)
        is_complete = self._are_all(self._latest)
        self.unread = [name for name in total if is_complete and total[name] > owned[name]]
        faults = (
            progress.fault
            for sender, progress in self._latest.items()
            if progress.fault and progress.fault_since > read_at[sender.operator]
        )
        heard = list(self._latest.values()) or [Progress()]
        backlog_time = min(progress.backlog_time for progress in heard)
        return Progress(
            backlog_time=backlog_time if is_complete and not self.unread else -FOREVER,
            time=max(progress.time for progress in heard),
            current=any(progress.current for progress in heard),
            settled=min(progress.settled for progress in heard),
            fault=next(faults, ""),
            history_at=max(progress.history_at for progress in heard),
            front=furthest(progress.front for progress in heard),
        )

    def _are_all(self, senders: Collection[Sender]) -> bool:
        peers = {sender.operator: sender.peers for sender in senders}
        return len(peers) == self._operators and len(senders) == sum(peers.values())
