"""Writing the output streams as JSON Lines part files."""

from collections.abc import Mapping
from pathlib import Path

from pyflink.common import Encoder
from pyflink.datastream import DataStream
from pyflink.datastream.connectors.file_system import (
    BucketAssigner,
    FileSink,
    OutputFileConfig,
    RollingPolicy,
)

from oncewatch.job.settings import Remote


def write_files(
    streams: Mapping[str, DataStream], out: Path | Remote, uid: str = "files", by_day: bool = False
) -> None:
    folder = f"file://{out.resolve()}" if isinstance(out, Path) else out.url
    for name, stream in streams.items():
        buckets = BucketAssigner.base_path_bucket_assigner()
        if by_day:
            buckets = BucketAssigner.date_time_bucket_assigner("yyyy-MM-dd", "UTC")
        sink = (
            FileSink.for_row_format(f"{folder}/{name}", Encoder.simple_string_encoder())
            .with_bucket_assigner(buckets)
            .with_rolling_policy(RollingPolicy.on_checkpoint_rolling_policy())
            .with_output_file_config(OutputFileConfig.builder().with_part_suffix(".jsonl").build())
            .build()
        )
        stream.sink_to(sink).name(name).uid(f"{name}-{uid}")
