import time

import pytest

from oncewatch.operators.records import iso
from oncewatch.rules import UsageError


@pytest.fixture
def times(read):
    def times(*texts, **flags):
        reading = read("time;alarm;site\n" + "".join(f"{text};a;s\n" for text in texts), **flags)
        return [iso(time) for time in reading.times] + [reject.reason for reject in reading.rejects]

    return times


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-21T14:02:10Z",
        "2024-03-21t14:02:10z",
        "2024-03-21 14:02:10",
        "2024-03-21T22:02:10+0800",
        "2024-03-21T22:02:10+08",
        "2024-03-21 09:02:10-05:00",
        "2024-03-21 22:02:10 GMT+8",
        "2024-03-21 22:02:10 +0800 CST",
        "2024-03-21 15:02:10 CET",
        "2024-03-21T15:02:10+01:00[Europe/Paris]",
        "2024-03-21 15:02:10 Europe/Paris",
        "2024-03-21-14.02.10.000000",
        "2024/3/21 2:02:10 PM",
        "2024年3月21日 下午2:02:10",
        "21.03.2024 14:02:10,000",
        "3/21/2024, 2:02:10 p.m.",
        "21-Mar-24 14:02:10",
        "21-MAR-24 02.02.10.000000 PM",
        "March 21st, 2024 at 2:02:10 pm",
        "Thu, 21 Mar 2024 14:02:10 GMT",
        "Thu Mar 21 14:02:10 UTC 2024",
        "Thu Mar 21 2024 22:02:10 GMT+0800 (China Standard Time)",
        "21/Mar/2024:14:02:10 +0000",
        "14:02:10 21/03/2024",
        "20240321140210",
        "20240321140210000",
        "20240321T140210Z",
        "1711029730",
        "1711029730.0004",
        "1711029730000",
        "1711029730000000",
        "1711029730000000000",
    ],
)
def test_one_instant_in_many_forms(times, text):
    assert times(text) == ["2024-03-21T14:02:10.000Z"]


@pytest.mark.parametrize(
    "text",
    ["", "0", "2024-03-21", "14:02:10", "2024-02-30 10:00:00", "2024-03-21 25:00", "1.71103E+12",
     "2024-03-21 14:02:10 later", "Mar 21 14:02:10", "Mar 21 14:02:10 UTC", "9" * 30, "NaN"],
)  # fmt: skip
def test_what_is_not_a_whole_time_is_rejected(times, text):
    assert times("1711029730", text, "1711029730")[2:] == ["bad-time"]


def test_twelve_am_and_pm(times):
    assert times("2024-03-21 12:05 AM", "2024-03-21 12:05 PM") == [
        "2024-03-21T00:05:00.000Z",
        "2024-03-21T12:05:00.000Z",
    ]


def test_the_date_order_comes_from_the_whole_column_then_from_other_files(read):
    header, unclear = "time,alarm,site\n", "05/03/2024 10:00,a,s\n"
    reading = read(header + unclear, header + unclear * 500_000 + "03/25/2024 10:00,a,s\n")
    assert {iso(time)[:10] for time in set(reading.times)} == {"2024-05-03", "2024-03-25"}


@pytest.mark.parametrize(
    ("texts", "flag"),
    [
        (["25/03/2024 10:00", "03/25/2024 10:00"], "--date-order"),
        (["24/03/21 10:00"], "--date-order"),
        (["12", "86400"], "--time-unit"),
        (["45372.5847"], "give --time-unit excel"),
        (["5000", "6000", "7000", *["1000000000"] * 50], "--time-unit"),
        (["2024-03-21 10:00 CST"], "--timezone"),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(times, texts, flag):
    with pytest.raises(UsageError, match=flag):
        times(*texts)


def test_the_flags_settle_it(times):
    assert times("12", time_unit="s") == ["1970-01-01T00:00:12.000Z"]
    assert times("24/03/21 10:00", date_order="ymd") == ["2024-03-21T10:00:00.000Z"]
    assert times("2024-03-21 10:00 CST", timezone="Asia/Shanghai") == ["2024-03-21T02:00:00.000Z"]


def test_the_hours_that_daylight_saving_repeats_and_skips_are_reported(read):
    texts = ["2024-10-27 02:30:00", "2024-03-31 02:30:00", "2024-10-27 02:30:00 CET"]
    reading = read(
        "time,alarm,site\n" + "".join(f"{t},a,s\n" for t in texts), timezone="Europe/Paris"
    )
    assert [iso(time)[5:16] for time in reading.times] == [
        "10-27T00:30",
        "03-31T01:30",
        "10-27T01:30",
    ]
    skipped, repeated = reading.reader.warnings()
    assert "skips" in skipped and "repeats" in repeated


def test_the_machines_zone_does_not_matter(times, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    time.tzset()
    try:
        assert times("2024/03/21 14:02") == ["2024-03-21T14:02:00.000Z"]
    finally:
        monkeypatch.undo()
        time.tzset()


def test_a_date_and_a_time_column_can_be_joined(read):
    reading = read("Date,Time,alarm,site\n21/03/2024,14:02:10,a,s\n", map=["time=Date+Time"])
    assert reading.times == [1711029730000]
