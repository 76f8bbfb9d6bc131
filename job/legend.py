"""legend.json: what a results folder's records leave unsaid about its rulebook."""

import json
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.results import LEGEND, write_bytes
from oncewatch.rules.causes import on_topology
from oncewatch.rules.durations import parse_duration
from oncewatch.rules.model import Threshold, location_columns
from oncewatch.rules.network.inventory import Inventory, Lines
from oncewatch.rules.network.keys import buffers, escaped
from oncewatch.rules.network.maintenance import Maintenance, Work
from oncewatch.rules.network.topology import Topology
from oncewatch.rules.rulebook import Rulebook

Place = tuple[tuple[str, str], ...]
"""A location or a group: each column as its rule spells it, with the value."""

_CONDITION = re.compile(
    r"(more than|at least) ([0-9.]+)(%| locations)?(?: over (\w+))?(?:, for (\w+))?"
    r"(?:, kept for \w+)?(?:, until (.+))?",
    re.DOTALL,
)


def write_legend(out: Path, book: Rulebook) -> None:
    write_bytes(out / LEGEND, legend_of(book))


def legend_of(book: Rulebook) -> bytes:
    """Return it in ASCII."""
    described, tables = {}, {}
    for rule in book.rules:
        per = rule.incident.per if rule.incident else None
        sequence = [str(alarm) for alarm in rule.episode.sequence]
        described[rule.name] = {"sequence": sequence, "by": rule.by, "per": per}
        if book.inventory and per is not None and (rule.by, per) not in tables:
            tables[rule.by, per] = book.inventory.sole_parents(rule.by, per)
    groups = [
        b'{"by": %s, "per": %s, "rows": [%s]}' % (_json(by), _json(per), _rows(columns))
        for (by, per), columns in tables.items()
        if columns
    ]
    fields = b'"rules": %s, "groups": [%s]' % (_json(described), b", ".join(groups))
    thresholds = {r.incident.condition: _fields_of(r.incident) for r in book.rules if r.incident}
    fields += b', "thresholds": %s' % _json(thresholds)
    if book.maintenance and (rows := book.maintenance.rows):
        wanted = location_columns(book.rules).union(*(row.place for row in rows))
        listed = book.inventory.table(sorted(wanted)) if book.inventory else {}
        fields += b', "maintenance": %s' % _json({"rows": rows, "inventory": listed})
    if (own := book.topology) and on_topology(book.rules):
        graph = [own.names, own.links.ravel().tolist(), own.is_two_way, own.cores]
        fields += b', "topology": %s' % _json(graph)
    return b'{"version": 1, %s}\n' % fields


def _fields_of(threshold: Threshold) -> dict[str, Any]:
    plain = "comparison", "share", "over_ms", "count_locations", "for_ms"
    texts = {"amount": f"{threshold.amount:f}", "until": list(map(str, threshold.until))}
    return {name: getattr(threshold, name) for name in plain} | texts


def _fields_in(condition: str) -> dict[str, Any]:
    """Read a threshold from its words, for a folder whose legend does not have it."""
    if not (match := _CONDITION.fullmatch(condition)):
        raise ValueError(f"{condition!r} is not a condition")
    comparison, amount, unit, over, pending, until = match.groups()
    return {
        "comparison": comparison.replace(" ", "_"),
        "amount": amount,
        "share": unit == "%",
        "over_ms": over and parse_duration(over),
        "count_locations": unit == " locations",
        "for_ms": parse_duration(pending or "0s"),
        "until": [until] if until else [],
    }


def _json(value: object) -> bytes:
    return json.dumps(value).encode()


def _rows(columns: Sequence[pa.Array]) -> memoryview:
    """An inventory may have millions of rows, so Arrow writes them."""
    cells = pc.binary_join_element_wise(*map(escaped, columns), '", "')
    return buffers(pc.binary_join_element_wise('["', cells, '"], ', ""))[1][:-2].data


class Legend:
    """A folder without the file, such as topics saved to disk, has an empty legend."""

    def __init__(self, out: Path) -> None:
        path = out / LEGEND
        stored = json.loads(path.read_bytes()) if path.exists() else {"rules": {}, "groups": []}
        self.rules: dict[str, dict[str, Any]] = stored["rules"]
        self._thresholds: dict[str, dict[str, Any]] = stored.get("thresholds", {})
        self._groups: dict[tuple[Place, tuple[str, ...]], Place] = {}
        for table in stored["groups"]:
            by, per = table["by"], tuple(table["per"])
            for row in table["rows"]:
                location = tuple(zip(by, row, strict=False))
                self._groups[location, per] = tuple(zip(per, row[len(by) :], strict=True))
        self.topology: Topology | None = None
        if "topology" in stored:
            nodes, links, is_two_way, cores = stored["topology"]
            self.topology = Topology(nodes, np.array(links).reshape(-1, 2), is_two_way, cores)
        self.book = Rulebook()
        """Without rules: only the maintenance, and as much of the inventory as that needs."""
        if planned := stored.get("maintenance"):
            listed = planned["inventory"]
            lines = Lines("", range(max(map(len, listed.values()), default=0)))
            inventory = Inventory(list(listed), list(listed.values()), lines) if listed else None
            self.book = Rulebook(
                (), inventory, Maintenance([Work(*row) for row in planned["rows"]])
            )

    def threshold(self, condition: str) -> Threshold:
        """Return what an incident was held against, though its rule may have changed since."""
        fields = dict(self._thresholds.get(condition) or _fields_in(condition))
        amount, until = Decimal(fields.pop("amount")), tuple(fields.pop("until"))
        return Threshold((), amount=amount, until=until, **fields)

    def group_of(self, rule: str, location: Place) -> Place | None:
        per = self.rules.get(rule, {}).get("per")
        if per is None:
            return None
        values = dict(location)
        if all(column in values for column in per):
            return tuple((column, values[column]) for column in per)
        return self._groups.get((location, tuple(per)))
