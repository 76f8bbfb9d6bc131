"""The alarm standards. A preset adds `time`, `alarm`, `resource` and `severity` to a record.

A stored alarm that has ended is a raise with a `cleared_at`.
"""

import re
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

Record = dict[str, Any]
Preset = Callable[[Record], Iterator[Record]]

_NEVER = float("inf")


def _get(record: Any, *path: str) -> Any:
    for key in path:
        record = record.get(key) if isinstance(record, dict) else None
    return record


def _is_cleared(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() in ("cleared", "clear")


def _event(
    record: Record, time: Any, alarm: Any, resource: Any, severity: Any, cleared: bool
) -> Record:
    severity = "cleared" if cleared else severity if isinstance(severity, str) else "raised"
    return record | {"time": time, "alarm": alarm, "resource": resource, "severity": severity}


def _ended(raised: Record, time: Any) -> Record:
    severity = "raised" if _is_cleared(raised["severity"]) else raised["severity"]
    return raised | {"severity": severity, "cleared_at": time}


def tmf642(record: Record) -> Iterator[Record]:
    """Read TM Forum's Alarm resource, alone or inside a notification.

    Each repeats the time of raising, so alarms without an id are told apart by that alone.
    """
    alarm = _get(record, "event", "alarm")
    is_stored, alarm = (False, alarm) if isinstance(alarm, dict) else (True, record)
    severity, raised_at = alarm.get("perceivedSeverity"), alarm.get("alarmRaisedTime")
    cleared = _is_cleared(severity) or _is_cleared(alarm.get("state"))
    cleared |= str(record.get("eventType")).startswith("AlarmClear")
    cleared_at = alarm.get("alarmClearedTime") or (
        alarm.get("alarmChangedTime") if cleared else None
    )
    fields = record | alarm | {"id": alarm.get("id") or "none"}
    name = alarm.get("specificProblem") or alarm.get("probableCause")
    what = name, _get(alarm, "alarmedObject", "id"), severity
    if cleared and not (is_stored and raised_at):
        yield _event(fields, cleared_at or record.get("eventTime"), *what, True)
    else:
        yield _ended(_event(fields, raised_at, *what, False), cleared_at if is_stored else None)


def ves(record: Record) -> Iterator[Record]:
    """Read one event of ONAP's VNF Event Stream, or a batch. Only faults are taken."""
    batch = record.get("eventList")
    for event in batch if isinstance(batch, list) and batch else [record.get("event", record)]:
        domain = _get(event, "commonEventHeader", "domain")
        alarm = _get(event, "faultFields", "alarmCondition")
        yield _event(
            {"event": event} | (event if isinstance(event, dict) else {}),
            _get(event, "commonEventHeader", "lastEpochMicrosec"),
            alarm if alarm or domain in (None, "fault") else f"({domain} event)",
            _get(event, "commonEventHeader", "sourceName"),
            severity := _get(event, "faultFields", "eventSeverity"),
            str(severity).upper() == "NORMAL",
        )


def rfc8632(record: Record) -> Iterator[Record]:
    """Read the IETF alarm module in JSON: a notification, an alarm list, or one entry of it."""
    for wrapper in ("ietf-restconf:notification", "ietf-alarms:alarms", "alarms"):
        record = inner if isinstance(inner := record.get(wrapper), dict) else record
    for wrapper in ("alarm-notification", "alarm-list"):
        inner = record.get(wrapper, record.get(f"ietf-alarms:{wrapper}"))
        record = inner if isinstance(inner, dict) else record
    listed = record.get("alarm", record.get("ietf-alarms:alarm"))
    listed = [listed] if isinstance(listed, dict) else listed
    for alarm in listed if isinstance(listed, list) and listed else [record]:
        yield from _entry(alarm if isinstance(alarm, dict) else {})


def _entry(alarm: Record) -> Iterator[Record]:
    """A change of severity gets a name of its own, so that no rule takes it for a raise."""
    name, resource = alarm.get("alarm-type-id"), alarm.get("resource")
    if name and (qualifier := alarm.get("alarm-type-qualifier")):
        name = f"{name} {qualifier}"
    changes, raised_at = alarm.get("status-change"), alarm.get("last-raised")
    if not (isinstance(changes, list) and changes):
        severity = alarm.get("perceived-severity")
        cleared = _is_cleared(severity) or alarm.get("is-cleared") in (True, "true")
        if cleared and raised_at and not alarm.get("time"):
            raised = _event(alarm, raised_at, name, resource, severity, False)
            yield _ended(raised, alarm.get("last-changed"))
        else:
            time = alarm.get("time") or alarm.get("last-changed" if cleared else "last-raised")
            yield _event(alarm, time, name, resource, severity, cleared)
        return
    changes = _oldest_first(changes)
    # The list keeps only the last changes, so the raise may have left it.
    first, stands = _get(changes[0], "time"), False
    if (_seconds(raised_at) or _NEVER) < (_seconds(first) or -_NEVER):
        yield _event(alarm, raised_at, name, resource, None, False)
        stands = True
    for change in changes:
        cleared = _is_cleared(severity := _get(change, "perceived-severity"))
        cleared |= _get(change, "is-cleared") in (True, "true")
        own = "(severity change)" if name and stands and not cleared else name
        time = _get(change, "time") or alarm.get("last-changed" if cleared else "last-raised")
        yield _event(alarm, time, own, resource, severity, cleared)
        stands = not cleared


def _oldest_first(changes: list[Any]) -> list[Any]:
    """The standard has the newest first, but not every server keeps to that."""
    return sorted(changes, key=lambda change: -(_seconds(_get(change, "time")) or 0))[::-1]


def _seconds(time: Any) -> float | None:
    """Read RFC 3339, of which `fromisoformat` lacks a part before Python 3.11."""
    if not (match := re.fullmatch(r"(.{19})(\.[0-9]+)?([Zz]|[+-].{5})?", str(time))):
        return None
    try:
        whole = datetime.fromisoformat(match[1] + (match[3] or "Z").upper().replace("Z", "+00:00"))
    except ValueError:
        return None
    return whole.timestamp() + float(match[2] or 0)


PRESETS: dict[str, Preset] = {"tmf642": tmf642, "ves": ves, "rfc8632": rfc8632}
