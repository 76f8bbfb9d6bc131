"""A job around `count_episodes`: python -m benchmarks.own_job FOLDER OUT MODE [bare].

A bare job only reads the alarms and gives them their timestamps, which shows PyFlink's own cost.
"""

import json
import sys
from pathlib import Path
from typing import Any

from pyflink.common import Configuration, Types, WatermarkStrategy
from pyflink.common.watermark_strategy import TimestampAssigner
from pyflink.datastream import StreamExecutionEnvironment
from pyflink.datastream.connectors.file_system import FileSource, StreamFormat

from oncewatch.job.runtime.sinks import write_files
from oncewatch.operators.flink import count_episodes
from oncewatch.rules import load_rules


class OwnTime(TimestampAssigner):  # type: ignore[misc]
    def extract_timestamp(self, alarm: dict[str, str], record_timestamp: int) -> int:
        return int(alarm["time"])


def parsed(line: str) -> Any:
    if line[0].isdigit():
        yield dict(zip(("time", "alarm", "cell"), line.split(","), strict=True))


def main(folder: Path, out: Path, mode: str, is_bare: bool) -> None:
    configuration = Configuration().set_string("python.execution-mode", mode)
    configuration.set_string("python.executable", sys.executable)
    configuration.set_string("jobmanager.bind-host", "localhost")
    env = StreamExecutionEnvironment.get_execution_environment(configuration).set_parallelism(1)
    lines = StreamFormat.text_line_format()
    source = FileSource.for_record_stream_format(lines, str(folder / "alarms.csv")).build()
    watermarks = WatermarkStrategy.for_monotonous_timestamps().with_timestamp_assigner(OwnTime())
    alarms = env.from_source(source, WatermarkStrategy.no_watermarks(), "alarms").flat_map(parsed)
    alarms = alarms.assign_timestamps_and_watermarks(watermarks)
    if not is_bare:
        found = count_episodes(alarms, load_rules(folder / "rules.yaml"), folder / "inventory.csv")
        streams = {"frequencies": found.frequencies, "incidents": found.incidents}
        write_files(
            {name: own.map(json.dumps, Types.STRING()) for name, own in streams.items()}, out
        )
    env.execute("count_episodes")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], bool(sys.argv[4:]))
