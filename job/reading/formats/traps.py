"""The log of Net-SNMP's snmptrapd, in its own format or Zabbix's, with or without MIBs."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, islice

import numpy as np
import pyarrow as pa

from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.table import Block, LineTable, More, Parser
from oncewatch.job.reading.formats.text import Text, readable
from oncewatch.job.reading.options import MAX_RECORD_BYTES, TOO_LONG
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.names import fold

COLUMNS = ("time", "host", "resource", "address", "alarm", "line")

_SAMPLE = 1000
_MAX_COLUMNS = 2000
_STANDARD_TRAPS = (
    "coldStart", "warmStart", "linkDown", "linkUp", "authenticationFailure", "egpNeighborLoss",
)  # fmt: skip
_V1_TRAPS = ("Cold", "Warm", "Link Down", "Link Up", "Authentication", "EGP")
_TRAP_NAMES = {f"1.3.6.1.6.3.1.1.5.{n}": name for n, name in enumerate(_STANDARD_TRAPS, 1)}
_OBJECT_NAMES = {
    "1.3.6.1.2.1.1.3": "sysUpTime",
    "1.3.6.1.2.1.1.5": "sysName",
    "1.3.6.1.2.1.2.2.1.1": "ifIndex",
    "1.3.6.1.2.1.2.2.1.2": "ifDescr",
    "1.3.6.1.2.1.2.2.1.7": "ifAdminStatus",
    "1.3.6.1.2.1.2.2.1.8": "ifOperStatus",
    "1.3.6.1.2.1.31.1.1.1.1": "ifName",
    "1.3.6.1.2.1.31.1.1.1.18": "ifAlias",
    "1.3.6.1.6.3.1.1.4.1": "snmpTrapOID",
    "1.3.6.1.6.3.18.1.3": "snmpTrapAddress",
}
_STATUS_NAMES = "up", "down", "testing", "unknown", "dormant", "notPresent", "lowerLayerDown"
_STATUSES = {str(number): name for number, name in enumerate(_STATUS_NAMES, 1)}
_ROOTS = {
    "iso": "1",
    "mib-2": "1.3.6.1.2.1",
    "enterprises": "1.3.6.1.4.1",
    "snmpModules": "1.3.6.1.6.3",
}

_STARTS = re.compile(
    r"(?:.{0,200}? snmptrapd\[\d+\]: )?(?P<time>\d{4}-\d\d-\d\d \d\d:\d\d:\d\d) (?:"
    r"(?P<agent>\S+) \[(?P<own>[^\]]*)\] \(via (?P<via>.{0,200}?)\) TRAP, .*"
    r"|(?P<name>.{1,300}?) \[(?P<from>\w+(?:/\w+)?: .{0,200}?)\]:(?=\s|#012|$))"
    r"|(?P<stamp>\d.{10,40}?) "
    # SNMPTT writes a trap as one line, with a text in place of its bindings.
    r'(?:(?P<oid>\.?\d+(?:\.\d+){3,}) (?P<severity>\S+) "[^"]*" \S+ - )?'
    r"ZBXTRAP (?P<sender>\S+)"
)
_OF_ZABBIX = re.compile(r"^\s*([\w:.-]*[.:][\w:.\"-]*) +(?:= |type=\d+ +value=)", re.MULTILINE)
_ADDRESS = re.compile(r"\[([^\]]+)\]")
_V1_TRAP = re.compile(r"\s*(\S+) ([A-Za-z ]+) Trap \(([^)]*)\) Uptime: .*")
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_NEXT_BINDING = rf'\t[\w-]*[.:](?:[^\s"]|{_QUOTED})+ = '
_BINDING = re.compile(
    rf'\s*(?P<object>(?:[^\s"]|{_QUOTED})+) = (?:Wrong Type \([^)]*\): )?'
    r"(?:(?P<type>[A-Za-z][\w -]*): ?)?"
    rf"(?:(?P<quoted>{_QUOTED})|(?P<bare>.*?)(?={_NEXT_BINDING}|\Z))",
    re.DOTALL,
)

Trap = dict[str, str]


class TrapTable(LineTable):
    """A log of snmptrapd, with a record for each trap."""

    is_log = is_sparse = True

    def __init__(self, text: Text, is_known: IsKnown) -> None:
        super().__init__(text)
        self._is_known = is_known
        self._find_columns(_SAMPLE)

    def describe(self) -> str:
        return f"snmptrapd's log, {self.text.encoding}"

    def parser(self, wanted: Sequence[str]) -> Parser:
        def parse(chunk: bytes, line: int, more: More) -> tuple[list[Block], bytes]:
            records = list(_records([chunk]))
            is_cut = more is More.YES or (more is More.PERHAPS and _goes_on(records[-1]))
            is_cut &= len(records[-1]) < MAX_RECORD_BYTES
            unfinished = records.pop() + b"\n" if is_cut else b""
            lines = accumulate((record.count(b"\n") + 1 for record in records), initial=line)
            return [trap_block(zip(lines, records, strict=False), self.origin, wanted)], unfinished

        return parse

    def _find_columns(self, limit: int | None) -> None:
        found = dict.fromkeys(COLUMNS)
        for record in islice(_records(self.text.lines()), limit):
            for name in parse_trap(readable(record)).keys() - found.keys():
                names = [*filter(self._is_known, _prefixes(name)), name]
                found |= dict.fromkeys(names[: -1 if len(found) > _MAX_COLUMNS else None])
        self.columns = list({fold(name): name for name in found}.values())


def trap_block(
    records: Iterable[tuple[int, bytes]], origin: Origin, wanted: Sequence[str]
) -> Block:
    """Return traps as a block. A numeric name stands for any object under it."""
    folded, rejects = {fold(name): name for name in wanted}, []
    columns: dict[str, list[str | None]] = {name: [] for name in wanted}
    positions, texts = [], []
    for position, record in records:
        text = readable(record)
        if len(record) > MAX_RECORD_BYTES:
            rejects.append(Reject("too-long", TOO_LONG, origin.at(position), text))
            continue
        trap = parse_trap(text)
        if "time" in trap and not trap.get("alarm"):
            detail = "the trap is cut short, or has no snmpTrapOID"
            rejects.append(Reject("bad-record", detail, origin.at(position), text))
            continue
        row = {
            folded[own]: value
            for name, value in reversed(trap.items())
            for own in map(str.lower, _prefixes(name))
            if own in folded
        }
        for name, column in columns.items():
            column.append(row.get(name))
        positions.append(position)
        texts.append(text)
    arrays = {name: pa.array(column, pa.string()) for name, column in columns.items()}
    return Block(arrays, np.array(positions, np.int64), texts.__getitem__, rejects)


def parse_trap(record: str) -> Trap:
    """Return a record's columns. One of snmptrapd's own messages has only its `line`."""
    trap = {"line": record}
    if "#012" in record and " snmptrapd[" in record[:200]:
        record = record.replace("#012", "\n").replace("#011", "\t")
    if not (header := _STARTS.match(record)):
        return trap
    (time, host, address), at = _origin(header), header.end()
    trap["time"] = time
    if header["oid"]:
        trap |= {"alarm": _trap_name(header["oid"]), "severity": header["severity"]}
        trap["message"], at = record[at:].strip(), len(record)
    elif header["sender"]:
        record, at = "".join(_OF_ZABBIX.sub(r"\t\1 = ", record[at:]).partition("\t")[1:]), 0
    if header["agent"] and (old := _V1_TRAP.match(record, at)):
        trap["alarm"], at = _v1_name(*old.groups()), old.end()
    while binding := _BINDING.match(record, at):
        name, at = _object_name(binding["object"]), binding.end()
        trap.setdefault(name, _value(name, binding))
    if identifier := trap.get("snmpTrapOID"):
        trap.setdefault("alarm", _trap_name(identifier))
    # A relay sends a trap on under its own name, and adds the address of the agent.
    if trap.get("snmpTrapAddress", address) not in (address, "0.0.0.0", ""):
        host = address = trap["snmpTrapAddress"]
    return trap | {"host": host, "resource": host, "address": address}


def _origin(header: re.Match[str]) -> tuple[str, str, str]:
    """Return a trap's time, its host and its address."""
    if sender := header["sender"]:
        return re.sub(r"^(\d{8})\.", r"\1 ", header["stamp"]), sender, sender
    found = _ADDRESS.search(transport := header["from"] or header["via"])
    host, address = header["name"] or header["agent"], found[1] if found else transport
    if header["own"] not in (None, "0.0.0.0"):
        return header["time"], host, header["own"]
    return header["time"], address if host in (transport, "<UNKNOWN>", "0.0.0.0") else host, address


