"""Zones, ends, years and tables as other tools write them: each is understood, or reported."""

import json
import os

import pytest

from oncewatch.job.plan import load_plan
from oncewatch.job.reading.advice.survey import Survey
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.settings import load_settings
from oncewatch.operators.records import iso
from oncewatch.rules.errors import UsageError
from tests.support.runs import Reading, write_rules

RULE = {"name": "any", "sequence": [{}], "frequency": "distinct", "by": "host"}
CLEARS = {"name": "clears", "sequence": [{"cleared": "link down"}], "by": "host"}
SHARE = {"per": "site", "at_least": "50%"}
NEW_YORK = {"timezone": "America/New_York"}
LINE = "{} 08:00:00 r1 %LINK-3-UPDOWN: x\n"


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture
def read(tmp_path):
    rules = write_rules(tmp_path / "rules.yaml", RULE, CLEARS)
    return lambda *paths, **flags: Reading(rules, *paths, **flags)


@pytest.fixture
def advised(read, write):
    """Read a text with the flags that `inspect` gives it, and return its events."""

    def advised(text):
        path, flags = write("alarms", text), {}
        words = Survey(path, ReadOptions(), None).flags
        for flag, value in zip(words[::2], words[1::2], strict=True):
            flags.setdefault(flag[2:].replace("-", "_"), []).append(value)
        reading = read(
            path, **{k: v if k in ("map", "clear_when") else v[0] for k, v in flags.items()}
        )
        assert (reading.rejects, list(reading.reader.warnings())) == ([], [])
        return [(time[11:16], name) for time, name in reading.events()]

    return advised


@pytest.fixture
def plan(tmp_path, write):
    def plan(incident=SHARE, flags=(), **texts):
        texts = {"inventory": "site,host\nN,r1\nN,r2\nS,r3\n"} | texts
        files = {name: write(name, text) for name, text in texts.items()}
        rules = write_rules(tmp_path / "rules.yaml", RULE | {"incident": incident})
        return load_plan(load_settings({"rules": rules, **files, **dict(flags)}))

    return plan


STATED = [
    ("Time (UTC+08:00),alarm,host\n2024-03-21 21:30,a,r1\n", "--timezone Etc/GMT-8"),
    ("Time (GMT+5:30),alarm,host\n2024-03-21 19:00,a,r1\n", "--timezone Asia/Kolkata"),
    ("Time zone: US/Eastern\n\ntime,alarm,host\n2024-03-21 09:30,a,r1\n", "--timezone US/Eastern"),
    ("time,tz,alarm,host\n2024-03-21 14:30,Europe/Berlin,a,r1\n", "--map time=time+tz"),
    ("time,half,alarm,host\n2024-03-21 01:30,PM,a,r1\n", "--map time=time+half"),
]


@pytest.mark.parametrize(("text", "said"), STATED)
def test_a_part_of_the_time_outside_its_cell_is_named_and_then_read(
    read, write, advised, text, said
):
    (warning,) = read(write("a.csv", text)).reader.warnings()
    assert said in warning and advised(text) == [("13:30", "a")]


@pytest.mark.parametrize(
    ("header", "zone", "is_said"),
    [
        ("Time (UTC)", "America/New_York", True),
        ("time_utc", "Europe/London", True),
        ("Time (EDT)", "UTC", True),
        ("Time (EDT)", "America/New_York", False),
        ("Time (UTC+01:00)", "Europe/Paris", False),
        ("Time (UTC)", "UTC", False),
        ("EVENT TIME (NT)", "UTC", False),
    ],
)
def test_a_zone_in_the_header_is_held_against_the_flag(read, write, header, zone, is_said):
    path = write(
        "a.csv", f"Made 2024-07-22 08:00 CET\n{header},alarm,host\n2024-07-21 08:00,a,r1\n"
    )
    warnings = list(read(path, timezone=zone, map=[f"time={header}"]).reader.warnings())
    assert [f"{header!r} says" in warning for warning in warnings] == [True] * is_said


