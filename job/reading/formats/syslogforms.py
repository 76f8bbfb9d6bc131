"""Where the parts of one syslog line lie.

The forms are those of RFC 3164 and RFC 5424, of rsyslog's and Kiwi's files, and of the guides for
Cisco IOS, IOS XR and NX-OS, Junos, Huawei VRP and H3C. None tells one digit from another, or one
small letter, or any capitals but `C`, `T` and `Z`, so lines that differ only in those read alike.
"""

import re
from typing import NamedTuple

Span = tuple[int, int]

_NONE = (0, 0)

_CLOCK = rb"\d\d?:\d\d:\d\d(?:\.\d{1,9}(?:\.\d{1,9})?|:\d{3}(?= ))?"
_OFFSET = rb"(?:Z| ?[+-]\d\d(?::?\d\d)?(?![\w.-]))?"
_DATE = rb"\d{4}[-/]\d\d?[-/]\d\d?[T ]|(?:\d{4} )?[A-Za-z][a-z][a-z] +\d\d?(?: \d{4})? "
_YEAR = rb"(?: \d{4}(?=: | :| +[^\s:\[%]+ ))?"
_STAMP = rb"(?:" + _DATE + rb")" + _CLOCK + _OFFSET
_HOURS = rb"[+-]\d\d?(?::?\d\d)?"
_ZONE = (
    rb"(?: (?:(?:[A-Z]{2}T|[A-Z]TC)" + _HOURS + rb"|[A-Z]{2,4}T|[A-Z]TC|[A-Z]{2,3}Z)(?![\w.-]|:\d))"
)
_ANY_ZONE = rb"(?: (?:[A-Za-z]{3}" + _HOURS + rb"|[A-Za-z]{1,20})(?=:| : ?\S+\[))"
"""IOS writes whatever word it was given for its zone, where other devices write their names."""
_NAME = rb"[^\s:\[\]%*#]+"
_HOST = rb"(?:[^\s:\[\]%]+|[\da-zA-Z]*:[\da-zA-Z]*:[\w:.%]*\w)"
_MNEMONIC = (
    rb"(?:%(?P<cisco>\w+(?:-\w+){0,3}?-(?P<level>\d)-\w+) ?:"
    rb"|%% ?\d\d ?(?P<huawei>\w+/(?P<rank>\d)/[\w.-]+)(?:\(\w\))?(?:\[\d+\])?:)"
)

_PRIORITY = re.compile(rb"\s*(?:\d{1,6} (?=<))?(?:<(?P<priority>\d{1,3})> *)?")
_RFC_5424 = re.compile(
    rb"\d (?P<time>-|\d{4}-\S+(?: [+-]\d\d:\d\d)?) (?P<host>\S+) (?P<app>\S+) \S+ (?P<id>\S+) "
    rb'(?:-|(?:\[(?:[^\]"\\]|\\.|"(?:[^"\\]|\\.)*")*\])+)(?: +|$)'
)
_HEADER = re.compile(
    rb"[#%]?(?P<time>"
    + _STAMP
    + rb"(?!"
    + _ZONE
    + rb" ?:)"
    + _ZONE
    + rb"?"
    + _YEAR
    + rb") +(?P<host>"
    + _HOST
    + rb") +"
)
_TABBED_HEADER = re.compile(rb"(?P<time>" + _STAMP + rb")\t\w+\.\w+\t(?P<host>" + _HOST + rb")\t")
_TIME_ALONE = re.compile(rb"(?P<time>" + _STAMP + rb") +")
_KNOWN_ZONE = rb"(?: [A-Z]{2,6}(?<=[TCZ])(?:" + _HOURS + rb")?(?= ?:))"
_CAPITAL_ZONE = rb"(?: [A-Z]{2,6}(?:" + _HOURS + rb")?(?= ?:))"
_DEVICE_TIME = (
    rb"[*.]?(?P<time>" + _STAMP + rb"(?:(?<=[.]\d\d\d)" + _ANY_ZONE + rb"|ZONE)?" + _YEAR + rb")"
)
_VENDOR_FORM = (
    rb"(?:\S+#)?(?:\d*: +)*(?:(?P<origin>" + _NAME + rb")(?:: +| +(?=\w+/)))??(?:\d+: +)*"
    rb"(?:\w+/\w+/[\w/]+:)?"
    rb"(?:" + b"TIME" + rb"(?: ?: +| +(?:(?P<host>" + _NAME + rb"):? +)??)"
    rb"|(?:" + _CLOCK + rb"|\d+[a-z]\d+[a-z]): +)?"
    rb"(?:(?P<app>" + _NAME + rb")(?:\[\d+\])?: +)?\*?" + _MNEMONIC
)
_OF_IOS = re.compile(rb"\d+: |[*.][A-Za-z]|\w+/\w+/")
_IOS_TIME = _DEVICE_TIME.replace(b"ZONE", _ANY_ZONE + b"|" + _CAPITAL_ZONE)
_IOS = re.compile(_VENDOR_FORM.replace(b"TIME", _IOS_TIME))
_VENDOR = re.compile(_VENDOR_FORM.replace(b"TIME", _DEVICE_TIME.replace(b"ZONE", _KNOWN_ZONE)))
_ANYWHERE = re.compile(rb"(?<!\w)" + _MNEMONIC)
_ANY_TIME = re.compile(_IOS_TIME)
_APP = re.compile(rb"(?P<app>[^\s:\[\]]+)(?:\[[^\s\]]*\]:?|:)(?: +|$)")
_BARE_APP = re.compile(rb"(?P<app>[A-Za-z][\w./-]*) +")
_JUNOS = re.compile(rb"(?P<junos>[A-Z][A-Z\d]{0,20}(?:_[A-Z\d]{1,20}){1,9}):")
_HUAWEI_TRAP = re.compile(rb"(?P<huawei>[A-Za-z]\w*/(?P<rank>\d)/[\w.-]+):")
_AS_AN_APP = re.compile(rb"%(?P<cisco>\w+(?:-\w+){0,3}?-(?P<level>\d)-\w+):?")


