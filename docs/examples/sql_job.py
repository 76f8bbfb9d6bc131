"""A PyFlink job whose source and sink are Flink SQL connectors."""

import sys
from pathlib import Path

from pyflink.common import Configuration
from pyflink.datastream import StreamExecutionEnvironment
from pyflink.table import StreamTableEnvironment

from oncewatch.operators.flink import count_episodes
from oncewatch.rules import load_rules

HERE = Path(__file__).resolve().parent
OUT = Path(sys.argv[1]).resolve()

configuration = Configuration().set_string("jobmanager.bind-host", "localhost")
env = StreamExecutionEnvironment.get_execution_environment(configuration)
t_env = StreamTableEnvironment.create(env)

t_env.execute_sql(f"""
    CREATE TABLE alarms (
        raised_at TIMESTAMP_LTZ(3), alarm STRING, cell STRING,
        WATERMARK FOR raised_at AS raised_at - INTERVAL '30' SECOND
    ) WITH (
        'connector' = 'filesystem', 'path' = '{HERE / "alarms.jsonl"}',
        'format' = 'json', 'json.timestamp-format.standard' = 'ISO-8601'
    )""")
t_env.execute_sql(f"""
    CREATE TABLE outages (district STRING, opened TIMESTAMP_LTZ(3), cells BIGINT)
    WITH ('connector' = 'filesystem', 'path' = '{OUT}', 'format' = 'csv')""")

rules = load_rules(HERE / "rules.yaml")
results = count_episodes(t_env.from_path("alarms"), rules, inventory=HERE / "cells.csv")
t_env.create_temporary_view("incidents", results.to_table("incidents", t_env))

t_env.execute_sql("""
    INSERT INTO outages
    SELECT `group`['district'], `time`, `value` FROM incidents WHERE status = 'opened'""").wait()
