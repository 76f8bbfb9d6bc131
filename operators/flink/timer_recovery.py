"""A guard against a fault of PyFlink's process mode, which can leave timers out of a checkpoint.

A barrier makes PyFlink finish its bundle of elements. Their state goes into the checkpoint, but
the timers that they registered only reach Flink after it. After a restore those elements would
wait in their buffer for ever. Timers that are registered in `on_timer` are not affected.
"""

from collections.abc import Iterator
from typing import Any

from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import ListStateDescriptor

from oncewatch.operators.flink.elements import KeyedElement
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import codec, names

_REMEMBERED = 10_000
"""More elements than a bundle and the network's buffers hold, by Flink's defaults."""


class RecoverTimers(KeyedProcessFunction):  # type: ignore[misc]
    """Passes on a keyed function's input, and after a restore has it set its last timers again.

    For that it sends each one's key and time once more, with None in place of the content. It runs
    under a single key, whose own timer fires at every watermark, and so before the first new one.
    """

    def open(self, context: RuntimeContext) -> None:
        self._newer, self._older = (
            context.get_list_state(ListStateDescriptor(name, BYTES))
            for name in (names.NEWER_TIMERS, names.OLDER_TIMERS)
        )
        self._size = -1

    def process_element(self, element: KeyedElement, ctx: Any) -> Iterator[KeyedElement]:
        if self._size < 0:
            yield from self.on_timer(0, ctx)
        if self._size >= _REMEMBERED:
            self._older.update(list(self._newer.get()))
            self._newer.clear()
            self._size = 0
        self._newer.add(codec.dump_json(element[:2], 7))
        self._size += 1
        yield element

    def on_timer(self, timestamp: int, ctx: Any) -> Iterator[KeyedElement]:
        if self._size < 0:
            older, newer = list(self._older.get()), list(self._newer.get())
            self._size = len(newer)
            for key, time in map(codec.load_json, dict.fromkeys(older + newer)):
                yield key, time, None, None
        if (watermark := ctx.timer_service().current_watermark()) < FOREVER:
            ctx.timer_service().register_event_time_timer(watermark + 1)