class Parts(NamedTuple):
    """Each is empty if the line lacks it. The message runs on to the line's end."""

    priority: Span = _NONE
    time: Span = _NONE
    host: Span = _NONE
    app: Span = _NONE
    alarm: Span = _NONE
    level: Span = _NONE
    device_time: Span = _NONE
    message: Span = _NONE


def parts_of(line: bytes) -> Parts:
    """Split a line. One with neither a header nor a mnemonic, such as a banner, has no alarm."""
    start = _PRIORITY.match(line)
    assert start is not None
    parts = Parts(priority=_span(start, "priority"))
    if modern := _RFC_5424.match(line, start.end()):
        return _of_rfc_5424(line, modern, parts)
    header = _HEADER.match(line, start.end()) or _TABBED_HEADER.match(line)
    if header:
        parts = parts._replace(time=header.span("time"), host=header.span("host"))
    at = (header or start).end()
    if vendor := _vendor(line, at) or (header and _HUAWEI_TRAP.match(line, at)):
        return _with_mnemonic(parts, vendor)
    if not header and (header := _TIME_ALONE.match(line, at)):
        parts, at = parts._replace(time=header.span("time")), header.end()
    app = _APP.match(line, at) if header else None
    # A program may quote a mnemonic, but a sequence number is no program.
    if not (app and re.search(rb"[a-z]", app["app"])) and (loose := _ANYWHERE.search(line, at)):
        since = start.end() if parts.host == _NONE else at
        own = _span(_ANY_TIME.search(line, since, loose.start()), "time")
        time = own if parts.host == _NONE else parts.time
        return _with_mnemonic(parts._replace(time=time, device_time=own), loose)
    # rsyslog writes no colon after the program of an RFC 5424 message.
    if not (app := app or (_BARE_APP.match(line, at) if parts.host != _NONE else None)):
        return parts._replace(message=(at, at))
    parts = parts._replace(app=app.span("app"), alarm=app.span("app"), message=(app.end(),) * 2)
    return _with_mnemonic(parts, tag) if (tag := _JUNOS.match(line, app.end())) else parts


def _vendor(line: bytes, at: int) -> re.Match[bytes] | None:
    """A counter or a mark before the time shows IOS, after whose time no host can come."""
    return (_IOS if _OF_IOS.match(line, at) else _VENDOR).match(line, at)


def _of_rfc_5424(line: bytes, header: re.Match[bytes], parts: Parts) -> Parts:
    time, host, app, own_id = (
        _NONE if header[name] == b"-" else header.span(name)
        for name in ("time", "host", "app", "id")
    )
    at, alarm = header.end(), app if own_id == _NONE else own_id
    parts = parts._replace(time=time, host=host, app=app, alarm=alarm, message=(at, at))
    if vendor := _vendor(line, at) or (own_id == _NONE and _JUNOS.match(line, at)):
        return _with_mnemonic(parts, vendor)
    # A relay takes a mnemonic that comes first for the name of a program.
    if vendor := _AS_AN_APP.fullmatch(line, *app):
        return _with_mnemonic(parts, vendor)._replace(app=_NONE, message=(at, at))
    return parts


def _with_mnemonic(parts: Parts, vendor: re.Match[bytes]) -> Parts:
    """What a relay's header says comes before what the device says."""

    def first(*spans: Span) -> Span:
        return next((span for span in spans if span != _NONE), _NONE)

    own_time, app = _span(vendor, "time"), _span(vendor, "app")
    host = first(parts.host, _span(vendor, "origin"), _span(vendor, "host"))
    if host == _NONE and app != _NONE and vendor.string[app[1]] == ord(":"):
        host, app = app, _NONE
    return parts._replace(
        time=first(parts.time, own_time),
        host=host,
        app=first(app, parts.app),
        alarm=first(*(_span(vendor, name) for name in ("cisco", "huawei", "junos"))),
        level=first(_span(vendor, "level"), _span(vendor, "rank")),
        device_time=first(own_time, parts.device_time),
        message=(vendor.end(),) * 2,
    )


def _span(match: re.Match[bytes] | None, name: str) -> Span:
    return match.span(name) if match and name in match.re.groupindex and match[name] else _NONE
