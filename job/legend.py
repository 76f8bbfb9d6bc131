"""legend.json: what a results folder's records leave unsaid about its rulebook."""

import json
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.results import LEGEND, write_bytes
from oncewatch.rules.causes import on_topology
from oncewatch.rules.durations import parse_duration
from oncewatch.rules.model import Threshold, columns_of
from oncewatch.rules.network.inventory import Inventory, Lines
from oncewatch.rules.network.keys import buffers, escaped
from oncewatch.rules.network.maintenance import Maintenance, Work
from oncewatch.rules.network.recurrence import Repeat
from oncewatch.rules.network.topology import Topology
from oncewatch.rules.network.values import GroupValues
from oncewatch.rules.rulebook import Rulebook
from oncewatch.rules.selectors import conditions_text

Place = tuple[tuple[str, str], ...]
"""A location or a group: each column as its rule spells it, with the value."""

_CONDITION = re.compile(
    r"(more than|at least) ([0-9.]+)(%| locations)?(?: over (\w+))?(?:, for (\w+))?"
    r"(?:, kept for (\w+))?(?:, of those where .+?)?(?:, until (.+))?",
    re.DOTALL,
)


def write_legend(out: Path, book: Rulebook) -> None:
    write_bytes(out / LEGEND, legend_of(book))


def legend_of(book: Rulebook) -> bytes:
    """Return it in ASCII."""
    described: dict[str, dict[str, Any]] = {}
    tables: dict[tuple[object, ...], Sequence[pa.Array]] = {}
    for rule in book.rules:
        own = rule.incident
        per, of = (own.per, conditions_text(own.of)) if own else (None, "")
        sequence = [str(alarm) for alarm in rule.episode.sequence]
        described[rule.name] = {"sequence": sequence, "by": rule.by, "per": per}
        described[rule.name] |= {"share": bool(own and own.share), "of": of}
        is_wider = own and (own.share or not set(own.key_columns) <= set(rule.key_columns))
        if book.inventory and own and is_wider and not tables.get((rule.by, per, of)):
            tables[rule.by, per, of] = book.inventory.sole_parents(rule.by, own.per, own.of)
    groups = [
        b'{"by": %s, "per": %s, "of": %s, "rows": [%s]}' % (*map(_json, names), _rows(columns))
        for names, columns in tables.items()
        if columns
    ]
    fields = b'"rules": %s, "groups": [%s]' % (_json(described), b", ".join(groups))
    if book.inventory:
        planned = book.maintenance.rows if book.maintenance else ()
        levels = book.inventory.levels(columns_of(book.rules).union(*(r.place for r in planned)))
        lists = (b"%s: [%s]" % (_json(name), _cells(own)) for name, own in levels.items())
        fields += b', "inventory": {%s}' % b", ".join(lists)
    thresholds = {r.incident.condition: _fields_of(r.incident) for r in book.rules if r.incident}
    fields += b', "thresholds": %s' % _json(thresholds)
    if book.maintenance and (rows := book.maintenance.rows):
        fields += b', "maintenance": %s' % _json({"rows": rows})
    if (links := book.topology) and on_topology(book.rules):
        graph = [links.names, links.links.ravel().tolist(), links.is_two_way, links.cores]
        fields += b', "topology": %s' % _json(graph)
    return b'{"version": 1, %s}\n' % fields


def _fields_of(threshold: Threshold) -> dict[str, Any]:
    plain = "comparison", "share", "over_ms", "count_locations", "for_ms", "keep_for_ms"
    texts = {"amount": f"{threshold.amount:f}", "until": list(map(str, threshold.until))}
    return {name: getattr(threshold, name) for name in plain} | texts


def _fields_in(condition: str) -> dict[str, Any]:
    """Read a threshold from its words, for a folder whose legend does not have it."""
    if not (match := _CONDITION.fullmatch(condition)):
        raise ValueError(f"{condition!r} is not a condition")
    comparison, amount, unit, over, pending, kept, until = match.groups()
    return {
        "comparison": comparison.replace(" ", "_"),
        "amount": amount,
        "share": unit == "%",
        "over_ms": over and parse_duration(over),
        "count_locations": unit == " locations",
        "for_ms": parse_duration(pending or "0s"),
        "keep_for_ms": parse_duration(kept or "0s"),
        "until": [until] if until else [],
    }


