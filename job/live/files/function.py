"""The operator that reads a followed folder into shipments."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import MapStateDescriptor, ValueStateDescriptor

from oncewatch.job.inputs import own_files
from oncewatch.job.live.files.follower import Follower
from oncewatch.job.live.files.listing import Listing
from oncewatch.job.live.files.marks import Marks
from oncewatch.job.live.sending import Sending
from oncewatch.job.live.source import LiveSource
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader, Piece
from oncewatch.job.settings import Settings
from oncewatch.operators import codec
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import Reject
from oncewatch.operators.shipments import Progress, Revision
from oncewatch.operators.timing.clocks import FolderClocks
from oncewatch.operators.timing.limits import Timing
from oncewatch.operators.timing.topic import Stamps


class FolderFunction(LiveSource, KeyedProcessFunction):  # type: ignore[misc]
    """Runs once, under a single key. Its input is ticks.

    All waiting files are read before any of their alarms is counted, so their order does not
    matter.
    """

    def __init__(
        self, first: Revision | None, settings: Settings, receivers: int, lock: str | None
    ) -> None:
        super().__init__(first, lock)
        self._options = settings.reading
        self._timing = Timing(settings.max_delay)
        self._receivers = receivers
        inputs = [str(Path(path).absolute()) for path in settings.paths]
        self._listing = Listing(inputs, own_files(settings), self._timing)

    def _open(self, context: RuntimeContext) -> Sending:
        self._files = context.get_map_state(MapStateDescriptor("files", Types.STRING(), BYTES))
        self._order = context.get_state(ValueStateDescriptor("date-order", BYTES))
        self._said: set[str] = set()
        self._clocks = FolderClocks(self._timing)
        self._through = self._offset = -FOREVER
        return Sending(context, "folder", self._timing, self._receivers)

    def _adopt(self, plan: Plan) -> None:
        """A new follower goes on from the stored marks, with the columns that are needed now."""
        self._follower: Follower | None = None
        self._locator = plan.locator()
        self._decoder = Decoder(self._locator)

    def _read(self, value: None) -> Iterator[Any]:
        listing, wall = self._listing, self._wall()
        self._follower = follower = self._follower or Follower(
            listing, Marks(self._files), self._reader_of, self._options.reads_lines
        )
        if listing.is_settled:
            self._clocks.next_delivery()
        for found in follower.look(wall):
            if isinstance(found, Piece):
                yield from self._send(found, wall)
            elif isinstance(found, Reject):
                yield from self._sending.notices([found])
            else:
                self._sending.warn([found])
        for reader in dict.fromkeys(follower.readers):
            self._learn_from(reader)
        self._through = max(self._through, listing.through(wall))
        progress = Progress(self._through, FOREVER, self._clocks.reached, wall)
        progress = progress._replace(settled=listing.settled)
        yield from self._sending.progress(progress, listing.waits())

    def _wall(self) -> int:
        """Follow the machine's clock, except when it is set back."""
        steady = time.monotonic_ns() // 1_000_000
        self._offset = max(self._offset, time.time_ns() // 1_000_000 - steady)
        return steady + self._offset

    def _reader_of(self, paths: Sequence[Path]) -> FileReader:
        reader = FileReader(paths, self._options, self._locator, self._decoder, live=True)
        if stored := self._order.value():
            reader.date_order = codec.load_json(stored)
        return reader

    def _send(self, piece: Piece, wall: int) -> Iterator[Any]:
        decoded = piece.decoded
        yield from self._sending.account(decoded.records, decoded.rejects + decoded.notices)
        if size := len(decoded.times):
            verdicts = self._clocks.judge(decoded.times, self._wall())
            yield from self._sending.alarms([piece], Stamps(np.full(size, wall), *verdicts), wall)

    def _learn_from(self, reader: FileReader) -> None:
        """Each kind of warning is given once, however many files deserve it."""
        warnings = reader.doubts() | {remark: f"some {remark}" for remark in reader.remarks}
        self._sending.warn(text for kind, text in warnings.items() if kind not in self._said)
        self._sending.warn(self._decoder.warnings())
        self._said.update(warnings)
        if reader.date_order:
            self._order.update(codec.dump_json(reader.date_order))
