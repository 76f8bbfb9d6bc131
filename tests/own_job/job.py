"""A user's job for the tests. It reads on in FOLDER/log at each new file in FOLDER/in.

    job.py FOLDER dicts|rows KEY=VALUE...

The file `stop` asks for a savepoint, and `fail` for one failure at the next frequency update.
"""

import json
import sys
import time
from pathlib import Path

from pyflink.common import Configuration, Duration, Row, Types, WatermarkStrategy
from pyflink.common.watermark_strategy import TimestampAssigner
from pyflink.datastream import KeyedProcessFunction, StreamExecutionEnvironment
from pyflink.datastream.connectors.file_system import FileSource, StreamFormat
from pyflink.datastream.state import ValueStateDescriptor
from pyflink.java_gateway import get_gateway

from oncewatch.operators.flink import count_episodes
from oncewatch.rules import load_rules

FIELDS = ["time", "alarm", "severity", "peers", "cell"]


class OwnTime(TimestampAssigner):
    def extract_timestamp(self, alarm, record_timestamp):
        return alarm[0 if isinstance(alarm, Row) else "time"]


class Follow(KeyedProcessFunction):
    """Emits the log's new lines exactly once, and then its last again, with an unnamed alarm.

    That brings back the watermark, which a failure loses.
    """

    def __init__(self, log):
        self._log = log

    def open(self, context):
        self._position = context.get_state(ValueStateDescriptor("position", Types.INT()))

    def process_element(self, value, ctx):
        alarms = list(map(json.loads, self._log.read_text().splitlines()))
        yield from alarms[self._position.value() or 0 :]
        yield max(alarms, key=lambda alarm: alarm["time"]) | {"alarm": "z"}
        self._position.update(len(alarms))


def writer(folder, stream):
    def write(record):
        if stream == "frequencies" and (folder / "fail").exists():
            (folder / "fail").rename(folder / "failed")
            raise RuntimeError("the failure that the test asked for")
        with (folder / f"{stream}.jsonl").open("a") as file:
            file.write(json.dumps(record.as_dict() if isinstance(record, Row) else record) + "\n")
        return 0

    return write


def main(folder, form, *options):
    configuration = Configuration().set_string("jobmanager.bind-host", "localhost")
    for key, _, value in (option.partition("=") for option in options):
        configuration.set_string(key, value)
    env = StreamExecutionEnvironment.get_execution_environment(configuration)
    files = FileSource.for_record_stream_format(StreamFormat.text_line_format(), str(folder / "in"))
    source = files.monitor_continuously(Duration.of_millis(200)).build()
    start = env.from_source(source, WatermarkStrategy.no_watermarks(), "in").uid("in")
    parsed = start.set_parallelism(1).key_by(str).process(Follow(folder / "log")).uid("log")
    if form == "rows":
        row = Types.ROW_NAMED(FIELDS, [Types.LONG(), *[Types.STRING()] * 4])
        parsed = parsed.set_parallelism(1).map(lambda alarm: Row(*map(alarm.get, FIELDS)), row)
    watermarks = WatermarkStrategy.for_bounded_out_of_orderness(Duration.of_seconds(2))
    alarms = (
        parsed.set_parallelism(1)
        .assign_timestamps_and_watermarks(watermarks.with_timestamp_assigner(OwnTime()))
        .set_parallelism(1)
    )

    out = count_episodes(alarms, load_rules(folder / "rules.yaml"), folder / "cells.csv")
    for stream, records in out._asdict().items():
        records.map(writer(folder, stream), Types.INT())

    job = env.execute_async()
    while not (folder / "stop").exists():
        if job.get_job_execution_result().done():
            job.get_job_execution_result().result()
        time.sleep(0.1)
    (folder / "stop").unlink()
    # PyFlink's own stop_with_savepoint calls a method that Java no longer has.
    canonical = get_gateway().jvm.org.apache.flink.core.execution.SavepointFormatType.CANONICAL
    target = (folder / "savepoints").as_uri()
    print(job._j_job_client.stopWithSavepoint(False, target, canonical).get())


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
