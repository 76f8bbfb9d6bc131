"""The file format of rule tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import pyarrow as pa
from yaml import Node, ScalarNode, SequenceNode

from oncewatch.job.reading.flags import READING_FLAGS
from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.reading.maintenance import load_maintenance
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.sidetable import SideTable
from oncewatch.job.reading.topology import load_topology, topology_of
from oncewatch.rules.durations import parse_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule, location_columns
from oncewatch.rules.names import did_you_mean, fold, near_spellings, quoted
from oncewatch.rules.network.inventory import Inventory, Lines
from oncewatch.rules.network.maintenance import Maintenance, Work
from oncewatch.rules.network.recurrence import Repeat
from oncewatch.rules.network.topology import Topology
from oncewatch.rules.parsing.document import Document, one_of
from oncewatch.rules.parsing.files import locate
from oncewatch.rules.parsing.loader import load_rules
from oncewatch.rules.parsing.steps import read_alarm
from oncewatch.rules.selectors import Alarm

MAX_EVENTS = 1_000_000

_TABLE_KEYS = ("inventory", "maintenance", "topology", "core")
_EXPECTING_KEYS = ("counts", "incidents", "pages")
_FILE_KEYS = ("version", "rules", "cases", *_TABLE_KEYS)
_CASE_KEYS = ("name", "events", "until", *_TABLE_KEYS, *_EXPECTING_KEYS)
_PAGE_KEYS = ("rule", "group", "time")
_EVENT_KEYS = ("time", "alarm", "location", "fields", "repeat", "every")
_WINDOW_KEYS = ("start", "end", "rule", "repeat", "timezone")
_COUNT_KEYS = ("rule", "count", "location")
_INCIDENT_KEYS = ("rule", "group", "status", "time", "value", "total")

Expected = dict[str, Any]
"""The fields that a case gives for one count, incident record or page. Columns are folded."""


class Event(NamedTuple):
    """An alarm in a test case's timeline."""

    time: int
    alarm: Alarm
    location: dict[str, str]
    """With its other fields."""
    line: int


@dataclass(frozen=True)
class Case:
    """One test case. `counts`, `incidents` and `pages` are None where it does not check them."""

    name: str
    line: int
    events: list[Event]
    inventory: Inventory | None
    maintenance: Maintenance | None
    topology: Topology | None
    until: int
    counts: list[Expected] | None
    incidents: list[Expected] | None
    pages: list[Expected] | None


@dataclass(frozen=True)
class Suite:
    """A file of test cases, with its rules."""

    path: Path
    rules: list[Rule]
    cases: list[Case]


def load_suite(source: str) -> Suite:
    """Load a file of cases, or a shipped pack's. A UsageError lists every mistake."""
    document = Document(locate(source, ".cases.yaml"))
    top = document.mapping(document.root, "the file", _FILE_KEYS, required=_FILE_KEYS[:3])
    document.parsed(top.get("version"), "'version'", one_of(1))
    if isinstance(top.get("rules"), SequenceNode):
        raise UsageError(f"{source} holds rules, not cases; a file of cases names it under 'rules'")
    named = document.text(top.get("rules"), "'rules'") or ""
    document.raise_problems()

    beside = document.path.parent / named
    rules = load_rules(
        named if named.replace("-", "_").isidentifier() and not beside.exists() else beside
    )
    reader = _CaseReader(document, rules)
    inventory = reader.inventory(top.get("inventory"))
    nodes = document.items(top["cases"], "'cases'")
    cases = [reader.case(node, inventory, top) for node in nodes]
    if not cases:
        document.complain(top["cases"], "'cases' is empty")
    document.raise_problems()
    return Suite(document.path, rules, cases)


