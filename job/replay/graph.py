"""The job graph of a replay."""

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

from pyflink.common import WatermarkStrategy
from pyflink.datastream import (
    DataStream,
    ProcessFunction,
    RuntimeContext,
    StreamExecutionEnvironment,
)
from pyflink.datastream.connectors.number_seq import NumberSequenceSource

from oncewatch.job.plan import Plan
from oncewatch.job.replay.inventory import SpooledInventory
from oncewatch.job.replay.spool import Spool
from oncewatch.job.runtime.pipeline import count_and_judge, named
from oncewatch.job.settings import Settings
from oncewatch.operators.flink.outputs import KEYED, REJECTS, addressed, in_blocks, key_groups
from oncewatch.operators.shipments import Progress, Shipment
from oncewatch.rules.inventory import Inventory
from oncewatch.rules.model import Level


class SliceFunction(ProcessFunction):  # type: ignore[misc]
    """Tells each of so many `receivers` where its rows lie in the spool. No event passes here."""

    def __init__(self, spool: Spool, alarms: dict[Level, set[int]], receivers: int) -> None:
        self._spool = spool
        self._alarms = alarms
        self._receivers = receivers

    def open(self, runtime_context: RuntimeContext) -> None:
        self._groups = key_groups(runtime_context, self._receivers)

    def process_element(self, value: int, ctx: ProcessFunction.Context) -> Iterator[Any]:
        spool, contents = self._spool, self._spool.contents
        for piece in contents.slices:
            progress = Progress(floor=piece.end, time=contents.end_of_input)
            fetch = partial(Spool(spool.folder).rows, piece, self._alarms)
            yield from addressed(Shipment(progress=progress, fetch=fetch), self._groups)
        for lines in spool.reject_lines():
            yield from in_blocks(REJECTS, lines)


def replay_streams(
    env: StreamExecutionEnvironment, spool: Spool, plan: Plan, settings: Settings
) -> dict[str, DataStream]:
    start = env.from_source(NumberSequenceSource(0, 0), WatermarkStrategy.no_watermarks(), "start")
    function = SliceFunction(spool, plan.locator().alarms, env.get_parallelism())
    slices = named(start.set_parallelism(1).process(function, KEYED), "slices").set_parallelism(1)
    inventory = plan.inventory and cast(Inventory, SpooledInventory(spool.folder, plan.inventory))
    return count_and_judge(env, [slices], Plan(plan.rules, inventory), settings)