def _json(value: object) -> bytes:
    return json.dumps(value).encode()


def _rows(columns: Sequence[pa.Array]) -> memoryview:
    """An inventory may have millions of rows, so Arrow writes them."""
    cells = pc.binary_join_element_wise(*map(escaped, columns), '", "')
    return buffers(pc.binary_join_element_wise('["', cells, '"], ', ""))[1][:-2].data


def _cells(column: pa.Array) -> memoryview:
    return buffers(pc.binary_join_element_wise('"', escaped(column), '", ', ""))[1][:-2].data


class Legend:
    """A folder without the file, such as topics saved to disk, has an empty legend."""

    def __init__(self, content: bytes | None) -> None:
        self._stored = stored = json.loads(content) if content else {"rules": {}, "groups": []}
        self.rules: dict[str, dict[str, Any]] = stored["rules"]
        self._thresholds: dict[str, dict[str, Any]] = stored.get("thresholds", {})
        rows = stored.get("maintenance", {}).get("rows", ())
        self.maintenance = [Work(*row[:6], *(r and Repeat(*r) for r in row[6:])) for row in rows]

    @classmethod
    def of(cls, out: Path) -> "Legend":
        return cls((out / LEGEND).read_bytes() if (out / LEGEND).exists() else None)

    @cached_property
    def topology(self) -> Topology | None:
        if "topology" not in self._stored:
            return None
        nodes, links, is_two_way, cores = self._stored["topology"]
        return Topology(nodes, np.array(links).reshape(-1, 2), is_two_way, cores)

    @cached_property
    def listed(self) -> dict[str, list[str]]:
        """The inventory's levels. An earlier release wrote them only beside maintenance."""
        earlier = self._stored.get("maintenance", {}).get("inventory", {})
        return dict(self._stored.get("inventory", earlier))

    @cached_property
    def book(self) -> Rulebook:
        """Without rules: only the maintenance, and the inventory's levels."""
        lines = Lines("", range(max(map(len, self.listed.values()), default=0)))
        inventory = (
            Inventory([*self.listed], [*self.listed.values()], lines) if self.listed else None
        )
        return Rulebook((), inventory, Maintenance(self.maintenance) if self.maintenance else None)

    def wider_names(self, place: Mapping[str, str]) -> list[str]:
        """Return the values that the inventory gives a place in its other columns."""
        return [own for column in self.listed if (own := self._values.of(place, column))]

    def threshold(self, condition: str) -> Threshold:
        """Return what an incident was held against, though its rule may have changed since."""
        fields = dict(self._thresholds.get(condition) or _fields_in(condition))
        amount, until = Decimal(fields.pop("amount")), tuple(fields.pop("until"))
        return Threshold((), amount=amount, until=until, **fields)

    def group_of(self, rule: str, location: Place) -> Place | None:
        """Return None if the location is in no group of a share, or if that is not known."""
        own, values = self.rules.get(rule, {}), dict(location)
        if (per := own.get("per")) is None:
            return None
        if not own.get("share") and all(column in values for column in per):
            return tuple((column, values[column]) for column in per)
        return self.groups(rule).get(location)

    def groups(self, rule: str) -> dict[Place, Place]:
        """Return the group that the inventory gives each of a rule's locations."""
        own = self.rules.get(rule, {})
        return self._groups.get(repr([own.get("by"), own.get("per"), own.get("of", "")]), {})

    @cached_property
    def _values(self) -> GroupValues:
        return GroupValues(self.book.inventory)

    @cached_property
    def _groups(self) -> dict[str, dict[Place, Place]]:
        found = {}
        for table in self._stored["groups"]:
            by, per = table["by"], table["per"]
            found[repr([by, per, table.get("of", "")])] = {
                tuple(zip(by, row, strict=False)): tuple(zip(per, row[len(by) :], strict=True))
                for row in table["rows"]
            }
        return found
