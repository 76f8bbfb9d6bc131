"""Graphs that `count_episodes` refuses or builds. A script, since it starts a JVM of its own."""

import sys
from pathlib import Path

import pytest
from pyflink.common import Types
from pyflink.datastream import StreamExecutionEnvironment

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

env.enable_checkpointing(1000).get_checkpoint_config().enable_unaligned_checkpoints()
count_episodes(dicts, rules, cells, "third")
nodes = env._j_stream_execution_environment.getStreamGraph(False).getStreamNodes().toArray()
is_unaligned = {
    node.getTransformationUID(): {edge.supportsUnalignedCheckpoints() for edge in node.getInEdges()}
    for node in nodes
}
assert is_unaligned["third-count"] == is_unaligned["third-incidents"] == {False}
assert is_unaligned["third-count-recovery"] == {True}
