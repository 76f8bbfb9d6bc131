"""`backtest` for Python: tables in, and Arrow tables out."""

import json
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from oncewatch.job.config import REPEATABLE
from oncewatch.job.reading.flags import READING_FLAGS
from oncewatch.job.settings import TABLES, load_settings
from oncewatch.job.workbench.backtest import tables
from oncewatch.job.workbench.backtest.command import RuleSource, run_backtest
from oncewatch.rules.durations import format_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule
from oncewatch.rules.names import did_you_mean, fold

_OPTIONS = (*READING_FLAGS, "core", "max_pending")
_OF_PAIRS = ("map", "clear_when", "pair", "extract")


@dataclass(frozen=True)
class BacktestResult:
    """Flat tables with a column for each location column, and what `backtest --json` prints."""

    frequencies: pa.Table
    incidents: pa.Table
    pages: pa.Table
    summary: dict[str, Any]


def backtest(
    events: object,
    rules: object,
    *,
    inventory: object = None,
    maintenance: object = None,
    topology: object = None,
    against: object = None,
    vary: Mapping[str, Sequence[object]] | None = None,
    **options: object,
) -> BacktestResult:
    """Replay `events` under `rules`, as `oncewatch backtest` does. A mistake is a UsageError.

    A table is a pandas or Polars DataFrame, an Arrow table or a path. `events` may be a list of
    those. Rules are a path, a pack's name, what `load_rules` returns, or dicts with a rule file's
    keys. `vary` has a list of values for each `"RULE.KEY"`. `options` are the command's other
    flags, such as `timezone="Europe/Rome"` and `map={"time": "Occurred On"}`.
    """
    for name in options.keys() - _OPTIONS:
        hint = did_you_mean(name, _OPTIONS) or f"; there are {', '.join(_OPTIONS)}"
        raise UsageError(f"backtest has no option {name!r}{hint}")
    if vary is not None and not isinstance(vary, Mapping):
        raise UsageError("give vary as a dict, like {'my-rule.over': ['5m', '1h']}")
    with tempfile.TemporaryDirectory() as name:
        folder, flags = Path(name), {key: _flag(key, value) for key, value in options.items()}
        try:
            given = events if isinstance(events, list | tuple) and _are_tables(events) else [events]
            flags["input"] = [
                _table(own, folder / f"events{n or ''}") for n, own in enumerate(given)
            ]
            for what, own in zip(TABLES, (inventory, maintenance, topology), strict=True):
                flags[what] = None if own is None else _table(own, folder / what)
            varied = [
                f"{key}={','.join(map(_text, _listed(own)))}" for key, own in (vary or {}).items()
            ]
            before = None if against is None else _rules(against, folder / "against")
            done, summary = run_backtest(
                load_settings(flags), _rules(rules, folder / "rules"), before, varied, keeps=True
            )
        except UsageError as error:
            raise UsageError(str(error).replace(f"{folder}{os.sep}", "")) from None
    summary["warnings"] = [text.replace(f"{folder}{os.sep}", "") for text in summary["warnings"]]
    for text in summary["warnings"]:
        warnings.warn(text, stacklevel=2)
    result = done.results[0]
    return BacktestResult(
        tables.frequencies(done.tally.updates, result),
        tables.incidents(result),
        tables.pages(result),
        summary,
    )


def _listed(value: object) -> list[Any]:
    is_many = hasattr(value, "__iter__") and not isinstance(value, str | Mapping)
    return list(value) if is_many else [value]  # type: ignore[call-overload]


def _flag(name: str, value: object) -> object:
    if name in _OF_PAIRS and isinstance(value, Mapping):
        return [f"{key}={own}" for key, values in value.items() for own in _listed(values)]
    return _listed(value) if name in REPEATABLE and value is not None else value


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return format_duration(value // timedelta(milliseconds=1))
    return str(value)


def _are_tables(items: Sequence[object]) -> bool:
    return bool(items) and not isinstance(items[0], Mapping)


def _table(table: Any, path: Path) -> str:
    """Return a table's path. One that is in memory is written there, for the usual reader."""
    if isinstance(table, str | os.PathLike):
        return os.fspath(table)
    try:
        pyarrow.parquet.write_table(_as_arrow(table), path, compression="none")
    except (TypeError, ValueError, AttributeError, pa.ArrowException) as error:
        raise UsageError(
            f"{path.name} must be a DataFrame, an Arrow table or a path, and this "
            f"{type(table).__name__} cannot be read as one: {error}"
        ) from None
    return str(path)


def _as_arrow(table: Any) -> pa.Table:
    if hasattr(table, "to_arrow"):
        return table.to_arrow()
    if not hasattr(table, "reset_index"):
        return pa.Table.from_pylist(table) if isinstance(table, list) else pa.table(table)
    # pandas often has the time as its index, and numbers among the texts of a column.
    index = [name for name in table.index.names if name is not None and name not in table]
    if table.index.dtype.kind == "M" and table.index.name is None and "time" not in table:
        table, index = table.rename_axis("time"), ["time"]
    columns = {}
    for name, column in (table.reset_index(index) if index else table).items():
        try:
            columns[str(name)] = pa.array(column, from_pandas=True)
        except pa.ArrowException:
            columns[str(name)] = pa.array(column.astype("string"), from_pandas=True)
    return pa.table(columns)


def _rules(rules: Any, path: Path) -> RuleSource:
    if isinstance(rules, str | os.PathLike):
        return os.fspath(rules)
    listed = rules["rules"] if isinstance(rules, Mapping) and "rules" in rules else _listed(rules)
    if listed and all(isinstance(rule, Rule) for rule in listed):
        if len({fold(rule.name) for rule in listed}) < len(listed):
            raise UsageError("two of the rules have the same name")
        return listed
    if not all(isinstance(rule, Mapping) for rule in listed):
        raise UsageError("rules must be a path, a pack's name, or a list of either dicts or Rules")
    lines = ",\n".join(json.dumps(rule, default=_text, ensure_ascii=False) for rule in listed)
    path.write_text(f'{{"version": 1, "rules": [{lines}]}}', "utf-8")
    return str(path)
