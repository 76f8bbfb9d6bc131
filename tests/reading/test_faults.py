"""Files that are easily misread. Each gives two occurrences, with its flags or with the advice."""

import shlex
from pathlib import Path

import pytest

from oncewatch.job.reading.intake import Intake
from oncewatch.job.terminal import meter
from oncewatch.rules import UsageError
from tests.support.runs import Reading, oncewatch

EXPORTS = Path(__file__).parent / "exports"
RULES = EXPORTS / "rules.yaml"
ENDS = ["2024-03-06T00:01:30.000Z", "2024-03-21T08:02:10.000Z"]
FLAGS = {
    "history.csv": "--map 'cleared_at=Cleared On'",
    "state-column.csv": "--clear-when State~recovered",
    "name-is-the-device.csv": "--map resource=Name --map alarm=Description",
    "no-header.csv": "--map time=#1 --map alarm=#2 --map resource=#3",
    "object-path.csv": "--extract 'Object=Element=(?P<resource>[^,]+)'",
    "serial-days.csv": "--time-unit excel",
    "windows-1250.csv": "--encoding cp1250",
    "no-year.log": "--preset syslog --year 2024 --map resource=host "
    "--extract 'message=raised: (?P<alarm>.+)'",
    "two-files.zip": "",
    "two-files.tar.gz": "",
    "two-sheets.xlsx": "--sheet Early --sheet Late",
    "merged-cells.xlsx": "",
    "fixed-offset.parquet": "",
    "tmf642-history.jsonl": "--preset tmf642",
    "rfc8632-severity-changes.json": "--preset rfc8632",
    "rfc8632-single-entries.jsonl": "--preset rfc8632",
    "ves-exponents.jsonl": "--preset ves",
}


def reading(path, flags=""):
    words, keywords = shlex.split(flags), {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        keywords.setdefault(flag[2:].replace("-", "_"), []).append(value)
    single = {"preset", "year", "time_unit", "encoding", "date_order", "timezone"} & keywords.keys()
    return Reading(RULES, path, **keywords | {name: keywords[name][0] for name in single})


def ends(read):
    return sorted(update["end"] for update in read.outcome().frequencies)


@pytest.mark.parametrize("name", FLAGS)
def test_with_its_flags(name):
    read = reading(EXPORTS / "faults" / name, FLAGS[name])
    places = sorted(update["location"]["resource"] for update in read.outcome().frequencies)
    assert (ends(read), places) == (ENDS, ["S1", "Łózki" if "1250" in name else "S2"])
    raises = [alarm for _, alarm in read.events() if "(cleared)" not in alarm]
    assert len(raises) == (6 if "merged" in name else 9)
    assert [r.reason for r in read.rejects] == ["missing-location"] * ("parquet" in name)
    assert list(read.reader.warnings()) == []


@pytest.mark.parametrize(
    ("name", "flags", "advice"),
    [
        ("history.csv", "", "--map 'cleared_at=Cleared On'"),
        ("state-column.csv", "", "--clear-when 'State=Alarm recovered'"),
    ],
)
def test_misread_clears_are_warned_of(name, flags, advice):
    (warning,) = reading(EXPORTS / "faults" / name, flags).reader.warnings()
    assert warning.endswith(advice)


@pytest.mark.parametrize(
    ("column", "raised", "cleared"),
    [
        ("Active", "Y", "N"),
        ("Kind", "1", "0"),
        ("Severity", "Major", "Normal"),
        ("类别", "发生", "恢复"),
    ],
)
def test_a_state_is_found_by_how_it_alternates(tmp_path, column, raised, cleared):
    rows = [f"{1711000000 + n},a,S{n // 2 % 3},{[raised, cleared][n % 2]}\n" for n in range(12)]
    for ordered in (rows, rows[::-1]):
        (path := tmp_path / "a.csv").write_text(
            f"time,alarm,resource,{column}\n" + "".join(ordered)
        )
        (warning,) = reading(path).reader.warnings()
        assert f"{column}={cleared}" in warning


def test_columns_that_mark_no_clears_are_not_warned_of(tmp_path):
    rows = (f"{1711000000 + n},a,S{n % 5},{'YN'[n * n % 7 < 2]},Uncleared\n" for n in range(900))
    (path := tmp_path / "a.csv").write_text("time,alarm,resource,Acked,Status\n" + "".join(rows))
    assert list(reading(path).reader.warnings()) == []


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("name-is-the-device.csv", "--map resource=Name", "--map alarm=COLUMN"),
        ("serial-days.csv", "", "give --time-unit excel$"),
        ("windows-1250.csv", "", r"--encoding \(perhaps cp1250"),
        ("no-year.log", "--preset syslog --map resource=host", "with --year"),
        ("two-sheets.xlsx", "--sheet Early --sheet Never", "no sheet 'Never'"),
    ],
)
def test_without_its_flag_it_asks(name, flags, message):
    with pytest.raises(UsageError, match=message):
        reading(EXPORTS / "faults" / name, flags)