def states(raised, cleared, column="state"):
    rows = [(f"2024-03-21 08:0{n}", [raised, cleared][n % 2]) for n in range(4)]
    return f"time,alarm,host,{column}\n" + "".join(f"{t},link down,r1,{s}\n" for t, s in rows)


@pytest.mark.parametrize(
    "text",
    [
        states("Triggered", "Reset"),
        states("+", "-"),
        states("HARD (CRITICAL),too high", "HARD (OK),fine", "state,output"),
        "alarm,host,time,Restored\n"
        "link down,r1,2024-03-21 08:00,2024-03-21 08:01\n"
        "link down,r1,2024-03-21 08:02,2024-03-21 08:03\n",
        states("updated from OK to ALARM", "updated from ALARM to OK"),
        states("Alerting,Normal", "Normal,Alerting", "newState,prevState"),
        "alarm,host,Start Date,Start Time,End Date,End Time\n"
        "link down,r1,21/03/2024,08:00,21/03/2024,08:01\n"
        "link down,r1,21/03/2024,08:02,21/03/2024,08:03\n",
        "alarm,host,time,Cancel Time\n"
        "link down,r1,2024-03-21 08:00,\nlink down,r1,2024-03-21 08:00,2024-03-21 08:01\n"
        "link down,r1,2024-03-21 08:02,\nlink down,r1,2024-03-21 08:02,2024-03-21 08:03\n",
    ],
)
def test_clears_are_found_however_they_are_marked(advised, text):
    raised, cleared = "link down", "link down (cleared)"
    expected = [(f"08:0{n}", [raised, cleared][n % 2]) for n in range(4)]
    assert list(dict.fromkeys(advised(text))) == expected


@pytest.mark.parametrize(
    "cells",
    [
        ("Alerting,Normal", "Normal,Alerting", "new,prev"),
        ("Bad,too high", "Normal,fine", "new,text"),
    ],
)
def test_no_other_column_that_alternates_is_taken_to_mark_clears(write, cells):
    header, *rows = states(*cells).splitlines(True)
    path = write("a.csv", "".join([header, *rows[1:], *rows * 20]))
    assert Survey(path, ReadOptions(), None).flags == ["--clear-when", "new=Normal"]


def test_clears_with_names_of_their_own_are_said_and_paired_for_rules_that_need_them(write, read):
    text = states("link down,error", "link up,success", "alarm,type")
    path = write("a.csv", text.replace("link down,r1", "r1").replace("alarm,host", "host"))
    reading = read(path)
    assert "have names of their own" in " ".join(reading.reader.warnings())
    assert Survey(path, ReadOptions(), None).flags == []
    flags = Survey(path, ReadOptions(), reading.plan.locator()).flags
    assert flags == ["--pair", "link down=link up"]


def test_the_alarm_is_in_a_column_that_its_clear_shares(write):
    rows = [
        "Ping,Down,no answer came",
        "Ping,Up,fine again",
        "Load,Down,far too high",
        "Load,Up,low",
    ]
    lines = (f"17110080{n:02},r1,{row}" for n, row in enumerate(rows * 2))
    path = write("a.csv", "\n".join(["time,host,Type,Status,Message", *lines]))
    flags = Survey(path, ReadOptions(), None).flags
    assert flags == ["--map", "alarm=Type", "--clear-when", "Status=Up"]


def test_a_ticket_or_a_text_with_the_device_is_not_taken_for_the_alarm(write):
    rows = (
        f"1711008{n:03},sw{n % 3},{a},{a} on sw{n % 3},Alert{n:07}"
        for n, a in enumerate(["fan slow", "link down"] * 4)
    )
    path = write("a.csv", "\n".join(["time,node,type,description,alert", *rows]))
    assert Survey(path, ReadOptions(), None).flags == ["--map", "alarm=type"]


