"""Headers, quotes, encodings, clears and JSON layouts."""

import gzip
import json

import pytest

from oncewatch.job.reading.formats import text
from oncewatch.rules import UsageError
from tests.support.runs import Reading, write_csv, write_rules
from tests.support.shapes import HEADER, T, pair, rejected, sites


def test_titles_gaps_and_footers(read):
    reading = read(f"Alarm export\nTime,{T}\n\n Time , ALARM,Site,\n,,\n{pair('s')}\nTotal: 2\n")
    assert (sites(reading), rejected(reading), reading.records) == (["s"], [(9, "bad-record")], 3)


def test_columns_may_change_order_between_files_and_within_one(read):
    swapped = f"time,site,alarm\n{T},y,a\n{T + 1},y,b\n"
    assert sites(read(HEADER + pair("x") + "\ufeff" + swapped, swapped.replace("y", "z"))) == list(
        "xyz"
    )


def test_a_later_header_with_more_columns_hides_no_rows_and_no_clears(read):
    later = f"time,alarm,site,name\n{T},a,y,n\n{T + 1},b,y,cleared\n"
    assert sites(read(HEADER + pair("x") + later)) == ["x", "y"]
    with pytest.raises(UsageError, match=":4 starts another table"):
        read(HEADER + pair("x") + later.replace("name", "severity"))


def test_a_flag_that_seems_wrong_is_pointed_out(read):
    content = "Time (UTC+08:00),alarm,site,state\n2024-03-21 08:00,a,x,Cleared\n"
    clears, zone = read(content, clear_when=["state=Clear"]).reader.warnings()
    assert "--timezone Etc/GMT-8" in zone and "no record matches --clear-when" in clears
    assert not list(read(content, clear_when=["state=cleared"], timezone="PRC").reader.warnings())


def test_locations_are_trimmed_text(read):
    assert sites(read(HEADER + "".join(map(pair, ["007", " 7 ", "NA\0\0", "null"])))) == [
        "007",
        "7",
        "NA",
        "null",
    ]


@pytest.mark.parametrize("chunk_bytes", [21, 40, 1 << 20])
def test_quotes_line_breaks_and_stray_quotes_across_chunks(read, monkeypatch, chunk_bytes):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk_bytes)
    rows = [f'{T},a,x,"two\r\nlines, ""q"""', f'{T},a,y,"never closed', f'{T + 1},b,x,5" disk']
    rows += [f'{T},a,z,"ok"', f"{T + 1},b,z,", f"{T},a", "bad,a,x,"]
    reading = read("time,alarm,site,note\r\n" + "\r\n".join(rows))
    assert sites(reading) == ["x", "z"]
    assert rejected(reading) == [(4, "bad-record"), (8, "bad-record"), (9, "bad-time")]


def test_a_repeated_header_must_be_chosen_from(read):
    content = f"time,alarm,site,site\n{T},a,x,y\n{T + 1},b,x,y\n"
    with pytest.raises(UsageError, match="'site#1', 'site#2'"):
        read(content)
    assert sites(read(content, map=["site=site#2"])) == ["y"]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (f"time,alarm,sight\n{T},a,x\n", {}, "no column 'site'.*'time', 'alarm', 'sight'"),
        (f"when,alarm,site\n{T},a,x\n", {}, "--map time=COLUMN"),
        (f"clear time,alarm,site\n{T},a,x\n", {}, "does not look like the time of raising"),
        (HEADER + pair("x"), {"map": ["tme=time"]}, "did you mean 'time'"),
        (HEADER + pair("x"), {"clear_when": ["state=off"]}, "no column 'state'"),
        (HEADER + pair("x"), {"preset": "ves"}, "--preset reads JSON"),
        ((HEADER + pair("Москва центр")).encode("cp1251"), {}, "--encoding"),
        ((HEADER + pair("Třebíč")).encode("cp1250"), {}, "perhaps cp1250"),
        ((HEADER + pair("Çýnar")).encode("latin-1"), {}, "--encoding"),
        (HEADER + pair("x"), {"encoding": "utf-16"}, "does not look like utf-16"),
        (gzip.compress((HEADER + pair("x") * 999).encode())[:-20], {}, "incomplete gzip"),
        (b"PAR1\x15 cut short", {}, "incomplete Parquet"),
        (b"PK\x03\x04 cut short", {}, "as a workbook"),
        (f'[{{"time": {T}, "alarm": "a", "site": "x"}},\n{{"time": ', {}, ":2: the JSON is broken"),
    ],
)
def test_a_wrong_shape_is_refused_with_its_cause(read, content, flags, message):
    with pytest.raises(UsageError, match=message):
        read(content, **flags)


