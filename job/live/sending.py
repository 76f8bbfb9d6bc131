"""What every live source does with the alarms that it has read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from pyflink.datastream import RuntimeContext

from oncewatch.job.live.closing import at_close
from oncewatch.job.live.metrics import Metrics
from oncewatch.job.live.reports import RejectStreak, SkewReports, WaitReports
from oncewatch.job.live.state.locks import held_by_job
from oncewatch.job.live.time.read_progress import Wait
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import join, pack
from oncewatch.job.reading.events.decoder import combine
from oncewatch.job.reading.files import Piece
from oncewatch.operators.batches.envelopes import Envelope, ProgressSender, Revision, Sender
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.flink.handles import job_id, key_groups, logger, task_of
from oncewatch.operators.flink.outputs import addressed, status_update
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Reject
from oncewatch.operators.time.stamps import Stamps
from oncewatch.operators.time.timing import Timing
from oncewatch.rules.durations import rounded
from oncewatch.rules.model import KeyColumns
from oncewatch.rules.network.keys import strings

_NAMED_ROWS = 4096
_TELL_MS = 500


class Sending:
    """Each method returns the elements to emit. The count stage has `receivers` subtasks."""

    def __init__(
        self, context: RuntimeContext, name: str, timing: Timing, receivers: int | None = None
    ) -> None:
        task = task_of(context)
        self._context, self._tolerance_ms = context, timing.tolerance_ms
        self._sender = Sender(
            name, task.getIndexOfThisSubtask(), task.getNumberOfParallelSubtasks()
        )
        self._progress_sender = ProgressSender(self._sender)
        self._groups = key_groups(context, receivers)
        self._alarms: Mapping[KeyColumns, set[int]] = {}
        self._records = self._told_at = 0
        self._metrics = Metrics(context)
        self._metrics.add("events", 0)
        self._log = logger(context)
        self._skews = SkewReports(self._metrics, self._log)
        self._waits = WaitReports(self._metrics, self._log, timing.patience_ms)
        self._streak, self._has_stepped = RejectStreak(name), False

    def hold(self, lock: str | None) -> None:
        """Keep other commands off the state folder, as a job on a cluster must do itself."""
        if lock:
            held = ExitStack()
            held.enter_context(held_by_job(Path(lock), job_id(self._context)))
            at_close(held.close)

    def revision(self, revision: Revision, plan: Plan) -> Iterator[Any]:
        self._alarms = plan.locator().alarms
        return addressed(revision.sent_by(self._sender), self._groups)

    def account(self, records: int, rejects: Sequence[Reject], wall: int) -> Iterator[Any]:
        self._records += records
        self._streak.rejected(rejects, wall)
        self._metrics.add("events", records)
        return self._metrics.rejecting(rejects)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self._log(warning)

    def notices(self, notices: Sequence[Reject]) -> Iterator[Any]:
        for notice in notices:
            self._log(f"{notice.reason}: {notice.source}: {notice.detail}")
        return self._metrics.rejecting(notices)

    def alarms(self, pieces: Sequence[Piece], stamps: Stamps, wall: int) -> Iterator[Any]:
        """Return the envelopes of some pieces. `stamps` are for their `records`."""
        used = []
        if any(piece.records.indexes is not None for piece in pieces):
            stamps = _of_events(pieces, stamps)
        self._streak.accepted(wall)
        starts = accumulate((len(piece.decoded.rows) for piece in pieces), initial=0)
        for piece, start in zip(pieces, starts, strict=False):
            rows = piece.decoded.rows
            used.append(start + np.flatnonzero(piece.decoded.used))
            skews = stamps.skews(piece.decoded.times, start)
            if len(off := np.flatnonzero(abs(skews) > self._tolerance_ms)[-_NAMED_ROWS:]):
                devices = _devices(piece, rows[off])
                self._skews.note(dict(zip(devices, skews[off].tolist(), strict=True)), wall)
        batch = join([piece.decoded.batch for piece in pieces])
        for packed in pack(batch, self._alarms, stamps.take(np.concatenate(used))):
            yield from addressed(Envelope(self._sender, packed), self._groups)

    def progress(
        self, progress: Progress, waits: Iterable[Wait], clock_error_ms: int
    ) -> Iterator[Any]:
        """Report how far the input has been read, and what it waits for."""
        self._waits.update(waits, progress.wall)
        self._skews.update(progress.wall)
        self._report_step(clock_error_ms)
        progress = self._streak.told_in(progress)
        if abs(progress.wall - self._told_at) >= _TELL_MS:
            skews = self._skews.number, self._skews.latest
            yield status_update("read", self._sender, self._records, self._waits.long, *skews)
            self._records, self._told_at = 0, progress.wall
        if progress.settled >= progress.watermark:
            # It holds nothing back, and so need not be sent again as the watermark moves.
            progress = progress._replace(settled=FOREVER)
        yield from addressed(self._progress_sender.envelope(progress), self._groups)

    def _report_step(self, error_ms: int) -> None:
        if abs(error_ms) > self._tolerance_ms and not self._has_stepped:
            step = f"{rounded(error_ms)} {'forward' if error_ms > 0 else 'back'}"
            self._log(f"this machine's clock has stepped {step}; the job follows it only slowly")
        self._has_stepped = abs(error_ms) > self._tolerance_ms


def _of_events(pieces: Sequence[Piece], stamps: Stamps) -> Stamps:
    """Give each event of a history the stamp of its record."""
    taken, lags, start = [], [], 0
    for piece in pieces:
        _, times, indexes = piece.records
        indexes = np.arange(len(times)) if indexes is None else indexes
        taken.append(start + indexes)
        lags.append(times[indexes] - piece.decoded.times)
        start += len(times)
    return stamps.take(np.concatenate(taken)).moved_back(np.concatenate(lags))


def _devices(piece: Piece, rows: Any) -> list[str]:
    """Name each row's device by its location, and any column that looks like a device's."""
    names = dict.fromkeys([*piece.layout.locations.values(), *piece.layout.devices])
    numbers, columns = combine([piece.decoded.block.columns[name] for name in names], rows)
    devices = list(zip(*map(strings, columns), strict=True)) or [()]
    named = [", ".join(filter(None, values))[:200] or "unnamed" for values in devices]
    return [named[number] for number in numbers.tolist()]
