"""`oncewatch status`, for people."""

from collections.abc import Sequence

from oncewatch.job.status.files import ShownIncident
from oncewatch.job.status.health import Status
from oncewatch.job.terminal import say, show_table
from oncewatch.rules.durations import rounded

_SHOWN = 20


def show_status(status: Status, incidents: Sequence[ShownIncident]) -> None:
    say(*(("Healthy", "bold green") if status["healthy"] else ("Not healthy", "bold red")))
    for problem in status["problems"]:
        say(f"  {problem}")
    if not status["job"]:
        return
    lag, checkpoint, watch = status["lag_ms"], status["last_checkpoint"], status["watch"]
    say(f"Job {status['job']}, started {_clock(status['started'])} UTC")
    if status["stale"]:
        say(f"What follows is stale: it is from {_clock(status['updated'])} UTC", "yellow")
    say(f"Lag: {'not known yet' if lag is None else f'{lag / 1000:,.1f} s'}")
    say(f"Last checkpoint: {rounded(checkpoint['age_ms']) + ' ago' if checkpoint else 'none'}")
    if watch:
        last = f"; last reloaded {_clock(watch['last_change'])}" if watch["last_change"] else ""
        say(f"Watching: {', '.join(watch['files'].values())}{last}")
    for name, fault in status["alertmanagers"].items():
        say(f"Alertmanager at {name}: {f'takes no alerts ({fault})' if fault else 'no fault'}")
    rules = [
        (r["name"], r["version"], r["occurrences"], _clock(r["last_match"]), _clock(r["since"]))
        for r in status["rules"]
    ]
    rejects = [
        (reason, own["count"], _clock(own["last"]), own["detail"])
        for reason, own in status["rejects"].items()
    ]
    skews = [
        (device, f"{rounded(ms)} {'ahead' if ms > 0 else 'behind'}")
        for device, ms in status["skews_ms"].items()
    ]
    say()
    _show("Rules", len(rules), ["rule", "version", "occurrences", "last match", "since"], rules)
    rejected = sum(row[1] for row in rejects)
    _show("Rejects", rejected, ["reason", "records", "last at", "last detail"], rejects)
    _show("Skewed clocks", status["skewed_clocks"], ["device", "clock"], skews)
    headers = ["opened (UTC)", "severity", "rule", "where", "value now"]
    _show("Open incidents", len(incidents), headers, list(map(_row, incidents[:_SHOWN])))
    if incidents[_SHOWN:]:
        say(f"and {len(incidents) - _SHOWN:,} more, which --json lists")


def _show(title: str, number: int, headers: list[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        show_table(f"{title}: {number:,}", headers, rows)
    else:
        say(f"{title}: none")


def _row(incident: ShownIncident) -> tuple[str, ...]:
    where = ", ".join(incident["group"].values()) or "whole stream"
    value = f"{incident['value']:,}" + (f" of {incident['total']:,}" if incident["total"] else "")
    return _clock(incident["time"]), incident["severity"], incident["rule"], where, value


def _clock(time: str | None) -> str:
    return time[:19].replace("T", " ") if time else "never"
