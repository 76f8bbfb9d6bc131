"""`count_episodes`, which adds the job's graph to anyone's PyFlink job."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyflink.datastream import DataStream, StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway
from pyflink.table import StreamTableEnvironment, Table
from pyflink.util.java_utils import to_jarray

from oncewatch.job.datastream.decode import DecodeBundles
from oncewatch.job.datastream.environment import environment_of
from oncewatch.job.datastream.fields import Column, columns_for
from oncewatch.job.datastream.tables import TIME_FIELDS, stream_of, table_of
from oncewatch.job.graph import StageFunctions, add_operator, add_stages, named, python_arguments
from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.reading.maintenance import load_maintenance
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.topology import load_topology
from oncewatch.job.runtime.glue import add_glue
from oncewatch.operators.counting.locator import Locator
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.rules.causes import on_topology
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule, refuse_shares
from oncewatch.rules.names import fold, quoted
from oncewatch.rules.rulebook import Rulebook, check_tables

TablePath = str | os.PathLike[str] | None


class EpisodeStreams(NamedTuple):
    """What `count_episodes` gives. All but `late` are streams of dicts, as in docs/output.md."""

    frequencies: DataStream
    incidents: DataStream
    late: DataStream
    """The alarms that were at or behind the watermark, as they came."""
    stops: DataStream
    rejects: DataStream
    pages: DataStream

    def to_table(self, name: str, t_env: StreamTableEnvironment) -> Table:
        """Return the stream of this name as a table with typed columns."""
        if name not in self._fields:
            raise UsageError(f"there is no stream {name!r}; choose from {quoted(self._fields)}")
        if name == "late":
            return t_env.from_data_stream(self.late)
        return table_of(getattr(self, name), name, t_env)


def count_episodes(
    alarms: DataStream | Table,
    rules: Sequence[Rule],
    inventory: TablePath = None,
    uid_prefix: str = "oncewatch",
    *,
    maintenance: TablePath = None,
    topology: TablePath = None,
    core: str | Sequence[str] = (),
) -> EpisodeStreams:
    """Count the episodes of `rules` in some alarms, judge their incidents, and decide which page.

    `alarms` are a stream of dicts or named Rows with timestamps and watermarks, or a table with a
    watermark. `rules` are from `load_rules`. `inventory`, `maintenance` and `topology` are the
    paths of tables, and `core` names the nodes from which the topology is reached. Each call in one
    job needs a `uid_prefix` of its own. It is a UsageError if the rules need what these lack.
    """
    book = _rulebook(rules, inventory, maintenance, topology, core)
    if isinstance(alarms, Table):
        alarms = stream_of(alarms)
    columns = columns_for(alarms._j_data_stream.getType(), Locator(book.rules, book.inventory))
    env, prefix = environment_of(alarms), f"{uid_prefix}-"

    # bundle -> decode -> count -> incidents -> causes -> unbundle
    bundles, late = _bundle(env, alarms, columns, prefix)
    decoded = _decode(env, bundles, DecodeBundles(book, columns), prefix)
    stages = add_stages(env, [decoded], StageFunctions.in_event_time(book, is_replay=False), prefix)
    results = {name: _unbundle(env, lines, name, prefix) for name, lines in stages.outputs.items()}
    return EpisodeStreams(late=late, **results)


def _rulebook(
    rules: Sequence[Rule],
    inventory: TablePath,
    maintenance: TablePath,
    topology: TablePath,
    core: str | Sequence[str],
) -> Rulebook:
    if not (isinstance(rules, list | tuple) and rules and all(isinstance(r, Rule) for r in rules)):
        raise UsageError("give the rules as load_rules() returns them")
    if len({fold(rule.name) for rule in rules}) < len(rules):
        raise UsageError("two of the rules have the same name")
    if inventory is None:
        refuse_shares(rules, "inventory=")
    if topology is None and (core or on_topology(rules)):
        raise UsageError("'via: topology' and core= need a topology; give one with topology=")
    options, cores = ReadOptions(), [core] if isinstance(core, str) else list(core)
    listed = load_inventory(_path(inventory, "inventory"), rules, options)
    planned = load_maintenance(_path(maintenance, "maintenance table"), rules, listed, options)
    links = load_topology(_path(topology, "topology"), cores, options)
    book = Rulebook(list(rules), listed, planned, links)
    check_tables(book)
    return book


def _path(given: TablePath, what: str) -> Path | None:
    if not isinstance(given, str | os.PathLike | None):
        raise UsageError(f"give the {what} as the path of a table, such as a CSV file")
    return None if given is None else Path(given)


def _bundle(
    env: StreamExecutionEnvironment, alarms: DataStream, columns: Sequence[Column], prefix: str
) -> tuple[Any, DataStream]:
    """Return a Java stream of bundles, and the late alarms. This runs in the source's own tasks."""
    glue, jvm, source = add_glue(env, "datastream"), get_gateway().jvm, alarms._j_data_stream
    fields = [glue.FieldColumn(to_jarray(jvm.int, c.path), c.form) for c in columns]
    late = jvm.org.apache.flink.util.OutputTag("late", source.getType())
    bundler = glue.Bundler(to_jarray(glue.FieldColumn, fields), late)
    bundles = source.transform(f"{prefix}bundle", BYTES.get_java_type_info(), bundler)
    bundles.uid(f"{prefix}bundle").setParallelism(source.getParallelism())
    return bundles, DataStream(bundles.getSideOutput(late))


def _decode(
    env: StreamExecutionEnvironment, bundles: Any, function: DecodeBundles, prefix: str
) -> DataStream:
    """Spread the bundles over all subtasks, however few the source has."""
    spread = bundles.rebalance()
    # A bundle is no part of the state format, so none may be in flight in a checkpoint.
    spread.getTransformation().getPartitioner().disableUnalignedCheckpoints()
    arguments = python_arguments(env, function, BYTES.get_java_type_info())
    operator = add_glue(env, "datastream").DecodeOperator(*arguments)
    return add_operator(spread, operator, f"{prefix}decode")


def _unbundle(
    env: StreamExecutionEnvironment, lines: DataStream, name: str, prefix: str
) -> DataStream:
    """It starts a chain, since the user's Python functions must not share one with NumPy."""
    unbundler = add_glue(env, "datastream").Unbundler(TIME_FIELDS.get(name))
    records = lines._j_data_stream.transform(name, BYTES.get_java_type_info(), unbundler)
    return named(DataStream(records.startNewChain()), f"{prefix}{name}-records")
