"""Files that can be misread in silence. Each is read right, or its doubt is said."""

import json
import shlex
from collections import Counter
from pathlib import Path

import pytest

from oncewatch.job.cli.app import app
from oncewatch.operators.records import iso
from oncewatch.rules.errors import UsageError
from tests.support.runs import Reading, write_csv, write_rules

FILES = Path(__file__).parent / "exports/misreads"
ANY = {"name": "any", "sequence": [{}], "frequency": "distinct"}
UPDOWN = "LINK-3-UPDOWN"


@pytest.fixture
def read(tmp_path):
    def read(name, by=(), **flags):
        rules = write_rules(tmp_path / "rules.yaml", ANY | {"by": list(by)} if by else ANY)
        return Reading(rules, FILES / name, **flags)

    return read


@pytest.fixture
def inspected(capsys):
    """Return what `inspect` prints, and the flags of its command as keywords."""

    def inspected(name):
        app(["inspect", str(FILES / name)], standalone_mode=False)
        text, flags = capsys.readouterr().out, {}
        words = shlex.split(text.splitlines()[-1])[6:-2]
        for flag, value in zip(words[::2], words[1::2], strict=True):
            flags.setdefault(flag[2:].replace("-", "_"), []).append(value)
        lists = "map", "extract", "clear_when", "ignore_when"
        return " ".join(text.split()), {k: v if k in lists else v[0] for k, v in flags.items()}

    return inspected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("3gpp-28532.jsonl", {"low voltage": 1}),
        ("ves-stnddefined.jsonl", {"low voltage": 1}),
        ("tmf642-events.jsonl", {"low voltage": 1}),
        ("rfc8632-wrappers.jsonl", {"acme:link-alarm": 3}),
        ("ack-rows.csv", {"Pump trip": 4, "Tank level high": 4, "Valve stuck": 4}),
        ("flag-named-alarm.csv", {"inverter offline": 6, "meter silent": 6}),
        ("alertmanager-api.json", {"FanSlow": 3, "DiskFull": 3}),
        ("boolean-for-alarm.csv", 24),
        ("event-viewer.csv", 12),
        ("webhook.json", {"FanSlow": 3}),
        ("webhooks.jsonl", {"FanSlow": 6}),
        ("wrapped-list.json", {"BackOff": 3, "Unhealthy": 3}),
        ("keyvalue.log", {"Interface status changed": 3}),
        ("huawei-short-date.log", {"IFNET/4/IF_STATE": 2}),
        ("show-logging.log", {UPDOWN: 2, "LINEPROTO-5-UPDOWN": 1}),
        ("space-after-priority.log", {"authd": 4}),
        ("octet-count.log", {"fand": 1}),
        ("zabbix-traps.log", {"linkDown": 1, "linkUp": 1}),
        ("zone-as-host", {UPDOWN: 8}),
        ("new-year", {UPDOWN: 4}),
        ("overlapping-rows.csv", {"LOS": 4}),
    ],
)
def test_the_command_that_inspect_prints_reads_it_right(inspected, read, name, expected):
    reading = read(name, **inspected(name)[1])
    names = Counter(name for _, name in reading.events())
    assert (names if isinstance(expected, dict) else names.total(), reading.rejects) == (
        expected,
        [],
    )


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("alertmanager-api.json", "--map time=startsAt --map alarm=labels.alertname --out"),
        ("boolean-for-alarm.csv", "'alarm=Status Text'"),
        ("event-viewer.csv", "--map 'alarm=Event ID'"),
        ("zone-as-host", "the lines name no host"),
        ("zone-as-host", "unknown zone 'Eastern'"),
        ("two-zones.log", "--zone IST=Asia/Kolkata"),
    ],
)
def test_inspect_says(inspected, name, said):
    assert said in inspected(name)[0]


@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("ack-rows.csv", {}, "--ignore-when 'Alarm State=Acked'"),
        ("flag-named-alarm.csv", {}, "--map 'alarm=Short Description'"),
        ("zone-as-host", {"preset": "syslog"}, "--zone Eastern=ZONE"),
        (
            "webhooks.jsonl",
            {"map": ["time=alerts.0.startsAt", "alarm=alerts.0.status"]},
            "the first",
        ),
    ],
)
def test_a_run_says(read, name, flags, said):
    assert said in " ".join(read(name, **flags).reader.warnings())


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("zone-names.log", {}, ["2025-03-12T09:00:00"] * 5),
        ("star-mnemonic.log", {}, ["2025-03-12T09:00:00", "2025-03-12T09:00:05"]),
        (
            "two-zones.log",
            {"zone": ["CDT=America/Chicago", "ist=+05:30"]},
            ["2025-03-12T09:00"] * 3,
        ),
        ("zone-as-host/oak.log", {"zone": ["Eastern=America/New_York"]}, ["2025-03-12T13:0"] * 4),
        ("new-year", {"year": 2024}, ["2024-12-29", "2024-12-31", "2025-01-01", "2025-01-02"]),
        ("reboot-date.log", {"year": 2024}, ["2024-03"] * 2 + ["2024-09"] + ["2024-10"] * 2),
        ("newest-first.log", {"year": 2025}, ["2024-12-20", "2024-12-28", "2025-01", "2025-01"]),
        ("huawei-short-date.log", {}, ["2025-03-12T09:00:00.270", "2025-03-12T09:02:00.410"]),
    ],
)
def test_zones_and_years(read, name, flags, expected):
    times = sorted(map(iso, read(name, preset="syslog", **flags).times))
    assert [time[: len(start)] for time, start in zip(times, expected, strict=True)] == expected


