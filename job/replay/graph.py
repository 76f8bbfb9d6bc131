"""The job graph of a replay."""

from collections.abc import Iterator
from typing import Any

from pyflink.common import WatermarkStrategy
from pyflink.datastream import (
    DataStream,
    ProcessFunction,
    RuntimeContext,
    StreamExecutionEnvironment,
)
from pyflink.datastream.connectors.number_seq import NumberSequenceSource

from oncewatch.job.plan import Plan
from oncewatch.job.reading.slices import ship_slice
from oncewatch.job.replay.spool import Spool
from oncewatch.job.runtime.pipeline import count_and_judge, named
from oncewatch.job.settings import Settings
from oncewatch.operators.flink.outputs import KEYED, REJECTS, addressed, in_blocks, key_groups


class SliceFunction(ProcessFunction):  # type: ignore[misc]
    """Sends the whole spool on its one element, to a count stage of so many `receivers`."""

    def __init__(self, spool: Spool, alarms: list[set[int]], receivers: int) -> None:
        self._spool = spool
        self._alarms = alarms
        self._receivers = receivers

    def open(self, runtime_context: RuntimeContext) -> None:
        self._groups = key_groups(runtime_context, self._receivers)

    def process_element(self, value: int, ctx: ProcessFunction.Context) -> Iterator[Any]:
        spool, contents = self._spool, self._spool.contents
        for lines in spool.reject_lines():
            yield from in_blocks(REJECTS, lines)
        for index, piece in enumerate(contents.slices):
            batch = spool.batch(index)
            for shipment in ship_slice(batch, self._alarms, piece.end, contents.end_of_input):
                yield from addressed(shipment, self._groups)


def replay_streams(
    env: StreamExecutionEnvironment, spool: Spool, plan: Plan, settings: Settings
) -> dict[str, DataStream]:
    start = env.from_source(NumberSequenceSource(0, 0), WatermarkStrategy.no_watermarks(), "start")
    function = SliceFunction(spool, plan.locator().alarms, env.get_parallelism())
    slices = named(start.set_parallelism(1).process(function, KEYED), "slices").set_parallelism(1)
    return count_and_judge([slices], plan, settings)
