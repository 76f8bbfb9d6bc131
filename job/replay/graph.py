"""The job graph of a replay."""

from typing import Any

from pyflink.common import WatermarkStrategy
from pyflink.datastream import (
    DataStream,
    StreamExecutionEnvironment,
)
from pyflink.datastream.connectors.number_seq import NumberSequenceSource

from oncewatch.job.graph import StageFunctions, add_stages, named
from oncewatch.job.replay.slices import SliceFunction
from oncewatch.job.replay.spool import Spool
from oncewatch.job.replay.tables import SpooledTable
from oncewatch.job.settings import TABLES, Settings
from oncewatch.operators.flink.outputs import KEYED
from oncewatch.rules.model import Rule
from oncewatch.rules.rulebook import Rulebook


def replay_streams(
    env: StreamExecutionEnvironment, spool: Spool, rules: list[Rule], settings: Settings
) -> dict[str, DataStream]:
    start = env.from_source(NumberSequenceSource(0, 0), WatermarkStrategy.no_watermarks(), "start")
    function = SliceFunction(spool, env.get_parallelism())
    slices = named(start.set_parallelism(1).process(function, KEYED), "slices").set_parallelism(1)
    tables: list[Any] = [getattr(settings, n) and SpooledTable(spool, n) for n in TABLES]
    functions = StageFunctions.in_event_time(Rulebook(rules, *tables), True, settings.max_pending)
    streams = add_stages(env, [slices], functions).outputs
    if not any(rule.until for rule in rules):
        del streams["stops"]
    return streams