def _parse_time(text: str, zone: str = "UTC") -> int:
    try:
        return parse_duration(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
        except ValueError:
            raise ValueError(f"{text!r} is neither a duration (90s) nor an ISO time") from None
    return round(moment.replace(tzinfo=moment.tzinfo or ZoneInfo(zone)).timestamp() * 1000)


def _parse_number(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ValueError(f"{text!r} is not a whole number")
    return int(text)


class _CaseReader:
    def __init__(self, document: Document, rules: Sequence[Rule]) -> None:
        self._document = document
        self._rules = {fold(rule.name): rule for rule in rules}
        self._levels = location_columns(rules)

    def case(self, node: Node, inventory: Inventory | None, top: Mapping[str, Node]) -> Case:
        document = self._document
        fields = document.mapping(node, "a case", _CASE_KEYS, required=_CASE_KEYS[:2])
        if fields and fields.keys().isdisjoint(_EXPECTING_KEYS):
            document.complain(node, "a case must expect 'counts', 'incidents' or 'pages'")
        tables = {**top, **fields}
        inventory = self.inventory(fields.get("inventory")) or inventory
        known = self._levels.union(inventory.columns if inventory else ())
        events: list[Event] = []
        for item in document.items(fields.get("events"), "'events'"):
            events += self._events(item, known, MAX_EVENTS - len(events))
        if isinstance(fields.get("events"), SequenceNode) and not fields["events"].value:
            document.complain(fields["events"], "'events' is empty")
        last = max((event.time for event in events), default=0)
        until = document.parsed(fields.get("until"), "'until'", _parse_time)
        if until is not None and until < last:
            document.complain(fields["until"], "'until' is before the last event")
        return Case(
            document.text(fields.get("name"), "'name'") or "",
            node.start_mark.line + 1,
            events,
            inventory,
            self._maintenance(tables.get("maintenance"), inventory),
            self._topology(tables.get("topology"), tables.get("core")),
            last if until is None else until,
            self._expected(fields.get("counts"), "a count", _COUNT_KEYS, _COUNT_KEYS[:2]),
            self._expected(fields.get("incidents"), "an incident", _INCIDENT_KEYS, ["rule"]),
            self._expected(fields.get("pages"), "a page", _PAGE_KEYS, ["rule"]),
        )

    def inventory(self, node: Node | None) -> Inventory | None:
        document = self._document
        if node is None:
            return None
        if isinstance(node, ScalarNode):
            path = document.path.parent / node.value
            return load_inventory(path, list(self._rules.values()), ReadOptions(), check=False)
        return Inventory(*self._table(node, "'inventory'"))

    def _topology(self, node: Node | None, core: Node | None) -> Topology | None:
        document, cores = self._document, self._document.texts(core, "'core'")
        try:
            if isinstance(node, ScalarNode):
                return load_topology(document.path.parent / node.value, cores, ReadOptions())
            if node is not None:
                columns, values, lines = self._table(node, "'topology'")
                texts = [pa.array(own, pa.string()) for own in values]
                return topology_of(SideTable(columns, columns, texts, lines, []), cores, "it")
        except UsageError as error:
            assert node is not None
            document.complain(node, f"'topology': {str(error).replace('--core', repr('core'))}")
        return None

    def _table(self, node: Node, what: str) -> tuple[list[str], list[list[str]], Lines]:
        """Return the columns, their values and the lines of a table that is given as rows."""
        rows = [
            (item.start_mark.line + 1, location)
            for item in self._document.items(node, what)
            for location in self._locations(item, item, MAX_EVENTS)
        ]
        columns = list(dict.fromkeys(column for _, location in rows for column in location))
        values = [[location.get(column, "") for _, location in rows] for column in columns]
        return columns, values, Lines("line ", [line for line, _ in rows])

    def _maintenance(self, node: Node | None, inventory: Inventory | None) -> Maintenance | None:
        document, rules = self._document, list(self._rules.values())
        if node is None:
            return None
        if isinstance(node, ScalarNode):
            path = document.path.parent / node.value
            return load_maintenance(path, rules, inventory, ReadOptions())
        columns = location_columns(rules).union(inventory.columns if inventory else ())
        items = document.items(node, "'maintenance'")
        return Maintenance([row for item in items for row in self._windows(item, columns)])

    def _windows(self, node: Node, columns: set[str]) -> list[Work]:
        """A row as in the table. A list of values stands for one row with each."""
        document = self._document
        fields = document.mapping(node, "a window", required=("start", "end"))
        zone = document.parsed(fields.get("timezone"), "'timezone'", READING_FLAGS["timezone"])
        in_zone = partial(_parse_time, zone=zone or "UTC")
        start, end = (document.parsed(fields.get(k), repr(k), in_zone) for k in _WINDOW_KEYS[:2])
        rule = document.parsed(fields.get("rule"), "'rule'", self._rule)
        given = {fold(key): value for key, value in fields.items() if key not in _WINDOW_KEYS}
        for column in sorted(given.keys() - columns):
            document.complain(node, f"no rule uses {column!r}{did_you_mean(column, columns)}")
        if start is None or end is None:
            return []
        if end < start:
            document.complain(node, "the end is before the start")
        name, source = fold(rule.name) if rule else "", f"line {node.start_mark.line + 1}"
        parse = partial(Repeat.parse, zone=zone or "UTC", start=start, end=end, year=0)
        repeat = document.parsed(fields.get("repeat"), "'repeat'", parse)
        places = self._expanded(node, given, MAX_EVENTS)
        return [Work(start, end, name, at, source, repeat=repeat) for at in places]

    def _events(self, node: Node, known: set[str], room: int) -> list[Event]:
        document = self._document
        fields = document.mapping(node, "an event", _EVENT_KEYS, required=_EVENT_KEYS[:2])
        time = document.parsed(fields.get("time"), "'time'", _parse_time)
        alarm = read_alarm(document, fields["alarm"], "an event") if "alarm" in fields else None
        repeat = document.parsed(fields.get("repeat"), "'repeat'", _parse_number)
        every = document.parsed(fields.get("every"), "'every'", parse_duration) or 0
        if ("repeat" in fields) != ("every" in fields) or repeat == 0:
            document.complain(node, "give 'repeat', of 1 or more, and 'every' together")
        repeat = repeat or 1
        locations = self._locations(node, fields.get("location"), room // repeat)
        for column in sorted(locations[0].keys() - known) if locations else ():
            if near := near_spellings(column, self._levels - locations[0].keys(), 1, 0.8):
                document.complain(node, f"no rule uses {column!r}; did you mean {near[0]!r}?")
        given = document.mapping(fields.get("fields"), "'fields'").items()
        others = {fold(column): self._value(value, repr(column)) for column, value in given}
        locations = [location | others for location in locations]
        if time is None or alarm is None:
            return []
        line = node.start_mark.line + 1
        return [Event(time + n * every, alarm, at, line) for at in locations for n in range(repeat)]

    def _value(self, node: Node, what: str) -> str:
        is_empty = isinstance(node, ScalarNode) and not node.value.strip()
        return "" if is_empty else self._document.text(node, what) or ""

    def _locations(self, row: Node, node: Node | None, room: int) -> list[dict[str, str]]:
        """A list of values stands for one location with each."""
        return self._expanded(row, self._document.mapping(node, "a location"), room)

    def _expanded(self, row: Node, given: dict[str, Node], room: int) -> list[dict[str, str]]:
        values = {fold(c): self._document.texts(value, repr(c)) for c, value in given.items()}
        if prod(map(len, values.values())) > room:
            self._document.complain(row, f"expands past the limit of {MAX_EVENTS:,} rows")
            return []
        return [dict(zip(values, each, strict=True)) for each in product(*values.values())]

    def _expected(
        self, node: Node | None, what: str, keys: Sequence[str], required: Sequence[str]
    ) -> list[Expected] | None:
        if node is None:
            return None
        if isinstance(node, ScalarNode) and node.value == "none":
            return []
        items = self._document.items(node, "what is expected, unless it is 'none',")
        return [self._fields(self._document.mapping(n, what, keys, required), what) for n in items]

    def _fields(self, fields: dict[str, Node], what: str) -> Expected:
        document = self._document
        rule = document.parsed(fields.get("rule"), "'rule'", self._rule)
        expected: Expected = {"rule": rule and rule.name}
        if what == "an incident":
            status = document.parsed(fields.get("status"), "'status'", one_of("opened", "resolved"))
            expected["status"] = status or "opened"
        for key in ("location", "group"):
            if key in fields and rule:
                given = document.mapping(fields[key], repr(key)).items()
                expected[key] = {fold(c): document.text(value, repr(c)) for c, value in given}
                level = (
                    rule.incident.key_columns
                    if key == "group" and rule.incident
                    else rule.key_columns
                )
                if set(expected[key]) != set(level):
                    document.complain(
                        fields[key], f"{key!r} must give {quoted(level) or 'nothing'}"
                    )
        for key, parse in (
            ("count", _parse_number),
            ("time", _parse_time),
            ("value", _parse_number),
            ("total", _parse_number),
        ):
            if key in fields:
                expected[key] = document.parsed(fields[key], repr(key), parse)
        return expected

    def _rule(self, name: str) -> Rule:
        if fold(name) not in self._rules:
            names = [rule.name for rule in self._rules.values()]
            raise ValueError(f"there is no rule {name!r}{did_you_mean(name, names)}")
        return self._rules[fold(name)]
