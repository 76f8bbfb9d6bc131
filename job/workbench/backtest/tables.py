"""A backtest's results as flat Arrow tables. Times are timestamps in UTC."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.workbench.backtest.figures import incidents_of
from oncewatch.job.workbench.replaying import Replayed
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.counting.frequencies import FrequencyUpdates
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import milliseconds
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import numbered, strings

_TIME = pa.timestamp("ms", "UTC")
_OCCURRENCE = pa.schema(
    {"rule": pa.string(), "key": pa.string(), "count": pa.int64(), "exact": pa.bool_()}
    | {"start": _TIME, "end": _TIME}
)


def frequencies(updates: Iterable[FrequencyUpdates], result: Replayed) -> pa.Table:
    """Return a row for each occurrence, in the order of their ends."""
    parts, wanted = [_OCCURRENCE.empty_table()], {r.state_id for r in result.counted.values()}
    for own in updates:
        found = own.found
        rules = pa.array(
            [rule.name if rule.state_id in wanted else None for rule in own.rules], pa.string()
        )
        columns = [rules.take(own.numbers), found.texts.take(found.lasts["key"]), found.counts]
        columns += [found.exact, found.own_times.min(axis=1), found.lasts["time"].copy()]
        parts.append(pa.table(columns, schema=_OCCURRENCE).drop_null())
    table = pa.concat_tables(parts).sort_by(
        [(n, "ascending") for n in ("end", "rule", "key", "count")]
    )
    numbers, keys = numbered(table["key"].combine_chunks())
    names = [column for rule in result.plan.rules for column in rule.by]
    places = _places(names, map(json.loads, strings(keys)), _OCCURRENCE.names)
    others = {name: table[name] for name in _OCCURRENCE.names[2:]}
    return pa.table(
        {"rule": table["rule"], **{n: c.take(numbers) for n, c in places.items()}, **others}
    )


def incidents(result: Replayed) -> pa.Table:
    """Return a row for each incident, with its value as it opened."""
    records = [record for record in result.incidents if record["status"] == "opened"]
    joined = incidents_of(result)
    by_id = {r["id"]: r for r in result.incidents if r["status"] == "resolved"}
    ends: list[Mapping[str, Any]] = [by_id.get(record["id"], {}) for record in records]
    opened, resolved, paged = (
        _times([getattr(own, name) for own in joined]) for name in ("opened", "resolved", "paged")
    )
    return _with_groups(
        result,
        records,
        {
            "severity": pa.array([record["severity"] for record in records], pa.string()),
            "opened": opened,
            "resolved": resolved,
            "duration": pc.subtract(resolved, opened),
            "paged": paged,
            "value": pa.array([record["value"] for record in records], pa.int64()),
            "total": pa.array([record["total"] for record in records], pa.int64()),
            "peak": pa.array([own.get("peak") for own in ends], pa.int64()),
            "peak_time": _times(
                [milliseconds(own["peak_time"]) if own else FOREVER for own in ends]
            ),
            "reason": pa.array([own.get("reason") for own in ends], pa.string()),
        },
    )


def pages(result: Replayed) -> pa.Table:
    """Return a row for each page, with the number of incidents that it explained at any time."""
    records = [record for record in result.pages if record["status"] == "paged"]
    pairs = {(cause, r["id"]) for r in result.pages for cause in r.get("causes", ())}
    symptoms = Counter(cause for cause, _ in pairs)
    columns = {
        "time": _times([milliseconds(record["time"]) for record in records]),
        "symptoms": pa.array([symptoms[record["id"]] for record in records], pa.int64()),
    }
    return _with_groups(result, records, columns)


def _with_groups(
    result: Replayed, records: Sequence[Mapping[str, Any]], columns: dict[str, pa.Array]
) -> pa.Table:
    heads = {name: pa.array([own[name] for own in records], pa.string()) for name in ("id", "rule")}
    names = [column for rule in result.plan.rules if rule.incident for column in rule.incident.per]
    groups = _places(names, (own["group"] for own in records), [*heads, *columns])
    return pa.table(heads | groups | columns)


def _places(
    names: Sequence[str], places: Iterable[Mapping[str, str]], taken: Sequence[str]
) -> dict[str, pa.Array]:
    """Return a column for each name, as the first rule spells it. A `taken` name gains a prefix."""
    folded = cache(fold)
    listed = [{folded(column): value for column, value in own.items()} for own in places]
    spelled = {fold(name): name for name in reversed(names)}
    return {
        f"location_{spelled[own]}" if own in taken else spelled[own]: pa.array(
            [place.get(own) for place in listed], pa.string()
        )
        for own in dict.fromkeys(map(fold, names))
    }


def _times(times: Sequence[int]) -> pa.Array:
    own: Numbers = np.array(times, np.int64)
    return pa.array(own, _TIME, mask=own >= FOREVER)
