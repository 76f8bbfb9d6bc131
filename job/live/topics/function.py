"""The operator that turns a topic's blocks into envelopes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyflink.datastream import KeyedProcessFunction, ProcessFunction, RuntimeContext

from oncewatch.job.live.sending import Sending
from oncewatch.job.live.source import LiveSource
from oncewatch.job.live.time.sources import TopicTime
from oncewatch.job.live.topics.blocks import Messages
from oncewatch.job.live.topics.messages import MessageDecoder
from oncewatch.job.plan import Plan
from oncewatch.job.reading.files import Piece
from oncewatch.job.settings import Settings
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.time.stamps import Stamps
from oncewatch.operators.time.wall_clock import WallClock


class DecodeFunction(LiveSource, ProcessFunction):  # type: ignore[misc]
    """Its input is blocks. `receivers` is the count stage's parallelism, if its own is less."""

    def __init__(
        self,
        topic: str,
        first: Revision | None,
        settings: Settings,
        lock: str | None,
        receivers: int | None = None,
    ) -> None:
        super().__init__(first, settings.reading, lock)
        self._topic, self._receivers = topic, receivers
        self._time_from = settings.time_from
        self._timing = settings.timing

    def _open(self, context: RuntimeContext) -> Sending:
        self._time, self._clock = TopicTime(self._topic, self._timing), WallClock()
        # pyarrow's first use imports more modules, which should not delay the first alarm.
        pa.array([""]).to_numpy(zero_copy_only=False)
        return Sending(context, self._topic, self._timing, self._receivers)

    def _adopt(self, plan: Plan) -> None:
        self._decoder = MessageDecoder(
            self._topic, plan, self._options, self._time_from, self._references
        )

    def _read(self, value: bytes) -> Iterator[Any]:
        sending, reading = self._sending, self._time.reading
        messages = Messages.load(value)
        messages.set_by(self._clock)
        messages.tell(reading, self._topic)
        yield from sending.notices(list(messages.notices(self._topic)))
        held = None
        if self._time_from == "arrival":
            held = self._time.held_since(messages.positions, messages.timestamps, messages.wall)
        pieces, rejects = self._decoder.decode(messages, held)
        sending.warn(self._decoder.warnings())
        yield from sending.account(len(messages.positions), rejects, messages.wall)
        if pieces := [piece for piece in pieces if len(piece.decoded.rows)]:
            yield from sending.alarms(pieces, self._stamps(pieces, messages), messages.wall)
        if (positions := messages.read_to) is not None:
            reading.read_to(positions)
        progress = self._time.progress(messages.wall)
        yield from sending.progress(progress, reading.waits(), self._clock.error_ms)

    def _stamps(self, pieces: list[Piece], messages: Messages) -> Stamps:
        positions = np.concatenate([p.decoded.block.positions[p.records.rows] for p in pieces])
        times = np.concatenate([piece.records.times for piece in pieces])
        is_ours = self._time_from == "arrival"
        sent = times if is_ours else messages.timestamps[messages.indexes(positions)]
        return self._time.stamp(positions, times, sent, messages.wall)


class KeyedDecodeFunction(DecodeFunction, KeyedProcessFunction):  # type: ignore[misc]
    """The same under a single key, where clears need the raises of every partition."""
