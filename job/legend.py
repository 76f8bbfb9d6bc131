"""legend.json: what a results folder's records leave unsaid about the rules and the inventory."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.results import LEGEND, write_bytes
from oncewatch.rules.inventory import Inventory
from oncewatch.rules.keys import buffers, escaped
from oncewatch.rules.model import Rule

Place = tuple[tuple[str, str], ...]
"""A location or a group: each column as its rule spells it, with the value."""


def write_legend(out: Path, rules: Sequence[Rule], inventory: Inventory | None) -> None:
    described, tables = {}, {}
    for rule in rules:
        per = rule.incident.per if rule.incident else None
        sequence = [str(alarm) for alarm in rule.episode.sequence]
        described[rule.name] = {"sequence": sequence, "by": rule.by, "per": per}
        if inventory and per is not None and (rule.by, per) not in tables:
            tables[rule.by, per] = inventory.sole_parents(rule.by, per)
    groups = [
        b'{"by": %s, "per": %s, "rows": [%s]}' % (_json(by), _json(per), _rows(columns))
        for (by, per), columns in tables.items()
        if columns
    ]
    text = b'{"version": 1, "rules": %s, "groups": [%s]}\n' % (_json(described), b", ".join(groups))
    write_bytes(out / LEGEND, text)


def _json(value: object) -> bytes:
    return json.dumps(value, ensure_ascii=False).encode("utf-8", "replace")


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
        self._groups: dict[tuple[Place, tuple[str, ...]], Place] = {}
        for table in stored["groups"]:
            by, per = table["by"], tuple(table["per"])
            for row in table["rows"]:
                location = tuple(zip(by, row, strict=False))
                self._groups[location, per] = tuple(zip(per, row[len(by) :], strict=True))

    def group_of(self, rule: str, location: Place) -> Place | None:
        per = self.rules.get(rule, {}).get("per")
        if per is None:
            return None
        values = dict(location)
        if all(column in values for column in per):
            return tuple((column, values[column]) for column in per)
        return self._groups.get((location, tuple(per)))
