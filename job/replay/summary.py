"""A replay's summary: written as JSON, and printed as tables."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from oncewatch.job.reading.intake import Intake
from oncewatch.job.results import part_files, read_records
from oncewatch.job.terminal import plain, say, show_table, warn
from oncewatch.operators.records import iso
from oncewatch.rules.durations import format_duration
from oncewatch.rules.model import Rule

Summary = dict[str, Any]

_RULE = re.compile(rb'\{"rule": ("[^"\\]*(?:\\.[^"\\]*)*"), "location": ')
_INEXACT = re.compile(rb"^" + _RULE.pattern + rb'.*"exact": false, "start"', re.MULTILINE)
_SHOWN_INCIDENTS = 30
_SHOWN_RULES = 40
_STYLES = {"critical": "bold red", "major": "red", "minor": "yellow", "warning": "cyan"}


def summarize(
    results: Path,
    rules: Sequence[Rule],
    intake: Intake,
    choices: dict[str, list[str]],
    warnings: list[str],
) -> Summary:
    """Count what the job wrote under `results`, so that the summary cannot disagree with it."""
    occurrences, inexact = Counter[bytes](), set[bytes]()
    for path in part_files(results, "frequencies"):
        with path.open("rb") as file:
            while chunk := file.read(1 << 23) + file.readline():
                occurrences.update(_RULE.findall(chunk))
                if b'"exact": false' in chunk:
                    inexact.update(_INEXACT.findall(chunk))
    counts = {json.loads(name): count for name, count in occurrences.items()}
    bounded = set(map(json.loads, inexact))
    changes = Counter((r["rule"], r["status"]) for r in read_records(results, "incidents"))
    pages = Counter(record["rule"] for record in read_records(results, "pages", "paged"))
    has_pages = any(rule.waits for rule in rules)
    assert intake.first is not None and intake.last is not None
    return {
        "version": 1,
        "records": intake.account(),
        "rejected": dict(intake.rejected),
        "unknown_locations": intake.unknown_locations,
        "first_event": iso(intake.first),
        "last_event": iso(intake.last),
        "rules": {
            rule.name: {
                "occurrences": counts.get(rule.name, 0),
                "exact": rule.name not in bounded,
                "opened": changes[rule.name, "opened"],
                "resolved": changes[rule.name, "resolved"],
            }
            | ({"pages": pages[rule.name]} if has_pages else {})
            | ({"pending": intake.pending[rule.name]} if rule.name in intake.pending else {})
            for rule in rules
        },
        "inputs": [{"read_as": how, "files": files} for how, files in choices.items()],
        "warnings": warnings,
    }


def show_summary(summary: Summary, results: Path) -> None:
    say()
    _show_incidents(results, any("pages" in own for own in summary["rules"].values()))
    rules = sorted(summary["rules"].items(), key=lambda item: -item[1]["occurrences"])
    rows = [
        (
            name,
            r["occurrences"] if r["exact"] else f"at least {r['occurrences']:,}",
            r["opened"],
            r["opened"] - r["resolved"],
            *([r["pages"]] if "pages" in r else []),
        )
        for name, r in rules[:_SHOWN_RULES]
    ]
    title = "Rules" if len(rows) == len(rules) else f"Rules (the busiest of {len(rules):,})"
    show_table(
        title, ["rule", "occurrences", "incidents", "still open", "pages"][: len(rows[0])], rows
    )
    for name, totals in rules[:_SHOWN_RULES]:
        if totals.get("pending"):
            say(f"{name}: {totals['pending']:,} pending, with a deadline after the last event")
    records = summary["records"]
    show_table("Records", list(records), [list(records.values())])
    for warning in summary["warnings"]:
        warn(warning)


def _show_incidents(results: Path, has_pages: bool) -> None:
    paged = {record["id"] for record in read_records(results, "pages", "paged")}
    opened: list[dict[str, Any]] = []
    resolved = {}
    for record in read_records(results, "incidents"):
        if record["status"] == "resolved":
            resolved[record["id"]] = record["time"]
        elif not has_pages or record["id"] in paged:
            opened.append(record | {"locations": None})
    opened.sort(key=lambda record: (record["time"], record["rule"], record["id"]))
    rows = [
        (
            record["time"][:19].replace("T", " "),
            _lasted(record["time"], resolved.get(record["id"])),
            plain(record["severity"], _STYLES[record["severity"]]),
            record["rule"],
            ", ".join(record["group"].values()) or "all",
            f"{record['value']:,}" + (f" of {record['total']:,}" if record["total"] else ""),
        )
        for record in opened[:_SHOWN_INCIDENTS]
    ]
    if rows:
        title = "Incidents that paged" if has_pages else "Incidents"
        title += "" if len(rows) == len(opened) else f" (the first of {len(opened):,})"
        show_table(title, ["opened (UTC)", "for", "severity", "rule", "where", "value"], rows)


def _lasted(opened: str, resolved: str | None) -> str:
    if resolved is None:
        return "open"
    start, end = (datetime.fromisoformat(time.removesuffix("Z")) for time in (opened, resolved))
    seconds = round((end - start).total_seconds())
    return format_duration(1000 * (seconds if seconds < 60 else seconds - seconds % 60))
