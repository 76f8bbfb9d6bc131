"""Made-up lines in each form that the RFCs and the vendors' guides describe."""

import random
import string

import pyarrow as pa
import pytest

from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.formats import syslog
from oncewatch.job.reading.formats.syslogforms import parts_of
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.records import iso
from tests.support.needs import shared
from tests.support.runs import Reading, write_rules

LINK, DOWN = "LINK-3-UPDOWN", "Interface Gi0/1, changed state to down"
XR, NX, VRP = "PKT_INFRA-LINK-3-UPDOWN", "ETHPORT-5-IF_DOWN", "IFNET/4/LINK_STATE"
AT = "Mar  5 08:00:00"
# Each is at 08:00:00 UTC on 5 March 2024, and has its host, app, severity, alarm and message.
LINES = {
    f"<34>{AT} r1 su: it failed": "r1|su|critical|su|it failed",
    f"{AT} 007 alarmd[412]: raised: hum ": "007|alarmd||alarmd|raised: hum",
    f"{AT} 2024 postfix/smtpd[1]: 50% full": "2024|postfix/smtpd||postfix/smtpd|50% full",
    f"{AT} EAST kernel: [ 1.5] oops": "EAST|kernel||kernel|[ 1.5] oops",
    f"{AT} fe80::1 ntpd[9]: step": "fe80::1|ntpd||ntpd|step",
    "2024-03-05T08:00:00Z r1 alarmd it is: so": "r1|alarmd||alarmd|it is: so",
    f"<13>{AT} cron[3]: ran": "|cron|notice|cron|ran",
    f"{AT} r1 sudo: ann ran grep %{LINK}: x": f"r1|sudo||sudo|ann ran grep %{LINK}: x",
    "2024-03-05T09:00:00.000123+01:00 r1.example sshd[2]: bye": "r1.example|sshd||sshd|bye",
    "<165>1 2024-03-05T08:00:00.000Z r1 app 9 ID47 - it: is": "r1|app|notice|ID47|it: is",
    '<14>1 2024-03-05T03:00:00-05:00 r1 app - - [a b="]: \\""][c] hi': (
        "r1|app|informational|app|hi"
    ),
    "<14>1 2024-03-05T08:00:00Z - app - - -": "|app|informational|app|",
    f"<187>1 2024-03-05T08:00:00Z r1 52 - - -  *Mar  1 00:00:09: %{LINK}: x": (
        f"r1|52|error|{LINK}|x"
    ),
    f"<187>1 2024-03-05T08:00:00Z r1 %{LINK} - - -  x": f"r1||error|{LINK}|x",
    f"*{AT}.000: %{LINK}: {DOWN}": f"||error|{LINK}|{DOWN}",
    f"000123: .{AT} UTC: %{LINK}: x": f"||error|{LINK}|x",
    f"Mar  5 2024 09:00:00.000 CET: %{LINK}: x": f"||error|{LINK}|x",
    f"<187>52: r1: 000051: {AT}: %{LINK}: x": f"r1||error|{LINK}|x",
    f"{AT} RTR: %{LINK}: x": f"RTR||error|{LINK}|x",
    f"{AT} 10.0.0.1 118: *Mar  1 00:00:09.431: %{LINK}: x": f"10.0.0.1||error|{LINK}|x",
    f"{AT} r1 118: 2w3d: %SYS-SP-5-RESTART: x": "r1||notice|SYS-SP-5-RESTART|x",
    f"r1(config-if)#*{AT}: %{LINK}: x": f"||error|{LINK}|x",
    f"RP/0/RP0/CPU0:{AT}.000 : ifmgr[2]: %{XR} : x ": f"|ifmgr|error|{XR}|x",
    f"<187>9: r1 LC/0/2/CPU0:2024 {AT} UTC: ifmgr[2]: %{XR} : x": f"r1|ifmgr|error|{XR}|x",
    f"{AT} r1 9: LC/0/0/CPU0:Mar  5 14:00:02.886 +06: ifmgr[2]: %{XR} : x": (
        f"r1|ifmgr|error|{XR}|x"
    ),
    f"2024 {AT} nx1 %{NX}: x": f"nx1||notice|{NX}|x",
    f"2024 {AT}.000 UTC nx1 %$ VDC-1 %$ %{NX}: x": f"nx1||notice|{NX}|x",
    f"{AT} nx1 : 2024 Mar  5 04:00:00 EDT: %{NX}: x": f"nx1||notice|{NX}|x",
    f"{AT} UTC : %{NX}: x": f"||notice|{NX}|x",
    f"mar 5 08:00:00 n : 2024 {AT} UTC: %IM-SLOT2-3-X: x": "n||error|IM-SLOT2-3-X|x",
    f"{AT} mx1 mgd[3]: %INTERACT-5-UI_COMMIT: x": "mx1|mgd|notice|INTERACT-5-UI_COMMIT|x",
    "<28>1 2024-03-05T00:00:00.000 -08:00 mx1 rpd 3 RPD_X - x": "mx1|rpd|warning|RPD_X|x",
    f"<189>: 2024 Mar  5 04:00:00 EDT: %{NX}: x": f"||notice|{NX}|x",
    f"{AT}  mx1 mib2d[12]: SNMP_TRAP_LINK_DOWN: ifName ge-0/1/0": (
        "mx1|mib2d||SNMP_TRAP_LINK_DOWN|ifName ge-0/1/0"
    ),
    f"{AT}.000 2024 mx1 rpd[3]: RPD_OSPF_NBRDOWN: x": "mx1|rpd||RPD_OSPF_NBRDOWN|x",
    '<28>1 2024-03-05T08:00:00Z mx1 rpd 3 RPD_X [junos@2636 a="b"] x': "mx1|rpd|warning|RPD_X|x",
    f"<188>Mar  5 2024 08:00:00 ce1 %%01{VRP}(l)[0]:The line": f"ce1||warning|{VRP}|The line",
    f"Mar  5 2024 16:00:00+08:00 ce1 %%01{VRP}(l):CID=0x1;x": f"ce1||warning|{VRP}|CID=0x1;x",
    f"2024-03-05 08:00:00 ce1 %%01{VRP}(s): x": f"ce1||warning|{VRP}|x",
    f"#Mar  5 08:00:00 2024 ce1 {VRP}:OID 1.3 x": f"ce1||warning|{VRP}|OID 1.3 x",
}
NO_ALARMS = [
    "",
    "Log Buffer (2097152 bytes):",
    "Fri Aug  4 10:53:32.831 PDT",
    "\tat the line before",
]
NO_ALARMS += ["    Trap logging: level informational", f"{AT} r1 -- MARK --", "-Traceback= 1A2B 3C"]
NAMES = ["host", "app", "severity", "alarm", "message"]


