"""`--extract`, `--pair`, years, and snmptrapd's log."""

import json
import random
import time
from datetime import datetime, timedelta

import pyarrow as pa
import pytest

from oncewatch.job.reading.events import timecolumn
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.formats import text
from oncewatch.job.reading.formats.traps import parse_trap
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.records import iso
from oncewatch.rules import UsageError
from tests.support.runs import Reading, write_rules
from tests.support.shapes import T, rejected, sites

LINE = r"line=^(?:(?P<time>\d+)|\?) (ALARM|alarm) (?<alarm>\w+) at (?P<site>\S+)"


def test_a_plain_log(read):
    reading = read(
        f"# log\n{T} ALARM a at x\n{T} other\n? alarm a at y\n{T + 1} alarm b at x", extract=[LINE]
    )
    assert (sites(reading), rejected(reading), reading.records) == (["x"], [(4, "bad-time")], 5)


def test_each_pattern_sets_its_columns_only_where_it_matches(read):
    patterns = [
        r"Text=code (?P<ALARM>\w)|(?P<site>none)",
        r"file=(?P<site>\d)$",
        r"text=@(?P<site>\w)",
    ]
    rows = [{"time": T, "alarm": "a", "text": ""}, {"time": T + 1, "alarm": "x", "text": "code b"}]
    rows += [row | {"text": f"{row['text']} @z"} for row in rows]
    as_csv = "time,alarm,text\n" + "".join(",".join(map(str, row.values())) + "\n" for row in rows)
    for content in (as_csv, json.dumps(rows)):
        assert sites(read(content, extract=patterns)) == ["0", "z"]


def test_a_table_may_have_its_own_line_and_file(read):
    content = f"time,line,file\n{T},is a,x\n{T + 1},is b,x\n"
    assert sites(read(content, extract=["line=is (?P<alarm>.)"], map=["site=file"])) == ["x"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"extract": ["line=(a)"]}, "no named group"),
        ({"extract": ["(?P<a>x=y)"]}, "COLUMN=PATTERN"),
        ({"extract": [r"line=(?P<a>x)\1"]}, "not an RE2 pattern"),
        ({"extract": ["line=(?P<a>" + "x" * 4000 + ")"]}, "limit of 4,000 characters"),
        ({"extract": ["line=(?P<a>((x{999}){999}){999})"]}, "not an RE2 pattern"),
        ({"extract": ["txt=(?P<site>.)"]}, "no column 'txt'"),
        ({"clear_when": ["alarm~("]}, "not an RE2 pattern"),
        ({"pair": ["a=c", "b=c"]}, "a clear ends one alarm"),
        ({"year": "24"}, "not a year"),
    ],
)
def test_a_wrong_flag_is_refused(read, flags, message):
    with pytest.raises(UsageError, match=message):
        read(f"time,alarm,site\n{T},a,x\n", **flags)


def years(dates, **how):
    times, _ = TimeReader(ReadOptions(year=how.pop("year", None)), **how).read(
        pa.array([f"{date} 08:00:00" for date in dates.split(", ")])
    )
    return [int(iso(time)[2:4]) if time > 0 else None for time in times.tolist()]


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        ("Dec 31, Jan 1, Jul 1, Dec 2, Jan 9", [23, 24, 24, 24, 25]),
        ("Dec 31, Jan 1, Dec 31, Jan 1", [23, 24, 23, 24]),
        ("Jan 2, Dec 31", [23, 22]),
        ("Mar 5, Nov 20", [23, 23]),
        ("Dec 5, Mar 1, Dec 5", [23, 24, 23]),
        ("Jan 10, Nov 3, Jan 10", [23, 23, 23]),
        ("Jan 5, Dec 31, Jan 6", [23, 23, 24]),
        ("Feb 29, Jun 1, Dec 31, Feb 29", [None, 23, 23, 24]),
    ],
)
def test_the_year_rolls_over(dates, expected):
    assert years(dates, year=2023) == expected


def test_a_live_job_takes_the_nearest_year(monkeypatch):
    for now, expected in ((1_704_100_000, [23, 24, 24]), (1_703_900_000, [23, 24, 24])):
        monkeypatch.setattr(time, "time", lambda now=now: now)
        assert years("Dec 31, Jan 1, Feb 29", live=True) == expected


FORMS = [
    "%b %d %H:%M:%S",
    "%d/%m/%Y %H:%M:%S,%f",
    "%Y %b %d %H:%M:%S.%f CET",
    "%d %b %Y %I:%M:%S %p",
]
FORMS += [
    "%d/%b/%Y:%H:%M:%S +0100",
    "%Y-%m-%d %H:%M:%S:123",
    "%H:%M:%S %d.%m.%Y",
    "%Y-%m-%d 24:00:%S",
]


