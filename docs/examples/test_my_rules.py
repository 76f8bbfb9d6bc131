"""A test of one's own rules on Flink's mini-cluster. Run it with pytest."""

from pathlib import Path

from pyflink.common import Configuration, WatermarkStrategy
from pyflink.common.watermark_strategy import TimestampAssigner
from pyflink.datastream import StreamExecutionEnvironment

from oncewatch.operators.flink import count_episodes
from oncewatch.rules import load_rules

HERE = Path(__file__).resolve().parent
OUTAGE = ["low voltage", "base station disconnect", "carrier wave alarm"]


class InSeconds(TimestampAssigner):
    def extract_timestamp(self, alarm, record_timestamp):
        return alarm["second"] * 1000


def incidents_for(alarms):
    configuration = Configuration().set_string("jobmanager.bind-host", "localhost")
    env = StreamExecutionEnvironment.get_execution_environment(configuration).set_parallelism(1)
    watermarks = WatermarkStrategy.for_monotonous_timestamps().with_timestamp_assigner(InSeconds())
    stream = env.from_collection(alarms).assign_timestamps_and_watermarks(watermarks)
    results = count_episodes(stream, load_rules(HERE / "rules.yaml"), HERE / "cells.csv")
    with results.incidents.execute_and_collect() as incidents:
        return list(incidents)


def test_an_outage_at_two_of_four_cells_opens_an_incident():
    alarms = [
        {"second": 10 * step, "alarm": name, "cell": cell}
        for step, name in enumerate(OUTAGE)
        for cell in ("C1", "C2")
    ]
    (incident,) = incidents_for(alarms)
    assert (incident["group"], incident["value"]) == ({"district": "North"}, 2)


def test_an_outage_at_one_cell_opens_none():
    alarms = [{"second": step, "alarm": name, "cell": "C1"} for step, name in enumerate(OUTAGE)]
    assert incidents_for(alarms) == []
