"""The maintenance table: its forms, its mistakes, and what it covers."""

import json
from datetime import datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from oncewatch.job.plan import load_plan
from oncewatch.job.settings import load_settings
from oncewatch.operators.records import iso, milliseconds
from oncewatch.rules.errors import UsageError
from tests.support.runs import Reading, oncewatch, write_csv, write_rules

RULE = {"name": "Down", "sequence": ["a"], "by": "cell", "incident": {"at_least": 1}}
WINDOW = "2024-03-21T08:00:00.000Z", "2024-03-21T10:30:00.000Z", {"cell": "007"}
TIMES = "2024-03-21 08:00,2024-03-21 10:30"


@pytest.fixture
def load(tmp_path):
    def load(content, *rules, listed=True, **flags):
        if isinstance(content, str):
            (tmp_path / "work").write_text(content)
        cells = [("N", "S1", "007"), ("N", "S1", "008"), ("S", "S2", "009")]
        flags["inventory"] = listed and write_csv(
            tmp_path / "cells.csv", "district,site,cell", cells
        )
        flags["rules"] = write_rules(tmp_path / "rules.yaml", *(rules or [RULE]))
        return load_plan(load_settings({"maintenance": tmp_path / "work", **flags}))

    return load


def windows(plan):
    assert list(plan.warnings()) == []
    return [(iso(row.start), iso(row.end), row.place) for row in plan.maintenance.rows]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (f"start,end,district,cell\n{TIMES},,007\n", {}),
        (
            "Work for March\n\nCell;Start Time;End Time;Ticket\n"
            " 007 ;21.03.2024 09:00;21.03.2024 11:30;X",
            {"timezone": "Europe/Berlin"},
        ),
        ("start,end,cell\n3/21/2024 8:00 AM,3/21/2024 10:30 AM,007\n", {"date_order": "dmy"}),
        (f"from,to,Cell Name,reason\n{TIMES},007,new antenna\n", {"map": ["cell=Cell Name"]}),
        (json.dumps([{"start": 1711008000, "end": WINDOW[1], "cell": "007", "site": None}]), {}),
    ],
)
def test_a_table_is_read_as_other_tools_write_it(load, text, flags):
    assert windows(load(text, **flags)) == [WINDOW]


def test_date_cells_and_timestamps_are_read(load, tmp_path):
    row = {"start": datetime(2024, 3, 21, 8), "end": datetime(2024, 3, 21, 10, 30), "cell": "007"}
    pyarrow.parquet.write_table(pa.Table.from_pylist([row]), tmp_path / "work")
    assert windows(load(None)) == [WINDOW]
    book, midnights = openpyxl.Workbook(), [datetime(2024, 4, 1), datetime(2024, 4, 2)]
    for cells in (list(row), list(row.values()), [*midnights, "008"]):
        book.active.append(cells)
    book.save(tmp_path / "work")
    assert windows(load(None)) == [
        WINDOW,
        (iso(1711929600000), iso(1712016000000), {"cell": "008"}),
    ]


@pytest.mark.parametrize("text", ["", "start,end,cell\n", "[]"])
def test_a_table_may_be_empty(load, text):
    assert windows(load(text)) == []


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("start,cell\n2024-03-21 08:00,007\n", "needs one column 'end'"),
        ("start,end,cell\n2024-03-21 08:00,,007\n", "work:2: end: the time is empty"),
        ("start,end,cell\nsoon,2024-03-21 08:00,007\n", "work:2: start: cannot read 'soon'"),
        ("start,end\n01/02/2024 08:00,01/02/2024 09:00\n", "--date-order"),
        ("start,end\n2024-03-22 08:00,2024-03-21 08:00\n", "work:2: the end is before the start"),
        (f"start,end,rule\n{TIMES},dwn\n", "work:2: there is no rule 'dwn'; did you mean 'Down'"),
        (f"start,end,district,cel\n{TIMES},N,007\n", "did you mean 'cell'"),
        (f"start,end,district,Cell ID\n{TIMES},N,007\n", "'Cell ID', which is no location"),
        (f"start,end,rack\n{TIMES},R1\n", "'rack', which is no location"),
        (f"start,end,cell\n{TIMES}\n", "cannot read the maintenance table at"),
    ],
)
def test_what_could_cover_the_wrong_locations_is_refused(load, text, said):
    with pytest.raises(UsageError, match=said):
        load(text)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"start,end,cell\n{TIMES},7\n", "work:2: the inventory has no cell '7'"),
        (f"start,end,cell,crew\n{TIMES},007,B\n", "'crew', which is no location, and is passed"),
        (f"start,end,cell\n{TIMES},007\nTotal: 1\n", "work:3 is one cell"),
        ("start,end\n2024-03-21,2024-03-21\n", "work:2: the window has no length"),
    ],
)
def test_what_covers_nothing_is_warned_of(load, text, said):
    (warning,) = load(text).warnings()
    assert said in warning


def test_a_row_covers_what_lies_under_it_and_not_what_lies_above(load):
    by_site = RULE | {"name": "site", "by": "site"}
    for column, value, covered in [("district", "N", [1, 1]), ("cell", "007", [1, 0])]:
        plan = load(f"start,end,{column}\n{TIMES},{value}\n", RULE, by_site)
        places = zip(plan.rules, [{"cell": "007"}, {"site": "S1"}], strict=True)
        assert [len(plan.schedule(rule).rows_over(at)) for rule, at in places] == covered
        assert list(plan.warnings()) == []


