"""`backtest` and `incidents`, held against replays and against figures worked out by hand."""

import cProfile
import csv
import io
import json
import os
import random
from collections import Counter
from datetime import datetime, timedelta, timezone
from functools import partial
from itertools import pairwise

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from oncewatch.job import backtest
from oncewatch.job.replay.runs import Runs
from oncewatch.job.workbench.backtest import engine
from oncewatch.operators.records import iso
from oncewatch.rules import UsageError
from tests.causes.test_pages import LINKS, downs, replay
from tests.support.browser import opened
from tests.support.causes import NODE_DOWN
from tests.support.crowds import Crowd
from tests.support.needs import shared
from tests.support.runs import Reading, oncewatch, records, write_csv, write_rules
from tests.support.streams import START
from tests.workbench.test_report import saved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MINUTE = 60_000
BURST = {
    "name": "burst",
    "sequence": ["a"],
    "by": "cell",
    "incident": {"at_least": 2, "over": "10m"},
}
MINUTES = [(0, "C1"), (1, "C1"), (20, "C1"), (21, "C1"), (22, "C1"), (30, "C2"), (39, "C2")]
MINUTES += [(600, "C1"), (601, "C1"), (602, "C1"), (2880, "C3")]


@pytest.fixture
def flags(tmp_path):
    rows = [(START + MINUTE * minute, "a", cell) for minute, cell in MINUTES]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,cell", rows)
    return ["--rules", write_rules(tmp_path / "rules.yaml", BURST), "--input", alarms]


def summary(*flags):
    return json.loads(oncewatch("backtest", *flags, "--json").splitlines()[0])


def rows_of(table, *columns):
    def text(value):
        return iso(round(value.timestamp() * 1000)) if isinstance(value, datetime) else value

    return sorted(tuple(text(row[name]) for name in columns) for row in table.to_pylist())


def assert_equal_to(result, frequencies, incidents, column):
    assert rows_of(result.frequencies, "rule", column, "count", "exact", "start", "end") == sorted(
        (r["rule"], r["location"][column], r["count"], r["exact"], r["start"], r["end"])
        for r in frequencies
    )
    ends = {r["id"]: r["time"] for r in incidents if r["status"] == "resolved"}
    assert rows_of(result.incidents, "id", "opened", "resolved", "value") == sorted(
        (r["id"], r["time"], ends.get(r["id"]), r["value"])
        for r in incidents
        if r["status"] == "opened"
    )


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_it_gives_a_replays_results_in_one_slice_or_many(tmp_path, monkeypatch, first):
    incidents = 0
    for seed in range(first, first + 40):
        print(seed)
        monkeypatch.setattr(engine, "Runs", partial(Runs, slice_events=8) if seed % 2 else Runs)
        crowd = Crowd(seed, tmp_path, is_planned=seed % 3 == 0)
        tables = {"inventory": tmp_path / "cells.csv"}
        tables |= {"maintenance": tmp_path / "planned.csv"} if crowd.windows else {}
        other = [rule | {"incident": {"at_least": 1, "over": "2s"}} for rule in crowd.rules]
        rows = list(csv.DictReader((tmp_path / "alarms.csv").read_text().splitlines()))
        result = backtest([rows[n::4] for n in range(4)], crowd.rules, against=other, **tables)
        outcome = crowd.reading.outcome()
        assert_equal_to(result, outcome.frequencies, outcome.incidents, "cell")
        before = Reading(
            write_rules(tmp_path / "o.yaml", *other), tmp_path / "alarms.csv", **tables
        )
        assert result.summary["against"]["total"]["pages"] == len(before.outcome().paged)
        incidents += len(result.incidents)
    assert incidents > 50


@pytest.mark.jvm
def test_it_gives_what_run_writes_for_the_real_log(tmp_path):
    chain = {"name": "chain", "sequence": ["0", "1"], "within": "5m", "by": "device_id"}
    rules = [
        chain | {"incident": BURST["incident"]},
        BURST | {"sequence": ["3"], "by": "device_id"},
    ]
    alarms, path = shared("data/microwave/Alarm.csv"), write_rules(tmp_path / "r.yaml", *rules)
    reading = ["--map", "time=start_timestamp", "--time-unit", "s"]
    oncewatch("run", "--rules", path, "--input", alarms, *reading, "--out", tmp_path / "out")
    result = backtest(alarms, path, map={"time": "start_timestamp"}, time_unit="s")
    written = [records(tmp_path / "out", stream) for stream in ("frequencies", "incidents")]
    assert len(result.incidents) > 1000
    assert_equal_to(result, *written, "device_id")


