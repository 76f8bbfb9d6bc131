"""The alarm standards. A preset adds `time`, `alarm`, `resource` and `severity` to a record."""

from collections.abc import Callable, Iterator
from typing import Any

Record = dict[str, Any]
Preset = Callable[[Record], Iterator[Record]]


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


def tmf642(record: Record) -> Iterator[Record]:
    """TM Forum's Alarm resource, alone or inside a notification."""
    alarm = _get(record, "event", "alarm")
    alarm = alarm if isinstance(alarm, dict) else record
    cleared = _is_cleared(alarm.get("perceivedSeverity"))
    yield _event(
        record | alarm,
        alarm.get("alarmClearedTime" if cleared else "alarmRaisedTime"),
        alarm.get("specificProblem") or alarm.get("probableCause"),
        _get(alarm, "alarmedObject", "id"),
        alarm.get("perceivedSeverity"),
        cleared,
    )


def ves(record: Record) -> Iterator[Record]:
    """ONAP's VNF Event Stream: one event, or a batch. Other domains than faults are ignored."""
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
    """The IETF alarm module in JSON: a notification, an alarm list, or one entry of it."""
    for wrapper in ("ietf-restconf:notification", "ietf-alarms:alarms", "alarms"):
        record = inner if isinstance(inner := record.get(wrapper), dict) else record
    for wrapper in ("alarm-notification", "alarm-list"):
        inner = record.get(wrapper, record.get(f"ietf-alarms:{wrapper}"))
        record = inner if isinstance(inner, dict) else record
    listed = record.get("alarm")
    for alarm in listed if isinstance(listed, list) and listed else [record]:
        alarm = alarm if isinstance(alarm, dict) else {}
        name = alarm.get("alarm-type-id")
        if name and (qualifier := alarm.get("alarm-type-qualifier")):
            name = f"{name} {qualifier}"
        changes = alarm.get("status-change")
        for change in changes if isinstance(changes, list) and changes else [alarm]:
            cleared = _is_cleared(severity := _get(change, "perceived-severity"))
            cleared |= _get(change, "is-cleared") in (True, "true")
            time = _get(change, "time") or alarm.get("last-changed" if cleared else "last-raised")
            yield _event(alarm, time, name, alarm.get("resource"), severity, cleared)


PRESETS: dict[str, Preset] = {"tmf642": tmf642, "ves": ves, "rfc8632": rfc8632}