@pytest.mark.parametrize(
    ("line", "time", "host"),
    [
        ("%Mar 12 09:00:00:270 2025 h3c IFNET/3/PHY_UPDOWN: x", "2025-03-12T09:00:00.270", "h3c"),
        ("<187>Mar 12 09:00:00 2025 h3c %%10IFNET/3/PHY_UPDOWN: x", "2025-03-12T09:00:00", "h3c"),
        ("Mar 12 2025 09:00:00 router: %LINK-3-UPDOWN: x", "2025-03-12T09:00:00", "router"),
        ("7: r1: Jul 12 2025 11:00:00 MEST: %LINK-3-UPDOWN: x", "2025-07-12T09:00:00", "r1"),
        ("2025-03-12 14:30:00 UTC+5:30 r1 app: x", "2025-03-12T09:00:00", "r1"),
    ],
)
def test_other_lines_of_these_kinds(read, tmp_path, line, time, host):
    (path := tmp_path / "log").write_text(line + "\n")
    (update,) = read(path, ["host"], preset="syslog").outcome().frequencies
    assert (update["end"][: len(time)], update["location"]) == (time, {"host": host})


def test_a_line_that_looks_like_syslog_is_never_ignored_in_silence(read, tmp_path):
    (path := tmp_path / "log").write_text(
        "a banner\n<14>12.03.2025 09h00 r1 x\n<14>1 2025-03-12T09:00:00Z r1 a - - - x\n"
    )
    (warning,) = read(path, preset="syslog").reader.warnings()
    assert warning.startswith("1 lines look like syslog")


