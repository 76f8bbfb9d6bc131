"""The step before `key_by`: from a user's record to an alarm at each location that it concerns."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyflink.common import Row
from pyflink.datastream import OutputTag, ProcessFunction, RuntimeContext

from oncewatch.operators.batches.events import Origin, digest
from oncewatch.operators.batches.rows import Source
from oncewatch.operators.counting.locator import Locator
from oncewatch.operators.counting.selecting import Selecting
from oncewatch.operators.flink.elements import SideOutputs
from oncewatch.operators.limits import EARLIEST_MS, FOREVER, LATEST_MS
from oncewatch.operators.records import Reject
from oncewatch.rules.names import fold
from oncewatch.rules.rulebook import Rulebook
from oncewatch.rules.selectors import Alarm, Cleared, token

_REMEMBERED = 1 << 16


class _Place(NamedTuple):
    """What one combination of a record's location fields comes to."""

    keys: list[tuple[str | None, str]]
    """For each level, the location's key if there is one, and its context."""
    problems: list[tuple[str, str] | None]
    """For each level, why there is no key, or else that the inventory lacks it."""
    listed: dict[str, str]
    """The inventory's values in the columns that a `where` names."""


class LocateAlarms(ProcessFunction):  # type: ignore[misc]
    """Emits a `KeyedElement` for each level at which some rule asks for the record's alarm.

    It uses the replay's own `Selecting` and `Locator`, and remembers their answers.
    """

    def __init__(self, book: Rulebook, outputs: SideOutputs) -> None:
        self._book, self._outputs = book, outputs

    def open(self, context: RuntimeContext) -> None:
        self._locator = Locator(self._book.rules, self._book.inventory)
        self._selecting = Selecting(self._book.rules)
        self._place = lru_cache(_REMEMBERED)(self._locate)
        self._sources = lru_cache(_REMEMBERED)(self._select)
        self._noticed: set[tuple[str, str]] = set()

    def process_element(self, record: object, ctx: Any) -> Iterator[Any]:
        if (time := ctx.timestamp()) is None or time <= -FOREVER:
            raise ValueError("the alarms have no timestamps; call assign_timestamps_and_watermarks")
        if time <= ctx.timer_service().current_watermark():
            yield self._outputs.late, record
        elif (fields := _fields(record)) is None:
            yield self._reject(("bad-record", "it is neither a dict nor a named Row"), record)
        elif not EARLIEST_MS <= time <= LATEST_MS:
            yield self._reject(("bad-time", "it is not between the years 1 and 9999"), record)
        elif not fold(name := _text(fields, "alarm")):
            yield self._reject(("missing-alarm", "the alarm's name is empty"), record)
        else:
            alarm = Cleared(name) if fold(_text(fields, "severity")) == "cleared" else name
            if self._selecting.by_name([alarm])[0]:
                yield from self._keyed(time, alarm, fields, record)

    def _keyed(
        self, time: int, alarm: Alarm, fields: Mapping[str, object], record: object
    ) -> Iterator[Any]:
        place = self._place(tuple(_text(fields, column) for column in self._locator.columns))
        values = (
            _text(fields, name) or place.listed.get(name, "") for name in self._locator.fields
        )
        number, sources = self._sources(alarm, tuple(values))
        if sources and not any(place.keys[level][0] for level in sources):
            yield self._reject(place.problems[min(sources)], record)
        for level, source in sources.items():
            (key, context), notice = place.keys[level], place.problems[level]
            if key:
                yield key, time, [number, context, source], record
            if key and notice and notice not in self._noticed:
                self._noticed = self._noticed if len(self._noticed) < _REMEMBERED else set()
                self._noticed.add(notice)
                yield self._reject(notice, record)

    def _locate(self, values: tuple[str, ...]) -> _Place:
        locator = self._locator
        known = {c: pa.array([v]) for c, v in zip(locator.columns, values, strict=True) if v}
        found = locator.locate(known, 1)
        texts = [column[0].as_py() for column in found.slots.columns]
        keys = [
            (key, context or "{}") for key, context in zip(texts[::2], texts[1::2], strict=True)
        ]
        problems = [
            found.notice(level, 0) if key else locator.why_not(found, 0, level)
            for level, (key, _) in enumerate(keys)
        ]
        wanted = (
            name for name in locator.fields if name in locator.listed and known.keys() - {name}
        )
        listed = {name: locator.look_up(known, name)[0].as_py() or "" for name in wanted}
        return _Place(keys, problems, listed)

    def _select(self, alarm: Alarm, values: tuple[str, ...]) -> tuple[int, dict[int, str]]:
        """Return the alarm's digest, and its `Source` at each level that asks for it."""
        first = np.zeros(1, np.int32)
        cells = {
            n: (first, pa.array([v])) for n, v in zip(self._locator.fields, values, strict=True)
        }
        _, (fits,) = self._selecting.by_values(first, self._selecting.by_name([alarm]), cells)
        return digest(token(alarm)), {
            level: Source(Origin(), columns, self._selecting.note(fits)).dump()
            for level, (columns, named) in enumerate(self._locator.alarms.items())
            if not named.isdisjoint(fits)
        }

    def _reject(self, problem: tuple[str, str] | None, record: object) -> tuple[OutputTag, Any]:
        assert problem is not None
        return self._outputs.rejects, json.loads(Reject(*problem, "", repr(record)).line())


def _fields(record: object) -> dict[str, object] | None:
    """Return a record's values by their folded names."""
    if isinstance(record, Row):
        with suppress(TypeError):
            record = record.as_dict()
    if not isinstance(record, Mapping):
        return None
    return {_folded(name): value for name, value in record.items()}


@lru_cache(maxsize=1024)
def _folded(name: object) -> str:
    return fold(str(name))


def _text(fields: Mapping[str, object], name: str) -> str:
    """Return a value as a replay reads it from JSON, in which `a.b` is a field inside another."""
    outer, _, inner = name.partition(".")
    if inner and name not in fields:
        return _text(_fields(fields.get(outer)) or {}, inner)
    match value := fields.get(name):
        case None:
            return ""
        case bool():
            return json.dumps(value)
        case float() if math.isnan(value):
            return ""
        case bytes():
            value = value.decode(errors="replace")
    return str(value).encode(errors="replace").decode().rstrip("\0").strip()