def _records(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """A trap takes the lines after its header for as long as they can belong to it."""
    trap = b""
    for line in (line for chunk in chunks for line in chunk.split(b"\n")[:-1]):
        starts = _STARTS.match(line[:1000].decode(errors="replace")) is not None
        if trap and (starts or len(trap) > MAX_RECORD_BYTES or _is_own_message(line, trap)):
            yield trap
            trap = b""
        if trap:
            trap += b"\n" + line
        elif starts and b"#012" not in line:
            trap = line
        else:
            yield line
    yield from [trap] if trap else []


def _is_own_message(line: bytes, trap: bytes) -> bool:
    if not re.match(rb"(\d{4}-\S+ \S+ )?(NET-SNMP|Stopping|Cannot|Created|MIB|No access) ", line):
        return False
    return not _is_in_quotes(trap)


def _goes_on(record: bytes) -> bool:
    """Tell whether a trap is plainly not all there yet."""
    header = _STARTS.match(readable(record[:1000]))
    if not header or header["oid"] or b"#012" in record:
        return False
    is_short = record.count(b"\n") < (2 if header["agent"] else 1)
    if header["sender"]:
        is_short = not re.search(rb"snmpTrapOID|3\.1\.1\.4\.1\.0", record)
    return is_short or _is_in_quotes(record)


def _is_in_quotes(record: bytes) -> bool:
    return re.search(rb'STRING: "(?:[^"\\]|\\.)*\Z', record, re.DOTALL) is not None


def _numeric(identifier: str) -> str:
    """Drop the module's name, and write an object that no MIB names as plain numbers."""
    root, dot, rest = identifier.split("::", 1)[-1].lstrip(".").partition(".")
    return _ROOTS.get(root, root) + dot + rest


def _trap_name(identifier: str) -> str:
    numeric = _numeric(identifier)
    return _TRAP_NAMES.get(numeric, numeric)


def _v1_name(enterprise: str, kind: str, specific: str) -> str:
    """Name a trap as its second version does, by RFC 3584."""
    for start, name in zip(_V1_TRAPS, _STANDARD_TRAPS, strict=True):
        if kind.startswith(start):
            return name
    if re.fullmatch(r"\.?\d+", specific):
        return f"{_numeric(enterprise)}.0.{specific.lstrip('.')}"
    return _numeric(specific)


def _object_name(identifier: str) -> str:
    """Leave out the instance, where it is known which part that is."""
    numeric = _numeric(identifier)
    if not numeric[:1].isdigit():
        return "sysUpTime" if numeric == "sysUpTimeInstance" else numeric.partition(".")[0]
    return next((_OBJECT_NAMES[own] for own in _prefixes(numeric) if own in _OBJECT_NAMES), numeric)


def _value(name: str, binding: re.Match[str]) -> str:
    if (quoted := binding["quoted"]) is not None:
        return re.sub(r"\\(.)", r"\1", quoted[1:-1])
    value = " ".join(binding["bare"].split())
    if binding["type"] == "Hex-STRING":
        return _as_text(value) or value
    if short := re.fullmatch(r"([A-Za-z][\w-]*)\(-?\d+\)|\((\d+)\) .*", value):
        value = short[1] or short[2]
    return _STATUSES.get(value, value) if name in ("ifAdminStatus", "ifOperStatus") else value


def _as_text(hexadecimal: str) -> str:
    """Net-SNMP writes a text in hexadecimal if it is not all ASCII, or ends in a zero byte."""
    with suppress(ValueError):
        text = (data := bytes.fromhex(hexadecimal)).decode().removesuffix("\0")
        # Six bytes are more likely a MAC address, and fewer than three a set of bits.
        if len(data) > 2 and not (text.isascii() and len(data) == 6):
            return text if re.sub(r"[\t\r\n]", "", text).isprintable() else ""
    return ""


def _prefixes(name: str) -> Iterator[str]:
    yield name
    for _ in range(min(name.count("."), 128)):
        yield (name := name.rpartition(".")[0])