@pytest.mark.parametrize(
    ("name", "preset"),
    [
        ("3gpp-28532.jsonl", "3gpp"),
        ("ves-stnddefined.jsonl", "ves"),
        ("tmf642-events.jsonl", "tmf642"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_clear_may_name_its_alarm_only_by_its_id(tmp_path, name, preset, order):
    incident = {"at_least": 1, "until": [{"cleared": "low voltage"}]}
    rule = {"name": "r", "sequence": ["low voltage"], "by": "resource", "incident": incident}
    rules, lines = (
        write_rules(tmp_path / "r.yaml", rule),
        (FILES / name).read_text().splitlines(True),
    )
    (path := tmp_path / name).write_text("".join(lines[::order]))
    reading = Reading(rules, path, preset=preset)
    assert [own["status"] for own in reading.outcome().incidents] == ["opened", "resolved"]
    assert (reading.records, reading.rejects) == (len(lines), [])
    path.write_text("".join(lines[1:]))
    (reject,) = Reading(rules, path, preset=preset).rejects
    assert "only by the id" in reject.detail


def test_traps_keep_their_agent_their_bindings_and_their_text(read):
    def places(name, column):
        updates = read(name, [column], preset="snmptrapd").outcome().frequencies
        return {own["location"][column] for own in updates}

    assert places("traps-with-mibs.log", "host") == {"127.0.0.1", "192.0.2.5", "192.0.2.77"}
    assert places("traps-with-mibs.log", "ifName") == {"Gi0/3"}
    assert places("hex-text.log", "1.3.6.1.4.1.99999.1.1") == {"Too hot: 41°C"}
    assert places("zabbix-traps.log", "ifIndex") == {"4"}


def test_the_lines_that_snmptt_writes_for_zabbix_are_traps(inspected, read, tmp_path):
    line = '{} .1.3.6.1.6.3.1.1.5.{} Major "Status" nms - ZBXTRAP 192.0.2.9 port 7 is {}\n'
    (path := tmp_path / "traps.tmp.log").write_text(
        line.format("2025-03-12T09:00:00+0100", 3, "down")
        + line.format("2025-03-12T09:00:05+0100", 4, "up")
    )
    updates = read(path, ["alarm", "host", "message"], **inspected(path)[1]).outcome().frequencies
    assert sorted((own["end"][11:19], *own["location"].values()) for own in updates) == [
        ("08:00:00", "linkDown", "192.0.2.9", "port 7 is down"),
        ("08:00:05", "linkUp", "192.0.2.9", "port 7 is up"),
    ]


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("size", [3, 40_000])
def test_every_list_of_records_in_a_wrapper_is_read_and_any_other_is_named(
    read, tmp_path, indent, size
):
    rows = [{"time": 1_711_000_000 + n, "alarm": "a", "tags": [{"k": "v"}]} for n in range(size)]
    page = {
        "meta": {"page": 1},
        "data": {"active": rows, "past": rows[:2]},
        "links": [{"rel": "x"}],
    }
    (path := tmp_path / "pages.json").write_text(2 * (json.dumps(page, indent=indent) + "\n"))
    reading = read(path)
    assert (len(reading.times), reading.rejects) == (2 * (size + 2), [])
    assert [w for w in reading.reader.warnings() if w.startswith("2 lists of objects are not read")]


def test_a_key_within_quotes_is_no_key(read, tmp_path):
    lines = [r'msg="said \"x\" site=no" time=1711000000 alarm=a site="two words"', "a=1 b=2 c=3"]
    (path := tmp_path / "log").write_text(
        "\n".join([*lines, "TIME=1711000001 xsite=no alarm=a site=b"])
    )
    reading = read(path, ["site"])
    assert [own["location"]["site"] for own in reading.outcome().frequencies] == ["two words", "b"]
    assert [reject.source[-2:] for reject in reading.rejects] == [":2"]


def planned(name, **flags):
    folder = FILES / "maintenance"
    return Reading(folder / "rules.yaml", folder / "alarms.csv", maintenance=folder / name, **flags)


@pytest.mark.parametrize("name", ["commented-out.csv", "cancelled.csv"])
def test_work_that_is_called_off_silences_nothing(name):
    assert planned(name).plan.maintenance.rows == []


@pytest.mark.parametrize(
    ("columns", "cells", "said"),
    [
        ("Change Target", "C3", "'Change Target', which is no location"),
        ("Change CI", "C3", "'Change CI', which is no location"),
        ("ID", "C3", "'ID', which is no location"),
        ("cell,Affected", "C1,port 3", "'Affected', which is no location"),
        ("cell,State", "C1,Assess", "work.csv:2: 'State' is 'Assess', so it is unclear"),
        ("cell,note", "C1,CANCELLED", "'note' is 'CANCELLED', so it is unclear"),
    ],
)
def test_what_may_narrow_or_call_off_a_window_is_never_passed_over(tmp_path, columns, cells, said):
    (tmp_path / "work.csv").write_text(
        f"start,end,{columns}\n2025-03-09 03:00,2025-03-09 04:00,{cells}\n"
    )
    with pytest.raises(UsageError, match=said):
        planned(tmp_path / "work.csv")


def test_a_table_may_say_who_approved_and_never_has_its_zone_dropped(tmp_path):
    rows = [
        ("2025-03-09 03:00", "2025-03-09 04:00", f"C{n}", by) for n, by in enumerate(["NOC", "no"])
    ]
    work = write_csv(tmp_path / "work.csv", "start,end,cell,Approved", rows)
    assert [row.place for row in planned(work).plan.maintenance.rows] == [{"cell": "C0"}]
    work.write_text(work.read_text().replace("03:00", "03:00 Eastern"))
    with pytest.raises(UsageError, match="--zone Eastern=ZONE"):
        planned(work, preset="syslog")


def test_a_list_in_a_cell_is_covered_or_named(tmp_path):
    (warning,) = planned("list-in-a-cell.csv").plan.warnings()
    assert "'C1, C2' is taken for the name of one cell" in warning
    cells = write_csv(tmp_path / "cells.csv", "cell,site", [("C1", 1), ("C2", 1), ("# C9", 1)])
    plan = planned("list-in-a-cell.csv", inventory=cells).plan
    assert [row.place["cell"] for row in plan.maintenance.rows] == ["C1", "C2"]
    assert plan.inventory.table(["cell"]) == {"cell": ["C1", "C2"]} and not list(plan.warnings())


def test_a_window_may_begin_in_the_hour_that_is_skipped():
    reading = planned("spring-forward.csv", timezone="America/New_York")
    _, row, _ = reading.plan.maintenance.rows
    assert (iso(row.start)[11:16], iso(row.end)[11:16]) == ("07:00", "07:15")


def test_an_inventory_has_its_own_map_and_its_spellings_are_named(tmp_path):
    share = {"per": "district", "at_least": "100%"}
    rules = write_rules(tmp_path / "r.yaml", ANY | {"by": "cell", "incident": share})
    inventory = FILES / "inventory-spellings.csv"
    (warning,) = Reading(
        rules, FILES / "maintenance/alarms.csv", inventory=inventory
    ).plan.warnings()
    assert "spells 2 names in several ways" in warning and "'NORTH' and 'North'" in warning

    rules = write_rules(
        tmp_path / "r.yaml", ANY | {"by": "host", "incident": share | {"per": "site"}}
    )
    flags = {"preset": "syslog", "inventory": FILES / "netbox-devices.csv"}
    with pytest.raises(UsageError, match="--inventory-map host=COLUMN"):
        Reading(rules, FILES / "zone-names.log", **flags)
    reading = Reading(rules, FILES / "zone-names.log", inventory_map=["host=Name"], **flags)
    assert [own["group"] for own in reading.outcome().incidents] == [{"site": "Harbour"}]
