import csv
import json
import random
from collections import Counter
from functools import partial

import pytest

from oncewatch.job.demo.province import Province
from oncewatch.job.workbench.cases import load_suite
from oncewatch.operators.records import iso
from tests.support.needs import shared
from tests.support.runs import eventually, oncewatch, records, write_csv, write_rules
from tests.support.streams import START, Scenario, settles, write_jsonl

pytestmark = pytest.mark.jvm

RULE = {"name": "r", "sequence": ["low voltage", "b"], "within": "1m", "by": "site"}


def counts(tmp_path, rules, alarms, parallelism, shuffled, *flags):
    """Return each rule's number of updates, having checked that they count up from 1."""
    if shuffled:
        header, *rows = alarms.read_text().splitlines(keepends=True)
        random.Random(parallelism).shuffle(rows)
        (alarms := tmp_path / "parts").mkdir()
        for part in range(3):
            (alarms / f"{part}.csv").write_text(header + "".join(rows[part::3]))
    rule_file = write_rules(
        tmp_path / "rules.yaml", *({"name": n} | r for n, r in enumerate(rules))
    )
    run = ["--rules", rule_file, "--input", alarms, "--parallelism", parallelism]
    oncewatch("run", *run, "--out", tmp_path / "out", *flags)
    seen, totals = Counter(), Counter()
    for update in records(tmp_path / "out", "frequencies"):
        seen[key := (update["rule"], str(update["location"]))] += 1
        assert update["count"] == seen[key]
        totals[int(update["rule"])] += 1
    return [totals[number] for number in range(len(rules))]


def table(name):
    rows = list(csv.DictReader(shared(name).read_text().splitlines()))
    return rows, [{"sequence": r["sequence"].split(), "within": f"{r['within_s']}s"} for r in rows]


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("parallelism", [1, 2])
class TestRealData:
    def test_the_papers_counts(self, tmp_path, parallelism, shuffled):
        rows, rules = table("data/once/published.csv")
        found = counts(tmp_path, rules, shared("data/once/events.csv"), parallelism, shuffled)
        assert len(rows) == 24
        assert found == [int(row["correct"]) for row in rows]

    def test_the_microwave_counts(self, tmp_path, parallelism, shuffled):
        rows, rules = table("data/microwave/expected.csv")
        for row, rule in zip(rows, rules, strict=True):
            rule.update(by="device_id", frequency=row["frequency"], ties=row["ties"])
        alarms = shared("data/microwave/Alarm.csv")
        flags = ["--map", "time=start_timestamp", "--time-unit", "s"]
        found = counts(tmp_path, rules, alarms, parallelism, shuffled, *flags)
        assert len(rows) == 12
        assert found == [int(row["total_over_devices"]) for row in rows]


def test_flink_and_the_workbench_agree_on_two_levels_with_incidents(tmp_path):
    scenario = Scenario(tmp_path)
    alarms = write_jsonl(tmp_path / "alarms.jsonl", scenario.disordered(scenario.events, 10**9))
    oncewatch(
        "run", *scenario.flags, "--input", alarms, "--out", tmp_path / "out", "--parallelism", 2
    )
    assert len(scenario.expected()["incidents"]) > 50
    settles(partial(records, tmp_path / "out"), scenario.expected(), eventually)


def test_the_telecom_packs_cases_hold_through_flink(tmp_path):
    """Each case gets a day of its own."""
    suite, rows, expected = load_suite("telecom"), [], []
    columns = ["district", "base_station", "ne", "cell", "gateway"]
    for day, case in enumerate(suite.cases):
        start = START + day * 86_400_000
        rows += [(start + e.time, e.alarm, *map(e.location.get, columns)) for e in case.events]
        expected += [(iso(start + i["time"]), i["rule"], i["value"]) for i in case.incidents]
    sites = [("North", "B1", "N1", f"C{n}", f"G{n}") for n in range(1, 21)]
    inventory = write_csv(tmp_path / "sites.csv", ",".join(columns), sites)
    alarms = write_csv(tmp_path / "alarms.csv", ",".join(["time", "alarm", *columns]), rows)
    run = ["--rules", "telecom", "--input", alarms, "--inventory", inventory]
    oncewatch("run", *run, "--out", tmp_path / "out")
    opened = [i for i in records(tmp_path / "out", "incidents") if i["status"] == "opened"]
    assert sorted((i["time"], i["rule"], i["value"]) for i in opened) == expected


