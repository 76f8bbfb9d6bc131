"""Keeping a keyed function's input aligned in a job that has unaligned checkpoints.

`Recovery` sends lost timers again ahead of the first watermark after a restore. An unaligned
checkpoint would hold the watermarks that were on their way, and Flink replays those before
anything else. Flink aligns all inputs of an operator that has a broadcast input, and an empty one
is the only means to that in PyFlink's public API.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from pyflink.datastream import (
    DataStream,
    KeyedProcessFunction,
    OutputTag,
    ProcessFunction,
    RuntimeContext,
)
from pyflink.datastream.data_stream import BroadcastStream
from pyflink.datastream.functions import KeyedBroadcastProcessFunction
from pyflink.datastream.state import MapStateDescriptor

from oncewatch.operators.flink.outputs import BYTES

Tagged = tuple[str | None, object]
"""An output, after the id of its side output or else None."""


def empty_broadcast(stream: DataStream) -> BroadcastStream:
    """Return a broadcast with the watermarks of a process function's stream, and no elements."""
    empty = stream.get_side_output(OutputTag("empty", BYTES))
    return empty.broadcast(MapStateDescriptor("empty", BYTES, BYTES))


class WithBroadcastInput(KeyedBroadcastProcessFunction):  # type: ignore[misc]
    """A `KeyedProcessFunction` with a second input, which it ignores.

    In thread mode such a function's timers cannot emit to a side output. So all goes to the main
    output, and `ToSideOutputs` must follow.
    """

    def __init__(self, function: KeyedProcessFunction) -> None:
        self._function = function

    def open(self, context: RuntimeContext) -> None:
        self._function.open(context)

    def process_element(self, element: Any, ctx: Any) -> Iterator[Tagged]:
        return _tagged(self._function.process_element(element, ctx))

    def on_timer(self, time: int, ctx: Any) -> Iterator[Tagged]:
        return _tagged(self._function.on_timer(time, ctx))

    def process_broadcast_element(self, element: Any, ctx: Any) -> None:
        pass


class ToSideOutputs(ProcessFunction):  # type: ignore[misc]
    """Sends each output of `WithBroadcastInput` where its function meant it to go."""

    def process_element(self, element: Tagged, ctx: Any) -> Iterator[Any]:
        tag_id, output = element
        yield (OutputTag(tag_id), output) if tag_id else output


def _tagged(outputs: Iterable[Any]) -> Iterator[Tagged]:
    for output in outputs:
        is_side = isinstance(output, tuple) and isinstance(output[0], OutputTag)
        yield (output[0].tag_id, output[1]) if is_side else (None, output)
