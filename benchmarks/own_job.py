"""A job around `count_episodes`: python -m benchmarks.own_job FOLDER OUT table|dicts [alone].

With `alone` it only reads the alarms and gives them their timestamps. Flink's options are its
defaults, except that the Python source runs in thread mode, which is the faster one for it.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from pyflink.common import Configuration, WatermarkStrategy
from pyflink.common.watermark_strategy import TimestampAssigner
from pyflink.datastream import DataStream, StreamExecutionEnvironment
from pyflink.datastream.connectors.file_system import FileSource, StreamFormat
from pyflink.table import StreamTableEnvironment, Table, TableDescriptor

from oncewatch.operators.flink import count_episodes
from oncewatch.rules import load_rules

ROWS = "rows.csv"
"""The alarms without their header, which Flink's CSV format cannot skip."""


class OwnTime(TimestampAssigner):  # type: ignore[misc]
    def extract_timestamp(self, alarm: dict[str, str], record_timestamp: int) -> int:
        return int(alarm["time"])


def parsed(line: str) -> Iterator[dict[str, str]]:
    time, alarm, cell = line.split(",")
    yield {"time": time, "alarm": alarm, "cell": cell}


def python_source(env: StreamExecutionEnvironment, path: Path) -> DataStream:
    source = FileSource.for_record_stream_format(StreamFormat.text_line_format(), str(path)).build()
    watermarks = WatermarkStrategy.for_monotonous_timestamps().with_timestamp_assigner(OwnTime())
    alarms = env.from_source(source, WatermarkStrategy.no_watermarks(), "alarms").flat_map(parsed)
    return alarms.assign_timestamps_and_watermarks(watermarks)


def table_source(t_env: StreamTableEnvironment, path: Path) -> Table:
    t_env.execute_sql(f"""
        CREATE TABLE alarms (
            millis BIGINT, alarm STRING, cell STRING, raised AS TO_TIMESTAMP_LTZ(millis, 3),
            WATERMARK FOR raised AS raised - INTERVAL '0.001' SECOND
        ) WITH ('connector' = 'filesystem', 'path' = '{path}', 'format' = 'csv')""")
    return t_env.from_path("alarms")


def main(folder: Path, out: Path, form: str, is_alone: bool) -> None:
    configuration = Configuration().set_string("jobmanager.bind-host", "localhost")
    if form == "dicts":
        configuration.set_string("python.execution-mode", "thread")
    env = StreamExecutionEnvironment.get_execution_environment(configuration)
    t_env = StreamTableEnvironment.create(env)
    alarms = (
        python_source(env, folder / ROWS) if form == "dicts" else table_source(t_env, folder / ROWS)
    )
    statements = t_env.create_statement_set()
    if not is_alone:
        found = count_episodes(alarms, load_rules(folder / "rules.yaml"), folder / "inventory.csv")
        for name in ("frequencies", "incidents"):
            files = TableDescriptor.for_connector("filesystem").format("json")
            statements.add_insert(
                files.option("path", str(out / name)).build(), found.to_table(name, t_env)
            )
    elif form == "table":
        statements.add_insert(TableDescriptor.for_connector("blackhole").build(), alarms)
    if is_alone and form == "dicts":
        env.execute()
    else:
        statements.execute().wait()


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], bool(sys.argv[4:]))