def test_a_plain_log_keeps_the_name_of_its_zone(write, read):
    path = write("a.log", '7 2024/03/21 09:00:00.00 CET MINOR: SNMP #2004 Base\n"Link Down"\n' * 3)
    _, pattern = Survey(path, ReadOptions(), None).flags
    times = read(path, extract=[pattern], map=["host=file"]).times
    assert list(map(iso, times)) == ["2024-03-21T08:00:00.000Z"] * 3


def test_an_error_names_the_column_that_has_the_devices(plan):
    with pytest.raises(UsageError, match="the column 'cmdb_ci'"):
        plan(maintenance=work("number,cmdb_ci", "CHG1,r1"))


def test_kiwi_syslog_has_its_host(write, read):
    path = write("a.txt", "2024-03-21 08:00:00\tLocal7.Error\t10.0.0.1\t7: %LINK-3-UPDOWN: x\n" * 2)
    assert Survey(path, ReadOptions(), None).flags == ["--preset", "syslog"]
    found = read(path, preset="syslog").outcome().frequencies
    assert [own["location"] for own in found] == [{"host": "10.0.0.1"}] * 2


@pytest.mark.parametrize("flags", [{"timezone": "Europe/Paris"}, {"zone": ["DST=+02:00"]}])
def test_an_offset_with_dst_needs_its_zone(write, read, flags):
    path = write("a.log", "Jul 21 2024 10:00:00+01:00 DST r1 %%01IFNET/4/LINK_STATE(l)[1]:x\n")
    assert list(map(iso, read(path, preset="syslog", **flags).times)) == [
        "2024-07-21T08:00:00.000Z"
    ]
    with pytest.raises(UsageError, match="--zone DST=ZONE"):
        read(path, preset="syslog", **NEW_YORK)


@pytest.mark.parametrize(
    ("logs", "years"),
    [
        ({"r-2024-12-31.log": ["Dec 31"], "r-2025-02-03.log": ["Feb  3"]}, [2024, 2025]),
        ({"a.log": ["Nov 28", "Dec 20", "Jan  3"], "b.log": ["Jan  3"]}, [2024, 2024, 2025, 2025]),
        ({"a.log": ["Jan  3"], "b.log": ["Jun 20"], "c.log": ["Dec 20"]}, [2024] * 3),
        ({"a.log": ["Jan  3", "Jun 20", "Nov 30"], "b.log": ["Dec 20"]}, [2024] * 4),
        (
            {
                "a.log": ["Dec 28", "Jan  4", "Apr  1", "Aug  1"],
                "b.log": ["Jan  3", "May  1", "Aug  1"],
            },
            [2024] + [2025] * 6,
        ),
        ({"a.log": ["Mar  3"], "b.log": ["Oct 20"]}, [2024] * 2),
    ],
)
def test_logs_follow_each_other_across_new_year_only_if_they_lie_close(write, read, logs, years):
    paths = [write(name, "".join(map(LINE.format, days))) for name, days in logs.items()]
    for path in paths:
        os.utime(path, (1_760_000_000,) * 2)
    assert [int(iso(own)[:4]) for own in read(*paths, preset="syslog", year=2024).times] == years


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("Start (UTC),End (UTC),host\n2024-03-21 08:00,2024-03-21 10:00,r1\n", NEW_YORK),
        ("start_utc,end_utc,host\n2024-03-21 08:00,2024-03-21 10:00,r1\n", NEW_YORK),
        ("Start (EDT),End (EDT),host\n2024-03-21 04:00,2024-03-21 06:00,r1\n", NEW_YORK),
        ("Start (EDT),End,host\n2024-03-21 04:00,2024-03-21 06:00,r1\n", {"zone": ["EDT=-04"]}),
        ("Start (UTC+08:00),End,host\n2024-03-21 16:00,2024-03-21 18:00,r1\n", {}),
        ("All times US/Eastern\n\nstart,end,host\n2024-03-21 04:00,2024-03-21 06:00,r1\n", {}),
        ("Start Date,Start Time,End Date,End Time,host\n2024-03-21,8:00,2024-03-21,10:00,r1\n", {}),
        ("Planned start date,end_date,host\n2024-03-21 08:00,2024-03-21 10:00,r1\n", {}),
        ("Custom field (Planned start),end,host\n2024-03-21 08:00,2024-03-21 10:00,r1\n", {}),
    ],
)
def test_a_window_has_the_times_that_its_table_states(plan, text, flags):
    (row,) = (loaded := plan(flags=flags, maintenance=text)).maintenance.rows
    assert [iso(row.start)[11:16], iso(row.end)[11:16]] == ["08:00", "10:00"]
    assert list(loaded.warnings()) == []