def test_the_figures_of_a_rule(flags):
    (rule,) = summary(*flags)["rules"]
    assert rule == {
        "name": "burst",
        "occurrences": 11,
        "exact": True,
        "incidents": 4,
        "pages": 4,
        "pages_a_day": 2,
        "worst_hour": {"start": iso(START + MINUTE), "pages": 3},
        "duration_ms": {"median": 9 * MINUTE, "p90": 10 * MINUTE, "max": 10 * MINUTE},
        "still_open": 0,
        "flapping": 1,
        "noisiest_groups": [
            {"group": {"cell": "C1"}, "pages": 3},
            {"group": {"cell": "C2"}, "pages": 1},
        ],
        "noisiest_locations": [
            {"location": {"cell": cell}, "occurrences": size}
            for cell, size in (("C1", 8), ("C2", 2), ("C3", 1))
        ],
        "steps": [],
    }


def test_it_needs_no_java_and_writes_nothing(flags, tmp_path):
    before = set(tmp_path.iterdir())
    broken = os.environ | {"JVM_ARGS": "-XX:+NoSuchOption"}
    assert "4 pages, 2.0 a day" in oncewatch("backtest", *flags, env=broken, cwd=tmp_path)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("seed", range(12))
def test_the_steps_are_followed_as_a_plain_search_finds(monkeypatch, seed):
    pick = random.Random(seed)
    monkeypatch.setattr(engine, "Runs", partial(Runs, slice_events=32) if seed % 2 else Runs)
    events = [
        {"time": START + 1000 * pick.randrange(300), "alarm": pick.choice("abc"), "cell": cell}
        for cell in "xyz" * 60
    ]
    ties, sequence = pick.choice(["strict", "any-order"]), pick.choice(["abc", "aab"])
    rule = {"name": "r", "sequence": list(sequence), "within": "9s", "by": "cell", "ties": ties}
    (figures,) = backtest([events[n::4] for n in range(4)], [rule]).summary["rules"]
    for (first, second), step in zip(pairwise(sequence), figures["steps"], strict=True):
        gaps = [
            [
                other["time"] - own["time"]
                for other in events
                if other is not own and (other["alarm"], other["cell"]) == (second, own["cell"])
                if (ties == "strict") <= other["time"] - own["time"] <= 9000
            ]
            for own in events
            if own["alarm"] == first
        ]
        nearest = sorted(map(min, filter(None, gaps)))
        assert (step["events"], step["followed"]) == (len(gaps), len(nearest))
        assert step["after_ms"]["median"] == nearest[(len(nearest) - 1) // 2]


def test_a_change_lists_the_pages_gained_lost_and_moved(flags, tmp_path):
    old = BURST | {"incident": {"at_least": 3, "over": "10m"}}
    single = {"name": "single", "sequence": ["a"], "incident": {"at_least": 1, "over": "2d"}}
    change = summary(*flags, "--against", write_rules(tmp_path / "old.yaml", old, single))[
        "against"
    ]
    times = {kind: [page["time"] for page in change[kind]] for kind in ("gained", "lost", "moved")}
    minutes = {"gained": [1, 39], "lost": [0], "moved": [21, 601]}
    assert times == {kind: [iso(START + MINUTE * n) for n in own] for kind, own in minutes.items()}
    assert [page["by_ms"] for page in change["moved"]] == [-MINUTE] * 2


def test_each_varied_value_gives_what_its_own_backtest_does(tmp_path):
    pick = random.Random(5)
    events = [
        {"time": START + pick.randrange(10**7), "alarm": pick.choice("ab"), "cell": cell}
        for cell in "xyz" * 200
    ]
    rule = BURST | {"name": "a.b", "sequence": ["a", "b"], "within": "1m"}
    vary = {"a.b.within": ["10s", timedelta(minutes=3)], "a.b.more_than": [0, 3], "a.b.for": ["1m"]}
    rows = backtest(events, [rule], vary=vary).summary["vary"]
    for row in rows:
        key, own = (
            row["key"],
            {"over": "10m"} | ({} if row["key"] == "more_than" else {"at_least": 2}),
        )
        change = {key: row["value"]} if key == "within" else {"incident": own | {key: row["value"]}}
        (alone,) = backtest(events, [rule | change]).summary["rules"]
        assert all(row[name] == alone[name] for name in ("occurrences", "pages", "duration_ms"))
    assert len({row["pages"] for row in rows}) == len(rows) == 5


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("burst.at_least", "not of the form"),
        ("bursts.over=1m", "did you mean 'burst'"),
        ("burst.at_lest=1", "did you mean 'at_least'"),
        ("burst.over=soon", "--vary with 'soon'"),
    ],
)
def test_a_mistake_in_vary_is_named(flags, vary, message):
    assert message in oncewatch("backtest", *flags, "--vary", vary, status=2)


