"""Incidents and the watchdog as Alertmanager's alerts."""

import re
from typing import Any

from oncewatch.operators.records import IncidentView, iso, to_json

Alert = dict[str, Any]

_UNFIT = re.compile(r"[^A-Za-z0-9_]|^(?=[0-9])")


def incident_alert(
    incident: IncidentView, starts_at: int, ends_at: int, page: str | None = None
) -> Alert:
    """Return an incident's alert, as Alertmanager takes it.

    Labels are an alert's identity, so what can change goes in annotations.

    A rule's own label or annotation replaces a usual one of that name.
    """
    labels = {
        "alertname": incident["rule"],
        "severity": incident["severity"],
        "incident": incident["id"],
    }
    for column, value in incident["group"].items():
        labels[_label_name(column, labels)] = value
    labels |= {name: text for name, text in incident.get("labels", {}).items() if text}
    where = ", ".join(incident["group"].values()) or "the whole stream"
    value = f"{incident['value']}" + (f" of {incident['total']}" if incident["total"] else "")
    annotations = {
        "summary": f"{incident['rule']} in {where}: {value}, {incident['condition']}",
        "opened": incident["time"],
        "value": value,
        "locations": to_json(incident["locations"]),
    }
    alert = _alert(
        labels,
        annotations | incident.get("symptoms", {}) | incident.get("annotations", {}),
        starts_at,
        ends_at,
    )
    return alert | ({"generatorURL": f"{page}/#{incident['id']}"} if page else {})


def watchdog_alert(job: str, starts_at: int, ends_at: int) -> Alert:
    labels = {"alertname": "OncewatchWatchdog", "severity": "none", "job_identity": job}
    summary = "oncewatch is reading and judging its input. Page someone when this alert stops."
    return _alert(labels, {"summary": summary}, starts_at, ends_at)


def _label_name(column: str, taken: dict[str, str]) -> str:
    """Where underscores would leave too little of a name, spell it as Prometheus escapes it."""
    name = _UNFIT.sub("_", column)
    if not column.isascii() and (name in taken or "__" in name or not name.strip("_")):
        plain = (c if c.isascii() and c.isalnum() else f"_{ord(c):x}_" for c in column)
        name = "U__" + "".join(plain).replace("_5f_", "__")
    while name in taken or name.startswith("__"):
        name = f"group_{name}"
    return name


def _alert(labels: dict[str, str], notes: dict[str, str], starts_at: int, ends_at: int) -> Alert:
    times = {"startsAt": iso(starts_at), "endsAt": iso(ends_at)}
    return {"labels": labels, "annotations": notes, **times}
