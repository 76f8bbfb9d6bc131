"""Incidents on their way to the cause stage, as rows of `INCIDENT`."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
import pyarrow as pa

from oncewatch.operators.batches.rows import INCIDENT, Rows
from oncewatch.operators.causes.pages import IncidentChange
from oncewatch.operators.records import IncidentRecord, IncidentView, milliseconds
from oncewatch.rules.network.keys import strings
from oncewatch.rules.rulebook import Rulebook


def rows_of_changes(changes: Sequence[IncidentChange]) -> Rows:
    data, size = np.zeros(len(changes), INCIDENT), len(changes)
    data["time"] = [change.time for change in changes]
    data["key"], data["context"], data["name"] = np.arange(3 * size).reshape(3, size)
    texts = [change.record["id"] for change in changes]
    texts += [json.dumps(change.record) for change in changes]
    return Rows(data, pa.array(texts + [change.status for change in changes], pa.string()))


def changes_in(rows: Rows) -> Iterator[IncidentChange]:
    """Yield the changes in the order of their times."""
    data = rows.data.take(rows.data["time"].argsort(kind="stable"))
    statuses, records = (strings(rows.texts.take(data[name])) for name in ("name", "context"))
    return map(IncidentChange, data["time"].tolist(), statuses, map(json.loads, records))


def changes_of(records: Iterable[IncidentRecord], book: Rulebook) -> Iterator[IncidentChange]:
    """Yield the change for each record of a replay's incidents."""
    waiting = {rule.name for rule in book.rules if rule.waits}
    for record in records:
        is_held = record["status"] == "opened" and record["rule"] in waiting
        time, view = milliseconds(record["time"]), cast(IncidentView, record)
        yield IncidentChange(time, "held" if is_held else record["status"], view)
