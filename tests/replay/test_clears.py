"""Absences and "down now" on a real log of alarms with their clears."""

import csv
import json
from collections import Counter, defaultdict

import pytest

from oncewatch.operators.records import milliseconds
from tests.support.definitions import standing
from tests.support.needs import shared
from tests.support.runs import oncewatch, records, write_csv, write_rules

pytestmark = pytest.mark.jvm

CLEAR = {"cleared": list(map(str, range(24)))}
DOWN = {"per": "device", "at_least": 1, "count": "locations", "until": [CLEAR]}
RULES = [
    {"name": "stays", "sequence": [{}], "not_followed_by": CLEAR | {"for": "10s"}},
    {"name": "down", "sequence": [{}], "incident": DOWN},
]


@pytest.mark.parametrize("parallelism", [1, 2])
def test_the_microwave_log(tmp_path, parallelism):
    """Each row is a raise and a clear, most often in the same second."""
    rows, by_place = [], defaultdict(list)
    for row in csv.DictReader(shared("data/microwave/Alarm.csv").read_text().splitlines()):
        for column, severity in (("start_timestamp", "major"), ("end_timestamp", "cleared")):
            rows.append((int(row[column]), row["alarm_id"], row["device_id"], severity))
    end = max(rows)[0]
    for time, name, device, severity in sorted(rows):
        by_place[device, name].append({"time": time, "alarm": name, "severity": severity})
    rules = write_rules(
        tmp_path / "rules.yaml", *(rule | {"by": ["device", "alarm"]} for rule in RULES)
    )
    alarms, out = (
        write_csv(tmp_path / "log.csv", "time,alarm,device,severity", rows),
        tmp_path / "out",
    )
    flags = ["--time-unit", "s", "--parallelism", parallelism]
    oncewatch("run", "--rules", rules, "--input", alarms, "--out", out, *flags)

    deadlines, steps = [], defaultdict(Counter)
    for place, events in by_place.items():
        raises = sorted({e["time"] for e in events if e["severity"] == "major"})
        clears, free_from = {e["time"] for e in events if e["severity"] == "cleared"}, 0
        for time in raises:
            if time >= free_from and clears.isdisjoint(range(time, time + 11)):
                deadlines.append((place, time + 10))
                free_from = time + 11
        covered = -1
        for start, stop, _ in standing(DOWN, raises, events):
            if stop > (start := max(start, covered)):
                steps[place[0]].update({start: 1, stop: -1})
                covered = stop
    changes = []
    for own in steps.values():
        value = 0
        for time in sorted(time for time in own if time <= end):
            before, value = value, value + own[time]
            changes += [(1000 * time, value)] if bool(before) != bool(value) else []

    stays = [u for u in records(out, "frequencies") if u["rule"] == "stays"]
    found = sorted((tuple(u["location"].values()), milliseconds(u["end"]) // 1000) for u in stays)
    assert found == sorted(pair for pair in deadlines if pair[1] <= end)
    incidents = [(milliseconds(r["time"]), r["value"]) for r in records(out, "incidents")]
    assert sorted(incidents) == sorted(changes)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["rules"]["stays"]["pending"] == len(deadlines) - len(found)
    assert min(len(found), len(changes)) > 20


def test_the_summary_counts_the_deadlines_that_were_not_reached(tmp_path):
    own = {"not_followed_by": {"cleared": "0", "for": "600s"}, "by": "device"}
    rules = write_rules(tmp_path / "rules.yaml", RULES[0] | own)
    rows = [(1_711_000_000 + 100 * n, "0", n) for n in range(10)]
    alarms = write_csv(tmp_path / "log.csv", "time,alarm,device", rows)
    flags = ["--input", alarms, "--out", tmp_path / "out", "--parallelism", "2"]
    text = oncewatch("run", "--rules", rules, *flags)
    assert "stays: 6 pending" in text and "ends nothing: the input never has a clear" in text
    assert len(records(tmp_path / "out", "frequencies")) == 4
