"""A PyFlink job with a source and a sink of its own, and oncewatch's operator in between."""

import json
import sys
from datetime import datetime
from pathlib import Path

from pyflink.common import Configuration, Duration, Encoder, Types, WatermarkStrategy
from pyflink.common.watermark_strategy import TimestampAssigner
from pyflink.datastream import StreamExecutionEnvironment
from pyflink.datastream.connectors.file_system import FileSink, FileSource, StreamFormat

from oncewatch.operators.flink import count_episodes
from oncewatch.rules import load_rules

HERE = Path(__file__).resolve().parent


class RaisedAt(TimestampAssigner):
    def extract_timestamp(self, alarm: dict[str, str], record_timestamp: int) -> int:
        raised_at = datetime.strptime(alarm["raised_at"], "%Y-%m-%dT%H:%M:%S%z")
        return round(raised_at.timestamp() * 1000)


def main(out: Path) -> None:
    configuration = Configuration().set_string("python.executable", sys.executable)
    configuration.set_string("jobmanager.bind-host", "localhost")
    env = StreamExecutionEnvironment.get_execution_environment(configuration).set_parallelism(1)

    lines = StreamFormat.text_line_format()
    source = FileSource.for_record_stream_format(lines, str(HERE / "alarms.jsonl")).build()
    watermarks = WatermarkStrategy.for_bounded_out_of_orderness(Duration.of_seconds(30))
    alarms = (
        env.from_source(source, WatermarkStrategy.no_watermarks(), "alarms")
        .map(json.loads)
        .assign_timestamps_and_watermarks(watermarks.with_timestamp_assigner(RaisedAt()))
    )

    results = count_episodes(alarms, load_rules(HERE / "rules.yaml"), inventory=HERE / "cells.csv")

    for name in ("frequencies", "incidents", "late", "rejects"):
        sink = FileSink.for_row_format(str(out / name), Encoder.simple_string_encoder()).build()
        getattr(results, name).map(json.dumps, Types.STRING()).sink_to(sink)
    env.execute("alarm episodes")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
