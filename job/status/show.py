"""`oncewatch status`, for people."""

from collections.abc import Sequence

from oncewatch.job.status.health import Status
from oncewatch.job.status.roots import ShownIncident, symptoms_of, unfolded
from oncewatch.job.terminal import say, show_table
from oncewatch.rules.durations import rounded

_SHOWN = 20
_SHOWN_SYMPTOMS = 5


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
    _show_incidents(incidents)


def _show_incidents(incidents: Sequence[ShownIncident]) -> None:
    """List each root cause with its first symptoms beneath it."""
    headers, rows = ["opened (UTC)", "severity", "rule", "where", "value now"], []
    has_pages, listed = any("paged" in one for one in incidents), unfolded(incidents)
    for root in listed[:_SHOWN]:
        rows.append((*_row(root), _paging(root)))
        symptoms = symptoms_of(root["id"], incidents) if root.get("symptoms") else []
        rows += [(*_row(one, "└ "), _paging(one)) for one in symptoms[:_SHOWN_SYMPTOMS]]
        if more := symptoms[_SHOWN_SYMPTOMS:]:
            rows.append(("", "", f"└ and {len(more):,} more", "", "", ""))
    headers += ["page"] * has_pages
    _show("Open incidents", len(incidents), headers, [row[: len(headers)] for row in rows])
    if listed[_SHOWN:]:
        say(f"and {len(listed) - _SHOWN:,} more, which --json lists")


def _paging(incident: ShownIncident) -> str:
    if incident.get("paged", True):
        return "paged" + (f" for {n:,} more" if (n := incident.get("symptoms")) else "")
    if incident.get("maintenance"):
        return "planned work"
    return "symptom" if incident["causes"] else "waiting"


def _show(title: str, number: int, headers: list[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        show_table(f"{title}: {number:,}", headers, rows)
    else:
        say(f"{title}: none")


def _row(incident: ShownIncident, lead: str = "") -> tuple[str, ...]:
    where = ", ".join(incident["group"].values()) or "whole stream"
    value = f"{incident['value']:,}" + (f" of {incident['total']:,}" if incident["total"] else "")
    return _clock(incident["time"]), incident["severity"], lead + incident["rule"], where, value


def _clock(time: str | None) -> str:
    return time[:19].replace("T", " ") if time else "never"
