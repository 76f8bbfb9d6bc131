"""The alarm standards. A preset adds `time`, `alarm`, `resource` and `severity` to a record.

A stored alarm that has ended is a raise with a `cleared_at`. A notification that raises and clears
nothing yields no event.
"""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any

Record = dict[str, Any]

_NEVER = float("inf")
_MAY_CLEAR = (None, "notifyChangedAlarm", "notifyChangedAlarmGeneral")
_WRAPPERS = (
    "envelope", "contents", "notification-contents", "data", "notification", "alarms", "alarm-list",
    "alarm-notification",
)  # fmt: skip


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
    if not (is_stored or cleared or raised_at or "Create" in str(record.get("eventType"))):
        return  # It has only the fields that changed.
    if cleared and not (is_stored and raised_at):
        yield _event(fields, cleared_at or record.get("eventTime"), *what, True)
    else:
        yield _ended(_event(fields, raised_at, *what, False), cleared_at if is_stored else None)


def ves(record: Record) -> Iterator[Record]:
    """Read one event of ONAP's VNF Event Stream, or a batch. Only faults are taken."""
    batch = record.get("eventList")
    for event in batch if isinstance(batch, list) and batch else [record.get("event", record)]:
        domain = _get(event, "commonEventHeader", "domain")
        fields = {"event": event} | (event if isinstance(event, dict) else {})
        time = _get(event, "commonEventHeader", "lastEpochMicrosec")
        source = _get(event, "commonEventHeader", "sourceName")
        if _get(data := _get(event, "stndDefinedFields", "data"), "alarmId"):
            yield from (fields | own | {"time": time, "resource": source} for own in ts28532(data))
            continue
        alarm = _get(event, "faultFields", "alarmCondition")
        alarm = alarm if alarm or domain in (None, "fault") else f"({domain} event)"
        severity = _get(event, "faultFields", "eventSeverity")
        yield _event(fields, time, alarm, source, severity, str(severity).upper() == "NORMAL")


def ts28532(record: Record) -> Iterator[Record]:
    """Read a notification of 3GPP's fault supervision, or one of its alarm records.

    A clear need not have the `specificProblem` of its raise, so without one it gets no name here.
    """
    kind, severity = record.get("notificationType"), record.get("perceivedSeverity")
    resource, problem = (
        record.get("href") or record.get("objectInstance"),
        record.get("specificProblem"),
    )
    name, time = problem or record.get("probableCause"), record.get("eventTime")
    if raised_at := None if kind else record.get("alarmRaisedTime"):
        raised = _event(record, raised_at, name, resource, severity, False)
        yield _ended(raised, record.get("alarmClearedTime"))
    elif kind == "notifyClearedAlarm" or (_is_cleared(severity) and kind in _MAY_CLEAR):
        yield _event(record, time, problem if record.get("alarmId") else name, resource, None, True)
    elif kind is None or str(kind).startswith("notifyNew"):
        yield _event(record, time, name, resource, severity, False)


def rfc8632(record: Record) -> Iterator[Record]:
    """Read the IETF alarm module in JSON: a notification, an alarm list, or one entry of it."""
    whole = record
    for wrapper in _WRAPPERS:
        record = inner if isinstance(inner := _member(record, wrapper), dict) else record
    listed = _member(record, "alarm")
    listed = [listed] if isinstance(listed, dict) else listed
    if not isinstance(listed, list):
        is_other = record is not whole and not record.keys() & {"resource", "alarm-type-id"}
        listed = [] if is_other else [record]
    for alarm in listed:
        yield from _entry(alarm if isinstance(alarm, dict) else {})


def _member(record: Record, name: str) -> Any:
    """Return the member of this name, whichever module it is from."""
    return next((value for key, value in record.items() if key.rpartition(":")[2] == name), None)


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