def columns(lines, names):
    return {n: c.to_pylist() for n, c in syslog.read(pa.array(lines, pa.string()), names).items()}


@pytest.mark.parametrize("line", LINES)
def test_a_line(line):
    found = columns([line], ["time", *NAMES])
    times, faults = TimeReader(ReadOptions(year=2024)).read(pa.array(found["time"]))
    assert "|".join(found[name][0] or "" for name in NAMES) == LINES[line]
    assert (faults, iso(int(times[0]))) == ({}, "2024-03-05T08:00:00.000Z")


def test_the_interface_and_the_devices_own_time():
    lines = [
        f"{AT} r1 7: Mar  1 00:00:09: %{LINK}: {DOWN}",
        f"{AT} r a: ifName ge-0/1/0.3",
        f"{AT} r a: x",
    ]
    assert columns(lines, ["interface", "device_time"]) == {
        "interface": ["Gi0/1", "ge-0/1/0.3", None],
        "device_time": ["Mar  1 00:00:09", AT, AT],
    }


@pytest.mark.parametrize("seed", range(5))
def test_many_lines_at_once_read_as_each_alone(seed):
    pick, classes = (
        random.Random(seed),
        (string.digits, string.ascii_lowercase, string.ascii_uppercase),
    )
    tails = ["", "", " a: b", " 5% [x] é", " FOO_BAR: z", " " + "long " * 80 + ": x"]

    def varied(line):
        chars = (
            next((pick.choice(c) for c in classes if x in c), x) if pick.random() < 0.1 else x
            for x in line
        )
        return "".join(chars)[: pick.choice([999] * 9 + [pick.randrange(60)])] + pick.choice(tails)

    lines = [varied(line) for line in pick.choices([*LINES, *NO_ALARMS], k=4000)]
    found = columns(lines, ["time", "host", "app", "alarm", "message"])
    for row, line in enumerate(lines):
        parts = parts_of(data := line.encode())
        plain = {name: data[slice(*getattr(parts, name))].decode() for name in found}
        plain["message"] = data[parts.message[0] :].decode().strip()
        assert {name: found[name][row] for name in found} == plain, line


def test_every_line_is_accounted_for(tmp_path):
    rules = write_rules(tmp_path / "r.yaml", {"name": "r", "sequence": [LINK], "by": "host"})
    lines = [
        *NO_ALARMS,
        f"{AT} r1 %{LINK}: caf\xe9",
        f"\0\0\xef\xbb\xbf\x1b[31m{AT}\x1b[0m\xc2\xa0r2 %{LINK}: x",
        f"9: 00:01:02: %{LINK}: x",
    ]
    lines += [f"{AT} r1 a[1]: message repeated 5 times: [ x]", f"{AT} r1 a: {'x' * (1 << 20)}"]
    (path := tmp_path / "a.log").write_bytes("\r\n".join(lines).encode("latin-1"))
    read = Reading(rules, path, preset="syslog", year="2024")
    assert (read.records, len(read.events()), sum(b.ignored for b in read.blocks)) == (12, 2, 8)
    assert sorted(reject.reason for reject in read.rejects) == ["bad-time", "too-long"]
    assert [warning[:20] for warning in read.reader.warnings()] == [
        "1 lines hold bytes t",
        "1 lines stand for re",
    ]


def test_the_network_pack_finds_the_bgp_clears_in_real_router_logs():
    logs = shared("data/routers") / "*.log"
    read = Reading("network", logs, preset="syslog", year="2017", extract=["file=(?P<host>[^.]+)"])
    opened = [r for r in read.outcome().incidents if r["status"] == "opened"]
    # The publishers give 10:20, 10:25, 10:30, 10:35 for two leaves, and from 10:40 for the spines.
    assert {r["rule"] for r in opened} == {"bgp-cleared"}
    assert [f"{r['group']['host']} {r['time'][11:16]}" for r in opened] == [
        *("leaf1 10:19", "leaf6 10:24", "spine2 10:29", "leaf2 10:34", "leaf8 10:35"),
        *("spine1 10:39", "spine2 10:40", "spine3 10:41"),
    ]
    assert (read.records, read.rejects) == (1907, [])