def test_every_record_is_accounted_for_and_earlier_results_are_guarded(tmp_path):
    site = "[red]贵阳 📡\x1b[2J"
    rows = [(START, "Low Voltage", site, 1), (START + 1, "b", site, 2), (START + 1, "b", site, 2)]
    rows += [(START, "fan", "x", 3), ("soon", "b", "x", 4), (START, "b", "", 5)]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,site,serial", rows)
    typo = RULE | {"name": "typo", "sequence": ["low voltgae"]}
    rules = write_rules(tmp_path / "rules.yaml", RULE | {"incident": {"at_least": 1}}, typo)
    out = tmp_path / "results #1 é"
    run = ["run", "--rules", rules, "--input", alarms, "--out", out, "--map", "id=serial"]

    text = oncewatch(*run)
    assert "never has 'low voltgae' (but has 'Low Voltage')" in text
    assert "[red]贵阳 📡\\x1b[2J" in text
    summary = json.loads((out / "summary.json").read_text())
    assert summary["records"] == {"read": 6, "used": 2, "ignored": 1, "duplicate": 1, "rejected": 2}
    assert summary["rules"]["r"] == {"occurrences": 1, "exact": True, "opened": 1, "resolved": 0}
    assert [r["source"] for r in records(out, "rejects")] == [f"{alarms}:6", f"{alarms}:7"]
    assert records(out, "frequencies")[0]["location"] == {"site": site}

    assert "--overwrite" in oncewatch(*run, status=2)
    assert "no column 'gone'" in oncewatch(*run, "--overwrite", "--map", "time=gone", status=2)
    assert len(records(out, "frequencies")) == 1
    oncewatch(*run, "--overwrite")
    assert len(records(out, "frequencies")) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,alarm,site\nsoon,b,x\n", "no record could be read: 1 rejected as bad-time"),
        ("", "the input has none"),
        ("time,alarm,cell\n1711000000,b,x\n", "The columns found are 'time', 'alarm', 'cell'"),
    ],
)
def test_an_input_of_no_use_is_a_mistake(tmp_path, content, message):
    (alarms := tmp_path / "alarms.csv").write_text(content)
    run = ["--rules", write_rules(tmp_path / "rules.yaml", RULE), "--input", alarms]
    assert message in oncewatch("run", *run, "--out", tmp_path / "out", status=2)


def test_a_replay_fails_rather_than_drop_partial_matches(tmp_path):
    rules = write_rules(tmp_path / "rules.yaml", RULE | {"frequency": "distinct"})
    rows = [(START + n, "low voltage", "x") for n in range(20)]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,site", rows)
    run = ["--rules", rules, "--input", alarms, "--out", tmp_path / "out", "--max-pending", 10]
    assert "the counts are incomplete" in oncewatch("run", *run, status=2)


def test_the_demo_finds_the_planted_outages_on_the_bundled_java(tmp_path):
    text = oncewatch("demo", cwd=tmp_path, env={"PATH": str(tmp_path)})
    opened = [i for i in records(tmp_path / "demo-results", "incidents") if i["status"] == "opened"]
    assert sorted(i["rule"] for i in opened) == sorted(rule for rule, _, _ in Province.outages)
    assert "cell-out-of-service" in text and "16 of 150" in text
    assert "Harbour" in (tmp_path / "demo-results/report.html").read_text()
