"""`inspect --all`."""

import re

from tests.support.needs import shared
from tests.support.runs import oncewatch, write_csv
from tests.support.streams import START

NOON = START - START % 86_400_000 + 43_200_000


def words(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_it_finds_talkers_storms_and_durations_past_the_sample(tmp_path):
    rows = [(NOON - 60_000 * n, "door", f"S{n % 7}", "minor") for n in range(6000, 0, -1)]
    rows += [(NOON + 400 * n, "mains", f"T{n}", "major") for n in range(300)]
    for start, length in ((0, 10), (100, 20), (200, 90)):
        times = [NOON + 10**7 + 1000 * (start + n) for n in (0, 1, length)]
        rows += zip(
            times, ["Link", "link", "link"], "LLL", ["major", "major", "cleared"], strict=True
        )
    lines = words(
        oncewatch(
            "inspect", "--all", write_csv(tmp_path / "a.csv", "time,alarm,site,severity", rows)
        )
    )
    assert "6,306 raises of 3 alarms, at 308 locations." in lines
    assert "S1 858 13.6% door" in lines
    assert "link 6 1 3 20s 1m 30s 1m 30s" in map(str.lower, lines)
    assert "2024-03-21 12:00 2m 300 150 300 mains" in lines
    assert any(line.startswith("Storms: 1.") for line in lines)


def test_each_row_of_a_history_has_its_own_length(tmp_path):
    rows = [(START, START + 3_600_000, "x", "S1"), (START + 1000, START + 2000, "x", "S1")]
    rows += [(START + 5000, START + 65_000, "x", "S1"), (START + 6000, "", "x", "S1")]
    path = write_csv(tmp_path / "a.csv", "time,ended,alarm,site", rows)
    lines = words(oncewatch("inspect", "--all", path, "--map", "cleared_at=ended"))
    assert "x 4 1 3 1m 1h 1h" in lines


def test_it_sees_every_device_of_the_real_log():
    text = oncewatch("inspect", "--all", shared("data/microwave/Alarm.csv"))
    assert "64,598 raises of 24 alarms, at 439 locations." in text
    assert re.search(r"247 +16,859 +26.1%", text)
