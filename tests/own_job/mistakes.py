"""Graphs that `count_episodes` refuses or builds. A script, since it starts a JVM of its own."""

import sys
from pathlib import Path

import pytest
from pyflink.common import Duration, Types, WatermarkStrategy
from pyflink.datastream import RuntimeExecutionMode, StreamExecutionEnvironment
from pyflink.datastream.connectors.file_system import FileSource, StreamFormat
from pyflink.table import StreamTableEnvironment

from oncewatch.operators.flink import count_episodes
from oncewatch.rules import UsageError, load_rules

folder = Path(sys.argv[1])
env = StreamExecutionEnvironment.get_execution_environment()
rules, cells = load_rules(folder / "rules.yaml"), folder / "cells.csv"
dicts = env.from_collection([{}])


def rows(*fields):
    return dicts.map(id, Types.ROW_NAMED(list(fields), [Types.STRING()] * len(fields)))


for message, *arguments in [
    ("a share needs an inventory; give one with inventory=", dicts, rules, None),
    ("nowhere.csv", dicts, rules, folder / "nowhere.csv"),
    ("path of a table", dicts, rules, [{"cell": "c0"}]),
    ("load_rules", dicts, "rules.yaml", cells),
    ("same name", dicts, rules + rules, cells),
    ("dicts or named Rows", dicts.map(str, Types.STRING()), rules, cells),
    ("no field 'alarm'", dicts.map(id, Types.ROW([Types.STRING()])), rules, cells),
    ("the field 'cell'", rows("alarm", "severity", "peers"), rules, cells),
    ("the field 'peers'", rows("Alarm", "severity", "cell"), rules, cells),
]:
    with pytest.raises(UsageError, match=message):
        count_episodes(*arguments)

for prefix in ("first", "second"):
    count_episodes(rows("Alarm", "severity", "peers", "Cell"), rules, str(cells), prefix)
assert "second-count" in env.get_execution_plan()

for message, keywords in [
    ("topology=", {"core": "c0"}),
    ("maintenance table as the path", {"maintenance": ["c0"]}),
]:
    with pytest.raises(UsageError, match=message):
        count_episodes(dicts, rules, cells, **keywords)

t_env = StreamTableEnvironment.create(env)
with pytest.raises(UsageError, match="WATERMARK"):
    count_episodes(t_env.from_elements([("a",)], ["alarm"]), rules, cells)

# Unaligned checkpoints may be enabled after the call.
results = count_episodes(dicts, rules, cells, "third")
env.enable_checkpointing(1000).get_checkpoint_config().enable_unaligned_checkpoints()
nodes = env._j_stream_execution_environment.getStreamGraph(False).getStreamNodes().toArray()
is_unaligned = {
    node.getTransformationUID(): {edge.supportsUnalignedCheckpoints() for edge in node.getInEdges()}
    for node in nodes
}
for name in ("decode", "count", "incidents", "causes"):
    assert is_unaligned[f"third-{name}"] == {False}
with pytest.raises(UsageError, match="no stream 'alerts'"):
    results.to_table("alerts", t_env)

for mode in (RuntimeExecutionMode.BATCH, RuntimeExecutionMode.AUTOMATIC):
    env.set_runtime_mode(mode)
    with pytest.raises(UsageError, match="BATCH"):
        count_episodes(dicts, rules, cells, "bounded")
files = FileSource.for_record_stream_format(StreamFormat.text_line_format(), str(folder))
endless = files.monitor_continuously(Duration.of_seconds(1)).build()
lines = env.from_source(endless, WatermarkStrategy.no_watermarks(), "endless")
count_episodes(lines.map(id), rules, cells, "endless")
