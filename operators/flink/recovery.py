"""Bringing back two things that a checkpoint lacks: the watermark, and PyFlink's last timers.

Flink starts every watermark anew at a restore, so an alarm from before the checkpoint's would no
longer be late.

In process mode, a barrier makes PyFlink finish its bundle of elements. Their state goes into the
checkpoint, but the timers that they registered reach Flink only after it. After a restore those
elements would wait in their buffer for ever. Timers that `on_timer` registers are not affected.
"""

from collections.abc import Iterator
from typing import Any

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import ListStateDescriptor, ValueStateDescriptor

from oncewatch.operators.flink.elements import KeyedElement, Watermarked
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import codec, names

_REMEMBERED = 10_000
"""More elements than a bundle and the network's buffers hold, by Flink's defaults."""


class Recovery(KeyedProcessFunction):  # type: ignore[misc]
    """Passes on a keyed function's input, each element with a watermark that survives a restore.

    After one it sends the key and time of the last elements once more, without their content, so
    that their timers are set again. It runs under a single key, whose own timer fires at every
    watermark, and so does this before the first watermark that could matter. That needs the next
    function to have seen the same watermarks at a checkpoint; see alignment.py.
    """

    def open(self, context: RuntimeContext) -> None:
        self._stored = context.get_state(ValueStateDescriptor(names.WATERMARK, Types.LONG()))
        self._newer, self._older = (
            context.get_list_state(ListStateDescriptor(name, BYTES))
            for name in (names.NEWER_TIMERS, names.OLDER_TIMERS)
        )
        self._is_restored, self._size, self._watermark = False, 0, -FOREVER

    def process_element(self, element: KeyedElement, ctx: Any) -> Iterator[Watermarked]:
        if not self._is_restored:
            yield from self.on_timer(0, ctx)
        if self._size >= _REMEMBERED:
            self._older.update(list(self._newer.get()))
            self._newer.clear()
            self._size = 0
        self._newer.add(codec.dump_json(element[:2], 7))
        self._size += 1
        yield *element, self._watermark

    def on_timer(self, timestamp: int, ctx: Any) -> Iterator[Watermarked]:
        if not self._is_restored:
            older, newer = list(self._older.get()), list(self._newer.get())
            self._is_restored, self._size, stored = True, len(newer), self._stored.value()
            self._watermark = -FOREVER if stored is None else stored
            for key, time in map(codec.load_json, dict.fromkeys(older + newer)):
                yield key, time, None, None, self._watermark
        self._watermark = max(self._watermark, ctx.timer_service().current_watermark())
        # The end of the input is no watermark to go on from.
        if self._watermark < FOREVER:
            self._stored.update(self._watermark)
            ctx.timer_service().register_event_time_timer(self._watermark + 1)
