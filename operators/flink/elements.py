"""The elements of `count_episodes`, and their way to and from the counter's and the judge's forms.

They wait in state, and are in unaligned checkpoints too. So they hold no class of this package,
and their fields must not change.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyflink.common import Types
from pyflink.common.typeinfo import TypeInformation
from pyflink.datastream import OutputTag

from oncewatch.operators.batches.rows import ALARM, Clock, Rows
from oncewatch.operators.counting.episode_counter import CountResult
from oncewatch.operators.counting.frequencies import FrequencyUpdates, Stops
from oncewatch.operators.incidents.evidence import GroupEvent
from oncewatch.operators.records import Rejects
from oncewatch.rules.network.keys import strings

KeyedElement = tuple[str, int, list[Any] | None, object]
"""A key, a time, some content, and the user's record if it is an alarm.

An alarm's content is its digest, its `context` and its `Source`. An occurrence's is its rule's
state id, its location's key, and 1 for a stop or else 0. For None see `Recovery`.
"""

Watermarked = tuple[str, int, list[Any] | None, object, int]
"""The same, and the watermark at which it came."""


class SideOutputs:
    """The tags of the side outputs. Late records keep the type that they came with."""

    def __init__(self, alarm_type: TypeInformation) -> None:
        self.late = OutputTag("late", alarm_type)
        self.frequencies, self.stops, self.rejects = (
            OutputTag(name, Types.PICKLED_BYTE_ARRAY())
            for name in ("frequencies", "stops", "rejects")
        )

    def elements(self, results: Iterable[CountResult]) -> Iterator[Any]:
        """Turn a counter's results into side outputs, and a `KeyedElement` for each row."""
        for result in results:
            match result:
                case FrequencyUpdates():
                    yield from ((self.frequencies, json.loads(line)) for line in result.lines)
                case Stops():
                    yield from ((self.stops, json.loads(line)) for line in result.lines)
                case Rejects():
                    yield from ((self.rejects, json.loads(reject.line())) for reject in result)
                case Rows():
                    texts, columns = (
                        strings(result.texts),
                        ["key", "time", "name", "context", "stops"],
                    )
                    for key, time, name, location, stops in result.data[columns].tolist():
                        content = [json.loads(texts[name]), texts[location], stops]
                        yield texts[key], time, content, None


def alarm_rows(key: str, time: int, alarms: Sequence[list[Any]]) -> Rows:
    """Return a location's alarms of one instant as the counter takes them."""
    digests, contexts, sources = zip(*alarms, strict=True)
    data, numbers = np.zeros(len(alarms), ALARM), np.arange(len(alarms)) + 1
    data["time"], data["alarm"] = time, digests
    data["context"], data["name"] = numbers, numbers + len(alarms)
    return Rows(data, pa.array([key, *contexts, *sources], pa.string()))


def group_events(time: int, occurrences: Sequence[list[Any]]) -> dict[str, list[GroupEvent]]:
    """Return a group's occurrences of one instant as the judge takes them: by rule."""
    events: dict[str, list[GroupEvent]] = {}
    for state_id, location, stops in occurrences:
        events.setdefault(state_id, []).append((location, time, time, Clock.HISTORY, stops, ""))
    return events