def test_without_an_inventory_only_a_group_tells_the_wider_level(load):
    grouped = RULE | {"name": "many", "incident": {"per": "district", "at_least": 2}}
    plan = load(f"start,end,district\n{TIMES},N\n", RULE, grouped, listed=False)
    assert plan.schedule(plan.rules[1]).edges('{"cell": "1"}', '{"district": "N"}')
    (warning,) = plan.warnings()
    assert "maintenance by 'district' covers nothing of 'Down'" in warning


def test_check_test_and_explain_know_of_it(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load(f"start,end,site\n{TIMES},S1\n")
    flags = ["--inventory", "cells.csv", "--maintenance", "work"]
    assert "no errors" in oncewatch("check", "rules.yaml", *flags)
    assert "is no location" in oncewatch("check", "rules.yaml", *flags[2:], status=2)

    alarms = [(f"2024-03-21 {hour}:30", "a", "007") for hour in ("07", "08", "09", "10")]
    flags += ["--input", write_csv(tmp_path / "alarms.csv", "time,alarm,cell", alarms)]
    text = " ".join(
        oncewatch("explain", "--rules", "rules.yaml", *flags, "--location", "007").split()
    )
    assert "2024-03-21 10:30:00 site S1 2 to 3 work:2" in text and "count for no incident" in text

    events = [{"time": "2024-03-21T09:00:00", "alarm": "a", "location": {"cell": ["007", "009"]}}]
    own = [{"start": "0s", "end": "2025-01-01T00:00:00", "cell": ["008", "009"], "rule": "down"}]
    cases = [
        {"name": cell, "events": events, "incidents": [{"rule": "down", "group": {"cell": cell}}]}
        for cell in ("009", "007")
    ]
    cases[1]["maintenance"] = own
    top = {"version": 1, "rules": "rules.yaml", "inventory": "cells.csv", "maintenance": "work"}
    (tmp_path / "cases.yaml").write_text(json.dumps(top | {"cases": cases}))
    assert oncewatch("test", "cases.yaml") == "2 passed, 0 failed\n"


def spans(plan, first, last):
    (row,) = plan.maintenance.rows
    period = range(*(milliseconds(f"{day}T00:00:00.000Z") for day in (first, last)))
    return [f"{iso(own.start)[5:16]} {iso(own.end)[11:16]}" for own in row.windows(period)]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        # Berlin's clocks skip from 02:00 to 03:00 on 31 March.
        (
            "2024-03-01 22:00,2024-03-01 23:00,daily,Europe/Berlin",
            ["03-30T21:00 22:00", "03-31T20:00 21:00"],
        ),
        ("2024-03-03 01:00,2024-03-03 04:00,Weekly,Europe/Berlin", ["03-31T00:00 02:00"]),
        ("2024-03-03 02:15,2024-03-03 02:45,weekly,Europe/Berlin", ["03-31T01:15 01:45"]),
        ("2024-01-28 09:00,2024-01-28 10:00,RRULE:FREQ=MONTHLY;BYDAY=-1SU,", ["03-31T09:00 10:00"]),
        ("2024-03-29 09:00,2024-03-29 10:00,FREQ=DAILY;COUNT=2,", ["03-30T09:00 10:00"]),
        (
            "2024-03-01 09:00,2024-03-01 10:00,FREQ=DAILY;UNTIL=20240330,Asia/Shanghai",
            ["03-30T01:00 02:00"],
        ),
        ("2024-03-30 09:00,2024-03-30 10:00,,Asia/Shanghai", ["03-30T01:00 02:00"]),
    ],
)
def test_a_window_repeats_at_the_same_time_on_its_own_clock(load, row, expected):
    plan = load(f"start,end,repeat,timezone,cell\n{row},007\n")
    assert spans(plan, "2024-03-30", "2024-04-01") == expected


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        ("fortnightly,", "work:2: repeat: 'fortnightly' is not daily, weekly, or an RRULE"),
        ("FREQ=SECONDLY,", "at most hourly"),
        ("FREQ=DAILY;INTERVAL=0,", "INTERVAL of at least 1"),
        ("FREQ=WEEKLY;BYDAY=XX,", "is not an RRULE"),
        ("FREQ=DAILY;UNTIL=20200101,", "gives no window"),
        ("daily,Mars/Olympus", "work:2: timezone"),
    ],
)
def test_a_repeat_that_cannot_be_followed_is_refused(load, cells, said):
    with pytest.raises(UsageError, match=said):
        load(f"start,end,repeat,timezone,cell\n{TIMES},{cells},007\n")


def test_a_repeating_window_ends_incidents_as_the_same_windows_written_out_do(tmp_path):
    rule = RULE | {"incident": {"at_least": 1, "until": ["up"]}}
    rows = [("2024-03-21 07:00", "a", "007"), ("2024-03-23 12:00", "up", "007")]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,cell", rows)
    days = [(f"2024-03-{day} 08:00", f"2024-03-{day} 09:00") for day in (21, 22, 23)]
    once, repeated = (
        Reading(
            write_rules(tmp_path / "rules.yaml", rule),
            alarms,
            maintenance=write_csv(tmp_path / "work.csv", "start,end,cell,repeat", own),
        )
        .outcome()
        .incidents
        for own in ([(*day, "007", "") for day in days], [(*days[0], "007", "daily")])
    )
    assert repeated == once
    assert [own["reason"] for own in repeated[1::2]] == ["maintenance"] * 3 + ["recovered"]