def test_a_history_row_is_one_record_and_two_events(tmp_path):
    rule = "{name: r, sequence: [a, {cleared: a}], within: 1h, by: site}"
    (rules := tmp_path / "rules.yaml").write_text(f"{{version: 1, rules: [{rule}]}}")
    ends = ["2024-03-21 08:05", "", "-", "0", "1970-01-01 00:00", "9999-12-31 00:00", "5 past 8"]
    rows = [f"2024-03-21 08:00,a,s{n},Cleared,{end}\n" for n, end in enumerate(ends)]
    rows += ["2024-03-21 08:00,a,,,2024-03-21 08:05\n", "2024-03-21 08:00,b,s,,2024-03-21 08:05\n"]
    (path := tmp_path / "a.csv").write_text("time,alarm,site,severity,end\n" + "".join(rows))
    read = Reading(rules, path, map=["cleared_at=end"])
    assert [u["location"] for u in read.outcome().frequencies] == [{"site": "s0"}]
    assert [(r.reason, r.source[-2:]) for r in read.rejects] == [
        ("bad-time", ":8"),
        ("missing-location", ":9"),
    ]
    with meter() as progress:
        list((intake := Intake()).read(read.reader, progress))
    assert (intake.records, intake.used, intake.ignored, len(read.events())) == (9, 6, 1, 7)


OTHERS = ["month-first.csv", "title-rows.xlsx", "date-cells.xlsx", "clear-rows.csv", "ves.jsonl"]


@pytest.mark.parametrize("name", [*(f"faults/{name}" for name in FLAGS), *OTHERS])
def test_the_command_that_inspect_ends_with_is_right(name):
    text = oncewatch("inspect", EXPORTS / name, "--rules", RULES)
    words = shlex.split(text.splitlines()[-1])
    assert (words[:3], words[-2:]) == (["oncewatch", "run", "--input"], ["--out", "results"])
    found = ends(reading(EXPORTS / name, shlex.join(words[6:-2])))
    assert [end[4:] for end in found] == [end[4:] for end in ENDS]
    assert "From 20" in text and "low voltage" in text


def test_inspect_says_when_it_has_only_a_sample(tmp_path):
    rows = (f"{1711000000 + n};link down;n{n % 9}\n" for n in range(60_000))
    (path := tmp_path / "big.csv").write_text("Zeit +01:00;Meldung;Knoten\n" + "".join(rows))
    text = oncewatch("inspect", path)
    assert "CSV with semicolons" in text and "a sample: its first 5,000 records" in text
    assert text.endswith("--map 'time=Zeit +01:00' --map alarm=Meldung --out results\n")


def test_an_error_gives_all_its_fixes(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Day,Clock,Node Name,Trouble Text\n"
        "05/03/2024,08:00,S1,low voltage\n06/03/2024,08:00,S1,hum\n"
    )
    text = oncewatch(
        "mine", "--input", path, "--by", "site", "--within", "1m", "--out", tmp_path / "r", status=2
    )
    fixes = (
        "--map time=Day+Clock --date-order dmy --map 'alarm=Trouble Text' --map 'site=Node Name'"
    )
    assert text.endswith(f"Try adding: {fixes}\n")


def test_no_value_of_a_repeated_flag_is_lost_in_silence():
    flags = ["--timezone", "PRC", "--timezone=UTC", "--map", "time=x", "--map", "time=time"]
    text = oncewatch("inspect", EXPORTS / "clean.csv", *flags)
    assert "--timezone is given twice" in text and "--map time is given twice" in text
