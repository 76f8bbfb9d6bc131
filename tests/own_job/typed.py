"""One job that counts the same alarms from each kind of typed input: typed.py FOLDER.

Each result is written as JSON from its table, and its timestamps from its stream.
"""

import json
import sys
from pathlib import Path

from pyflink.common import Configuration, Types
from pyflink.datastream import ProcessFunction, StreamExecutionEnvironment
from pyflink.table import StreamTableEnvironment, TableDescriptor

from oncewatch.operators.flink import count_episodes
from oncewatch.rules import load_rules

folder = Path(sys.argv[1])
configuration = Configuration().set_string("jobmanager.bind-host", "localhost")
configuration.set_string("python.execution-mode", "thread")
env = StreamExecutionEnvironment.get_execution_environment(configuration).set_parallelism(2)
t_env = StreamTableEnvironment.create(env)
t_env.execute_sql(f"""
    CREATE TABLE alarms (
        `time` BIGINT, Alarm STRING, severity STRING, cell INT,
        info ROW<`load` DOUBLE, urgent BOOLEAN>, tags MAP<STRING, STRING>,
        raised AS TO_TIMESTAMP_LTZ(`time`, 3), WATERMARK FOR raised AS raised - INTERVAL '1' SECOND
    ) WITH ('connector' = 'filesystem', 'path' = '{folder}/alarms.jsonl', 'format' = 'json')""")


class Timestamps(ProcessFunction):
    def __init__(self, name):
        self._path = folder / f"{name}.timestamps"

    def process_element(self, record, ctx):
        with self._path.open("a") as file:
            file.write(json.dumps([ctx.timestamp(), record.get("end") or record["time"]]) + "\n")
        return []


statements, rules = t_env.create_statement_set(), load_rules(folder / "rules.yaml")
tables = {name: folder / f"{name}.csv" for name in ("maintenance", "topology")}
table = t_env.from_path("alarms")
for form, alarms in (("table", table), ("stream", t_env.to_data_stream(table))):
    results = count_episodes(alarms, rules, folder / "cells.csv", form, core="0", **tables)
    for name in results._fields:
        files = TableDescriptor.for_connector("filesystem").format("json")
        files.option("json.timestamp-format.standard", "ISO-8601")
        files.option("json.encode.ignore-null-fields", "true")
        files.option("path", str(folder / form / name))
        if name != "late" or form == "table":
            statements.add_insert(files.build(), results.to_table(name, t_env))
for name in ("frequencies", "incidents", "stops", "pages"):
    getattr(results, name).process(Timestamps(name), Types.STRING())
statements.attach_as_datastream()
env.execute()