@pytest.mark.parametrize("seed", range(4))
def test_times_read_in_bulk_equal_those_read_one_by_one(monkeypatch, seed):
    pick, start, texts = random.Random(seed), datetime(2024, 3, 31, 1), []
    for _ in range(3000):
        written = (start + timedelta(seconds=pick.uniform(0, 9000))).strftime(pick.choice(FORMS))
        at = pick.randrange(10 * len(written))
        texts.append(
            written[:at] + pick.choice("069:., +x") * (at < len(written)) + written[at + 1 :]
        )
    options, results = ReadOptions(timezone="Europe/Paris", date_order="dmy", year=2024), []
    for few in (0, len(texts)):
        monkeypatch.setattr(timecolumn, "_FEW", few)
        times, faults = TimeReader(options, is_unordered=True).read(pa.array(texts))
        results.append([faults.get(row, time) for row, time in enumerate(times.tolist())])
    assert [text for text, fast, plain in zip(texts, *results, strict=True) if fast != plain] == []
    assert 100 < len(faults) < 1000


VIA = "UDP: [10.0.0.9]:1024->[10.0.0.2]:162"
TRAPS = f"""NET-SNMP version 5.9.3
2024-03-05 08:00:00 r1 [{VIA}]:
DISMAN-EVENT-MIB::sysUpTimeInstance = Timeticks: (9) 0:00:00.09\tSNMPv2-MIB::snmpTrapOID.0 = OID: \
IF-MIB::linkDown\tIF-MIB::ifIndex.3 = INTEGER: 3\tIF-MIB::ifOperStatus.3 = INTEGER: down(2)
2024-03-05 08:00:01 {VIA} [{VIA}]:
.1.3.6.1.6.3.1.1.4.1.0 = OID: .1.3.6.1.6.3.1.1.5.3\t.1.3.6.1.4.1.9.7.1 = STRING: "a \\"b\\"\tc
NET-SNMP d"\t.1.3.6.1.4.1.9.8 = Hex-STRING: 00 11\x20
22 \tiso.3.6.1.2.1.2.2.1.1.4 = INTEGER: 4
2024-03-05 08:00:02 r1 [10.0.0.1] (via {VIA}) TRAP, SNMP v1, community public
\tSNMPv2-SMI::enterprises.9 Link Up Trap (0) Uptime: 0:00:00.09
\tIF-MIB::ifIndex.3 = INTEGER: 3
2024-03-05 08:00:03 0.0.0.0 [0.0.0.0] (via {VIA}) TRAP, SNMP v1, community public
\tiso.3.6.1.4.1.9 Enterprise Specific Trap (17) Uptime: 0:00:00.09

2024-03-05 08:00:04 NET-SNMP version 5.9.3 Stopped.
2024-03-05 08:00:05 r1 [{VIA}]:
"""


@pytest.mark.parametrize("chunk_bytes", [50, 1 << 20])
def test_traps_of_both_versions_with_and_without_mibs(tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk_bytes)
    odd = {"1.3.6.1.4.1.9.7": 'a "b" c NET-SNMP d', "1.3.6.1.4.1.9.8": "00 11 22", "ifIndex": 4}
    rules = write_rules(
        tmp_path / "r.yaml",
        {
            "name": "back",
            "sequence": ["linkDown", {"cleared": "linkDown"}],
            "within": "1m",
            "by": ["host", "ifIndex"],
        },
        {"name": "odd", "sequence": [{"alarm": "linkDown", "where": odd}], "by": "host"},
        {"name": "status", "sequence": [{"where": {"ifOperStatus": "down"}}], "by": "address"},
        {"name": "own", "sequence": ["1.3.6.1.4.1.9.0.17"], "by": "resource"},
    )
    (path := tmp_path / "traps.log").write_text(TRAPS)
    read = Reading(rules, path, preset="snmptrapd", pair=["linkDown=linkUp"])
    assert sorted((u["rule"], *u["location"].values()) for u in read.outcome().frequencies) == [
        ("back", "r1", "3"),
        ("odd", "10.0.0.9"),
        ("own", "10.0.0.9"),
        ("status", "10.0.0.9"),
    ]
    assert (read.records, rejected(read)) == (7, [(15, "bad-record")])


def test_a_trap_that_went_through_syslog():
    trap = "#012".join(TRAPS.split("\n")[1:3]).replace("\t", "#011")
    found = parse_trap(f"Mar  5 08:00:00 noc snmptrapd[7]: {trap}")
    assert (found["host"], found["alarm"], found["ifIndex"]) == ("r1", "linkDown", "3")
