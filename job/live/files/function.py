"""The operator that reads a followed folder into envelopes."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import MapStateDescriptor, ValueStateDescriptor

from oncewatch.job.inputs import own_files
from oncewatch.job.live.files.follower import Follower, Lines, Occurrences
from oncewatch.job.live.files.listing import Change, Listing
from oncewatch.job.live.files.marks import Marks
from oncewatch.job.live.sending import Sending
from oncewatch.job.live.source import LiveSource
from oncewatch.job.live.time.sources import FolderTime
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader, Piece
from oncewatch.job.reading.rotation import family_of
from oncewatch.job.settings import Settings
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Reject
from oncewatch.operators.state import codec, names
from oncewatch.operators.time.wall_clock import WallClock

_LOOK_MS = 1000
"""A look takes no further file after this long, so that checkpoints can pass."""
_TICK_MS = 250


class FolderFunction(LiveSource, KeyedProcessFunction):  # type: ignore[misc]
    """Runs once, under a single key. Its input is ticks.

    All waiting files are read before any of their alarms is counted, so their order does not
    matter.
    """

    def __init__(
        self, first: Revision | None, settings: Settings, receivers: int, lock: str | None
    ) -> None:
        super().__init__(first, settings.reading, lock)
        self._timing = settings.timing
        self._receivers = receivers
        inputs = [str(Path(path).absolute()) for path in settings.paths]
        self._listing = Listing(inputs, own_files(settings), self._timing)

    def _open(self, context: RuntimeContext) -> Sending:
        self._files = context.get_map_state(MapStateDescriptor(names.FILES, Types.STRING(), BYTES))
        self._order = context.get_state(ValueStateDescriptor(names.DATE_ORDER, BYTES))
        self._said: set[str] = set()
        self._looks = context.get_state(ValueStateDescriptor(names.LOOKS, BYTES))
        self._clock, self._through, self._rests_until = WallClock(), -FOREVER, -FOREVER
        return Sending(context, "folder", self._timing, self._receivers)

    def _adopt(self, plan: Plan) -> None:
        """A new follower goes on from the stored marks, with the columns that are needed now."""
        self._follower: Follower | None = None
        self._locator = plan.locator()
        self._decoder = Decoder(self._locator, references=self._references)

    def _read(self, value: None) -> Iterator[Any]:
        listing, wall = self._listing, self._wall()
        if wall < self._rests_until:
            return
        if not listing.previous_look:
            self._restore(wall)
        self._follower = follower = self._follower or Follower(
            listing, Marks(self._files), self._reader_of, self._options.reads_lines
        )
        if listing.is_settled:
            self._time.next_delivery()
        for found in follower.look(wall, lambda: self._wall() - wall < _LOOK_MS):
            if isinstance(found, str):
                self._sending.warn([found])
            else:
                yield from self._send(*found, wall)
        for reader in dict.fromkeys(follower.readers):
            self._learn_from(reader)
        self._through = max(self._through, listing.through(wall))
        looks = [self._time.started, listing.since, self._time.reached]
        self._looks.update(codec.dump_json(looks, 7))
        progress = self._time.progress(self._through, listing.settled, wall)
        progress = progress._replace(fault=listing.fault)
        yield from self._sending.progress(progress, listing.waits(), self._clock.error_ms)
        # The ticks that have queued up meanwhile are passed over, since barriers are behind them.
        if (end := self._wall()) - wall > _TICK_MS:
            self._rests_until = end + _TICK_MS // 5

    def _restore(self, wall: int) -> None:
        started, since, reached = wall, None, -FOREVER
        if stored := self._looks.value():
            started, since, reached = codec.load_json(stored)
        elif not self._files.is_empty():  # Formats before 7 do not say when the job stopped.
            started = since = -FOREVER
        if since is not None:
            self._listing.resume(min(since, wall))
        self._time = FolderTime(self._timing, min(started, wall), min(reached, wall))

    def _wall(self) -> int:
        return self._clock.read(time.monotonic_ns() // 1_000_000, time.time_ns() // 1_000_000)

    def _reader_of(self, paths: Sequence[Path]) -> FileReader:
        reader = FileReader(paths, self._options, self._locator, self._decoder, live=True)
        if stored := self._order.value():
            reader.date_order = codec.load_json(stored)
        return reader

    def _send(self, change: Change, found: Occurrences, wall: int) -> Iterator[Any]:
        if isinstance(found, str):
            self._sending.warn([found])
            return
        if isinstance(found, Reject):
            yield from self._sending.notices([found])
            return
        piece = found if isinstance(found, Piece) else found.piece
        decoded, since = piece.decoded, change.since
        yield from self._sending.account(decoded.records, decoded.rejects + decoded.notices, wall)
        if len(times := piece.records.times):
            if isinstance(found, Lines) and (
                found.is_log or not self._time.is_export(times, since, wall)
            ):
                stamps = self._time.stamp_lines(family_of(change.name), times, since, wall)
            else:
                modified = change.stamp[1] // 1_000_000 - self._clock.error_ms
                stamps = self._time.stamp_file(times, since, modified, wall)
            yield from self._sending.alarms([piece], stamps, wall)

    def _learn_from(self, reader: FileReader) -> None:
        """Each kind of warning is given once, however many files deserve it."""
        warnings = reader.doubts() | {remark: f"some {remark}" for remark in reader.remarks}
        self._sending.warn(text for kind, text in warnings.items() if kind not in self._said)
        self._sending.warn(self._decoder.warnings())
        self._said.update(warnings)
        if reader.date_order:
            self._order.update(codec.dump_json(reader.date_order))
