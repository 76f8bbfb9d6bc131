"""`count_episodes`, which adds the operator to anyone's job."""

import os
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from pyflink.common import Types
from pyflink.common.typeinfo import MapTypeInfo, PickledBytesTypeInfo, RowTypeInfo, TypeInformation
from pyflink.datastream import DataStream, KeyedProcessFunction

from oncewatch.operators.counting.locator import Locator
from oncewatch.operators.flink.alignment import ToSideOutputs, WithBroadcastInput, empty_broadcast
from oncewatch.operators.flink.elements import SideOutputs
from oncewatch.operators.flink.locate import LocateAlarms
from oncewatch.operators.flink.operator import CountEpisodes, JudgeIncidents
from oncewatch.operators.flink.outputs import BYTES
from oncewatch.operators.flink.recovery import Recovery
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule, refuse_shares
from oncewatch.rules.names import fold, quoted
from oncewatch.rules.rulebook import Rulebook


class EpisodeStreams(NamedTuple):
    """What `count_episodes` gives. All but `late` are streams of dicts, as in docs/output.md."""

    frequencies: DataStream
    incidents: DataStream
    late: DataStream
    """The alarms that were at or behind the watermark, as they came."""
    stops: DataStream
    rejects: DataStream


def count_episodes(
    alarms: DataStream,
    rules: Sequence[Rule],
    inventory: str | os.PathLike[str] | None = None,
    uid_prefix: str = "oncewatch",
) -> EpisodeStreams:
    """Count the episodes of `rules` in a stream of alarms, and judge their incidents.

    `alarms` are dicts or named Rows, with timestamps and watermarks. `rules` are from `load_rules`,
    and `inventory` is the path of a table. Each call in one job needs a `uid_prefix` of its own.
    It is a UsageError if the rules need something that these cannot give.
    """
    book = _rulebook(rules, inventory)
    _check_fields(alarms.get_type(), Locator(book.rules, book.inventory))
    outputs = SideOutputs(alarms.get_type())
    checkpoints = alarms.get_execution_environment().get_checkpoint_config()

    def named(stream: DataStream, name: str) -> DataStream:
        # In thread mode before Python 3.12, NumPy deadlocks in a chain of several Python operators.
        return stream.name(f"{uid_prefix}-{name}").uid(f"{uid_prefix}-{name}").disable_chaining()

    def keyed(stream: DataStream, function: KeyedProcessFunction, name: str) -> DataStream:
        """Key the elements by their first field, which is a location or a group."""
        passing = stream.key_by(lambda _: "", Types.STRING()).process(Recovery(), BYTES)
        recovered = named(passing.set_parallelism(1), f"{name}-recovery")
        by_key = recovered.key_by(itemgetter(0), Types.STRING())
        if not checkpoints.is_unaligned_checkpoints_enabled():
            return named(by_key.process(function, BYTES), name)
        aligned = by_key.connect(empty_broadcast(recovered))
        tagged = named(aligned.process(WithBroadcastInput(function), BYTES), name)
        return named(tagged.process(ToSideOutputs(), BYTES), f"{name}-outputs")

    located = named(alarms.process(LocateAlarms(book, outputs), BYTES), "locate")
    counted = keyed(located, CountEpisodes(book, outputs), "count")
    incidents = keyed(counted, JudgeIncidents(book), "incidents")

    frequencies, stops = map(counted.get_side_output, (outputs.frequencies, outputs.stops))
    late, rejects = (
        located.get_side_output(tag).union(counted.get_side_output(tag))
        for tag in (outputs.late, outputs.rejects)
    )
    return EpisodeStreams(frequencies, incidents, late, stops, rejects)


def _rulebook(rules: Sequence[Rule], inventory: str | os.PathLike[str] | None) -> Rulebook:
    # Reading tables is the command's work. This is the only import from there, and no task runs it.
    from oncewatch.job.reading.inventory import load_inventory
    from oncewatch.job.reading.options import ReadOptions

    if not (isinstance(rules, list | tuple) and rules and all(isinstance(r, Rule) for r in rules)):
        raise UsageError("give the rules as load_rules() returns them")
    if len({fold(rule.name) for rule in rules}) < len(rules):
        raise UsageError("two of the rules have the same name")
    if waiting := quoted(rule.name for rule in rules if rule.waits):
        raise UsageError(f"'caused_by' and 'wait' need the command; leave them out of {waiting}")
    if inventory is None:
        refuse_shares(rules, "inventory=")
    elif not isinstance(inventory, str | os.PathLike):
        raise UsageError("give the inventory as the path of a table, such as a CSV file")
    path = None if inventory is None else Path(inventory)
    return Rulebook(list(rules), load_inventory(path, rules, ReadOptions()))


def _check_fields(alarm_type: TypeInformation, locator: Locator) -> None:
    """Only the type of a Row says which fields there are."""
    if isinstance(alarm_type, PickledBytesTypeInfo | MapTypeInfo):
        return
    if not isinstance(alarm_type, RowTypeInfo):
        raise UsageError(f"alarms must be dicts or named Rows, and not {alarm_type}")
    fields = alarm_type.get_field_names()
    present, found = set(map(fold, fields)), f"The alarms have the fields {quoted(fields)}."
    if "alarm" not in present:
        raise UsageError(f"there is no field 'alarm'; name them with Types.ROW_NAMED. {found}")
    for column in (*locator.missing(present), *locator.fields):
        is_listed = column in locator.fields and column in locator.listed
        if present.isdisjoint([column, column.partition(".")[0]]) and not is_listed:
            users = quoted(locator.needing(column)[:5])
            raise UsageError(
                f"{users} needs the field {column!r}, or an inventory with it. {found}"
            )