def test_pages_follow_the_causes(tmp_path):
    outcome = replay(tmp_path, [NODE_DOWN], downs("a 0-100, x 5-200, y 5-100"), LINKS)
    links = pd.DataFrame(LINKS, columns=["parent", "child"])
    result = backtest(tmp_path / "alarms.csv", [NODE_DOWN], topology=links)
    assert rows_of(result.pages, "id", "time") == sorted(
        (r["id"], r["time"]) for r in outcome.paged
    )
    assert rows_of(result.pages, "host", "symptoms") == [("a", 1), ("x", 0), ("y", 0)]


def test_every_kind_of_table_gives_the_same(flags):
    start = datetime.fromtimestamp(START / 1000, timezone.utc)
    rows = [{"time": start + timedelta(minutes=n), "alarm": "a", "cell": c} for n, c in MINUTES]
    frame = pd.DataFrame(rows)
    local = frame.assign(time=frame["time"].dt.tz_convert("Asia/Tokyo").dt.tz_localize(None))
    expected = backtest(flags[3], flags[1]).incidents
    assert len(expected) == 4
    for table in (frame, frame.set_index("time"), pl.DataFrame(rows), pa.Table.from_pylist(rows)):
        assert backtest(table, [BURST]).incidents == expected
    assert (
        backtest(local.astype({"cell": "category"}), BURST, timezone="Japan").incidents == expected
    )


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (7, {}, "must be a DataFrame"),
        (pd.DataFrame({"time": [START], "alarm": ["a"]}), {}, "no column 'cell'"),
        ("nowhere.csv", {}, "matches no file"),
        ("nowhere.csv", {"timzone": "UTC"}, "did you mean 'timezone'"),
    ],
)
def test_a_mistake_from_python_is_a_usage_error(events, options, message):
    with pytest.raises(UsageError, match=message):
        backtest(events, [BURST], **options)


def test_the_page_draws_the_curve_and_the_change(flags, tmp_path):
    old = write_rules(tmp_path / "old.yaml", BURST | {"incident": {"at_least": 3, "over": "10m"}})
    more = ["--vary", "burst.at_least=1,2,3", "--against", old, "--html", tmp_path / "b.html"]
    oncewatch("backtest", *flags, *more)
    with opened() as page:
        page.goto((tmp_path / "b.html").as_uri())
        page.wait_for_selector("body[aria-busy=false]")
        assert page.locator("#totals dd").all_inner_texts() == ["4", "2", "3", "2", "0", "2"]
        assert page.locator(".js-plotly-plot").first.evaluate("p => p.data[0].y") == [5, 4, 2]


def test_incidents_lists_each_once_and_filters_them(flags, tmp_path):
    out = saved(Reading(flags[1], flags[3]), tmp_path)
    (out / "incidents/part-1.jsonl").write_text((out / "incidents/part-0.jsonl").read_text())

    def listed(*more):
        return list(csv.DictReader(io.StringIO(oncewatch("incidents", out, "--csv", *more))))

    assert Counter(row["cell"] for row in listed()) == {"C1": 3, "C2": 1}
    period = ["--from", iso(START + 25 * MINUTE), "--to", iso(START + 60 * MINUTE)]
    assert [(r["opened"], r["seconds"]) for r in listed(*period, "--rule", "Burst")] == [
        (iso(START + 21 * MINUTE), "600"),
        (iso(START + 39 * MINUTE), "60"),
    ]
    assert "Incidents: 4. Still open: 0." in oncewatch("incidents", out)
    assert "did you mean 'burst'" in oncewatch("incidents", out, "--rule", "bust", status=2)


def test_the_work_of_a_backtest_grows_no_faster_than_its_rules(tmp_path):
    rows = [(START, "a1", "C1"), (START + 1000, "b1", "C1")]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,cell", rows)

    def calls_with(size):
        pairs = (BURST | {"name": f"r{n}", "sequence": [f"a{n}", f"b{n}"]} for n in range(size))
        rules = write_rules(tmp_path / f"{size}.yaml", *(rule | {"within": "1m"} for rule in pairs))
        with cProfile.Profile() as profile:
            backtest(alarms, rules)
        return sum(entry.callcount for entry in profile.getstats())

    calls_with(1)
    assert calls_with(1000) < 2.05 * calls_with(500)
