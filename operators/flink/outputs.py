"""What the operators emit. An element of text is one or more lines of JSON."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pyflink.common import Row, Types
from pyflink.datastream import OutputTag

from oncewatch.operators.batches.envelopes import Envelope
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.records import Rejects, to_json
from oncewatch.operators.stages.causes import Pages
from oncewatch.operators.stages.incidents import Incidents

BYTES = Types.PICKLED_BYTE_ARRAY()

KEYED = Types.ROW([Types.STRING(), BYTES])
"""What an operator emits for a keyed one: a key, and the value that the next receives."""

FREQUENCIES = OutputTag("frequencies", Types.STRING())
INCIDENTS = OutputTag("incidents", Types.STRING())
PAGES = OutputTag("pages", Types.STRING())
STOPS = OutputTag("stops", Types.STRING())
REJECTS = OutputTag("rejects", Types.STRING())
ALERTS = OutputTag("alerts", KEYED)
STATUS = OutputTag("status", KEYED)

UNKNOWN_NODES = "unknown nodes"
"""The accumulator of the nodes of a replay's incidents that its topology lacks."""

_LINES_PER_ELEMENT = 2000


class StatusUpdate(NamedTuple):
    """What an operator of a live job reports for its status: a call of a `Board` method."""

    method: str
    fields: tuple[Any, ...]


def status_update(method: str, *fields: object) -> tuple[OutputTag, Row]:
    return STATUS, Row("", StatusUpdate(method, fields))


def pending_name(rule: str) -> str:
    """Name the accumulator of a rule's deadlines that a replay did not reach."""
    return f"pending {json.dumps(rule)}"


def elements_of(result: object, groups: KeyGroups) -> Iterator[Any]:
    """Return what to emit for a stage's result. The next stage has these key `groups`."""
    match result:
        case Envelope():
            yield from addressed(result, groups)
        case FrequencyUpdates():
            yield from ((FREQUENCIES, block) for block in result.blocks)
        case Stops():
            yield from ((STOPS, block) for block in result.blocks)
        case Incidents():
            yield INCIDENTS, "\n".join(map(to_json, result))
        case Pages():
            yield PAGES, "\n".join(map(to_json, result))
        case Rejects():
            yield from in_blocks(REJECTS, [reject.line() for reject in result])


def addressed(envelope: Envelope, groups: KeyGroups) -> Iterator[Row]:
    """Return an envelope as elements of `KEYED`. One without a value is for Watermarks.java."""
    for subtask, share in envelope.shares(groups):
        yield Row(groups.routing_key_of(subtask), share)
    if envelope.watermark is not None:
        yield Row(str(envelope.watermark), None)


def in_blocks(tag: OutputTag, lines: Sequence[str]) -> Iterator[tuple[OutputTag, str]]:
    for start in range(0, len(lines), _LINES_PER_ELEMENT):
        yield tag, "\n".join(lines[start : start + _LINES_PER_ELEMENT])


class Beat(NamedTuple):
    """Word that subtask `number` out of `peers` has judged all that had arrived by a wall time."""

    number: int
    peers: int
    judged_to: int
    fault: str = ""
    """Why the input gives no alarms, if that is so."""
