"""`oncewatch incidents`: a results folder's incidents, one in each row."""

import csv
import sys
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from oncewatch.job import results
from oncewatch.job.legend import Legend
from oncewatch.job.reading.events.timeforms import EPOCH
from oncewatch.job.report.collect import Results
from oncewatch.job.terminal import place_text, say, show_table
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import milliseconds
from oncewatch.rules.durations import rounded
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean, fold

_COLUMNS = (
    "id", "rule", "where", "severity", "opened", "resolved", "seconds", "value", "total", "paged",
    "causes", "peak", "peak_time", "reason",
)  # fmt: skip


def list_incidents(
    folder: Path, period: range, rules: Sequence[str], zone: str, as_csv: bool
) -> None:
    """Print those that were open at any time in the period, in the order that they opened."""
    if not (folder / "incidents").is_dir():
        raise UsageError(f"{folder} holds no incidents; give the folder that a run had as --out")
    rows, known = _joined(folder), Legend.of(folder).rules.keys()
    names = {fold(name): name for name in (*known, *(row["rule"] for row in rows))}
    for name in (own for own in rules if fold(own) not in names):
        raise UsageError(f"{folder} has no rule {name!r}{did_you_mean(name, names.values())}")
    wanted = set(map(fold, rules))
    rows = [
        row
        for row in rows
        if row["opened"] < period.stop
        and row.get("resolved", FOREVER) > period.start
        and (not wanted or fold(row["rule"]) in wanted)
    ]
    (_write_csv if as_csv else _show)(rows, ZoneInfo(zone))


def _joined(folder: Path) -> list[dict[str, Any]]:
    """Join each incident's records. Output that is at least once may have one twice."""
    read, rows = Results(folder, lambda _: None), dict[str, dict[str, Any]]()
    has_pages = bool(results.part_files(folder, "pages"))
    for record in read.records("incidents"):
        row, time = rows.setdefault(record["id"], {}), milliseconds(record["time"])
        if record["status"] == "opened":
            row |= (
                record
                | {"opened": time, "locations": None}
                | ({} if has_pages else {"paged": time})
            )
        else:
            row |= {"resolved": time} | {n: record[n] for n in ("peak", "reason") if n in record}
            row |= {"peak_time": milliseconds(record["peak_time"])} if "peak" in record else {}
    for record in (own for own in read.records("pages") if own["id"] in rows):
        if record["status"] == "paged":
            rows[record["id"]]["paged"] = milliseconds(record["time"])
        rows[record["id"]].setdefault("causes", set()).update(record.get("causes", ()))
    opened = (row for row in rows.values() if "opened" in row)
    return sorted(opened, key=lambda row: (row["opened"], row["rule"], row["id"]))


def _write_csv(rows: Sequence[dict[str, Any]], zone: ZoneInfo) -> None:
    levels = list(dict.fromkeys(c for row in rows for c in row["group"] if c not in _COLUMNS))
    writer = csv.DictWriter(
        sys.stdout, [*_COLUMNS, *levels], extrasaction="ignore", lineterminator="\n"
    )
    writer.writeheader()
    for row in rows:
        times = {
            name: _local(row[name], zone).isoformat(timespec="milliseconds").replace("+00:00", "Z")
            for name in row.keys() & {"opened", "resolved", "paged", "peak_time"}
        }
        cells = {
            "where": ", ".join(row["group"].values()),
            "causes": " ".join(sorted(row.get("causes", ()))),
        }
        if "resolved" in row:
            cells["seconds"] = f"{(row['resolved'] - row['opened']) / 1000:.3f}".removesuffix(
                ".000"
            )
        writer.writerow({name: row["group"].get(name) for name in levels} | row | times | cells)


def _show(rows: Sequence[dict[str, Any]], zone: ZoneInfo) -> None:
    cells = [
        (
            f"{_local(row['opened'], zone):%Y-%m-%d %H:%M:%S}",
            rounded(row["resolved"] - row["opened"]) if "resolved" in row else "still open",
            *(row["severity"], row["rule"], place_text(row["group"])),
            f"{row['value']:,}" + (f" of {row['total']:,}" if row["total"] else ""),
            row.get("peak", ""),
            row.get("reason", ""),
            "yes" if "paged" in row else "no",
            row["id"],
        )
        for row in rows
    ]
    headers = [f"opened ({zone.key})", "for", "severity", "rule", "where", "value"]
    headers += ["peak", "ended", "paged", "id"]
    if cells:
        show_table("", headers, cells)
    say(f"Incidents: {len(rows):,}. Still open: {sum('resolved' not in row for row in rows):,}.")


def _local(time: int, zone: ZoneInfo) -> datetime:
    return (EPOCH + timedelta(milliseconds=time)).replace(tzinfo=ZoneInfo("UTC")).astimezone(zone)