@pytest.mark.parametrize(
    ("site", "encoding"),
    [("Besançon", "cp1252"), ("Düren–Süd", "cp1252"), ("Málaga Köln", "cp1252"), ("贵阳", "gbk")],
)
def test_an_encoding_is_found_however_late_it_shows(read, monkeypatch, site, encoding):
    monkeypatch.setattr(text, "CHUNK_BYTES", 100)
    assert sites(read((HEADER + f"{T},c,x\n" * 50 + pair(site)).encode(encoding))) == [site]


def test_a_damaged_byte_costs_only_its_record(read):
    reading = read((HEADER + pair("贵阳")).encode() + b"1711000000,a,\xe8\xb4\n")
    assert (sites(reading), rejected(reading)) == (["贵阳"], [(4, "bad-encoding")])


def test_clears_are_not_raises(read):
    rows = f"{T},a,x,Major\n{T + 1},b,x,CLEARED\n{T},a,y,\n{T + 1},b,y,minor\n"
    assert sites(read("time,alarm,site,Perceived Severity\n" + rows)) == ["y"]


def test_records_with_one_id_alarm_and_time_count_once(tmp_path):
    rule = {"name": "r", "sequence": ["a"], "within": "1s", "frequency": "distinct"}
    rows = [(T, "a", 1), (T, "a", 1), (T, "a", 2), (T + 1, "a", 1), (T, "a", ""), (T, "a", "")]
    files = (
        write_rules(tmp_path / "r.yaml", rule),
        write_csv(tmp_path / "a.csv", "time,alarm,id", rows),
    )
    assert len(Reading(*files).outcome().frequencies) == 6
    assert len(Reading(*files, map=["id=id"]).outcome().frequencies) == 5


EVENTS = [{"time": T + n, "alarm": a, "at": {"site": 1.10}} for n, a in enumerate("ab")]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(EVENTS),
        json.dumps(EVENTS, indent=2),
        json.dumps({"total": 2, "alarms": EVENTS, "next": None}, indent=1),
        "".join(json.dumps(event, indent=2) for event in EVENTS),
        "\n\n".join(map(json.dumps, EVENTS)),
        "\n".join(map(json.dumps, EVENTS * 100)),
    ],
)
def test_json_layouts_keep_numbers_as_typed(read, content):
    assert sites(read(content.replace("1.1", "1.10"), map=["site=AT.site"])) == ["1.10"]


def test_json_lines_survive_bad_lines_and_changes_of_shape(read):
    lines = [json.dumps({"time": T, "alarm": "c", "site": "x"})] * 9000
    lines[0], lines[4000], lines[5000] = 'e": "x"}', "[1]", '{"alarm": "a", "site": "x"}'
    lines[6000] = json.dumps({"Site": 7, "ALARM": "a", "time": "2024-03-21T05:46:40Z"})
    lines[7000] = json.dumps({"time": T + 1, "alarm": "b", "site": "7", "more": [1]})
    lines[8000] = json.dumps({"time": T, "alarm": "a", "site": "y", "perceivedSeverity": "cleared"})
    lines[8001] = json.dumps({"time": T + 1, "alarm": "b", "site": "y"})
    reading = read("\n".join(lines))
    assert (sites(reading), reading.records) == (["7"], 9000)
    assert rejected(reading) == [(1, "bad-json"), (4001, "bad-json"), (5001, "bad-time")]