def test_a_table_is_refused_whose_zone_is_only_abbreviated(plan):
    with pytest.raises(UsageError, match=r"says that the times are in EDT.*--zone EDT=ZONE"):
        plan(maintenance="Start (EDT),End (EDT),host\n2024-03-21 04:00,2024-03-21 06:00,r1\n")


def work(columns, *rows):
    return f"start,end,{columns}\n" + "".join(f"2024-03-21,2024-03-22,{row}\n" for row in rows)


PAGE = {"next": "?offset=1", "results": [{"site": "N", "host": "r1"}]}


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"maintenance": work("note", "Upgrade r1.")}, "whole network, and not just the 'r1'"),
        ({"maintenance": work("host,note", "r1,", ",x")}, ":3 names no location"),
        ({"maintenance": work("note", "drill")}, None),
        ({"maintenance": work("host,rule", "r1,", ",any")}, None),
        ({"maintenance": work("site,host", "S,r1")}, "no location with site 'S', host 'r1'"),
        ({"maintenance": work("site,host", "N,r1")}, None),
        ({"maintenance": work("host,state,active", "r1,Closed,false")}, "another column calls"),
        ({"inventory": 'site,host\nN,"r-1, r-2"\n'}, "'r-1, r-2', each of which is taken for one"),
        ({"inventory": 'site,host\n"Paris, TX",NA\n'}, None),
        ({"inventory": "site,host\nN,r1\nN,N/A\n"}, "'N/A', which is taken for a name"),
        ({"inventory": "site,host,Status\nN,r1,Active\nN,r2,Planned\n"}, "1 rows whose 'Status'"),
        ({"inventory": "site,host\nN,r1\nN.,r2\n"}, "'N' and 'N.'"),
        ({"inventory": json.dumps(PAGE)}, "a further page follows"),
        ({"inventory": json.dumps(PAGE, indent=1)}, "a further page follows"),
        ({"inventory": json.dumps(PAGE | {"next": None})}, None),
    ],
)
def test_what_could_change_a_scope_or_a_total_is_said(plan, tables, said):
    assert [said in warning for warning in plan(**tables).warnings()] == [True] * bool(said)


def test_a_share_that_leaves_out_what_is_not_in_service_has_no_warning(plan):
    inventory = "site,host,Status\nN,r1,Active\nN,r2,Planned\n"
    assert not list(plan(SHARE | {"of": {"status": "Active"}}, inventory=inventory).warnings())


@pytest.mark.parametrize(
    ("links", "said"),
    [
        ("parent,child,Status\nr1,r2,Connected\nr1,r3,Planned\n", "takes them for links that work"),
        ('parent,child\n"r1,r2",r3\n', "'r1,r2', each of which is taken for one name"),
    ],
)
def test_a_link_that_may_not_be_one_is_said(plan, links, said):
    incident = {"at_least": 1, "caused_by": [{"rule": "any", "via": "topology"}]}
    (warning,) = plan(incident, topology=links).warnings()
    assert said in warning
