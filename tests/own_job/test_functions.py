"""The functions of `count_episodes` against a replay, without Java."""

import json
import random
from collections import Counter

import pytest
from pyflink.common import Row

from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import iso
from oncewatch.rules.parsing.loader import load_rules
from oncewatch.rules.rulebook import Rulebook
from tests.simulator.inputs import Files
from tests.simulator.schedule import Schedule
from tests.support.crowds import Crowd
from tests.support.operator import OperatorJob
from tests.support.runs import Reading, canonical, write_csv, write_rules
from tests.support.stages import HOUR, WALL

AB = {"name": "ab", "sequence": ["a", "b"], "within": "1m", "by": "cell"}


def book_of(folder, *rules, inventory=None):
    rules = load_rules(write_rules(folder / "rules.yaml", *rules))
    return Rulebook(rules, inventory and load_inventory(inventory, rules, ReadOptions()))


def play(book, events, pick, delay_ms, end):
    """Send (time, record) out of order, with watermarks, restores and rescaling at random.

    A last record without an alarm takes the input to its `end`.
    """
    job = OperatorJob(book)
    arrivals = [(time + pick.randint(0, delay_ms), time, record) for time, record in events]
    for arrival, time, record in sorted(arrivals, key=lambda own: own[0]):
        if pick.random() < 0.3:
            job.advance(min(end, arrival - delay_ms - 1))
        if pick.random() < 0.03:
            job.restore(book, pick.choice([1, 2, 3]))
        job.send(time, record)
    job.advance(-FOREVER)
    job.send(end, {"alarm": ""})
    job.advance()
    assert job.output["rejects"].pop()["reason"] == "missing-alarm"
    return job


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_every_rule_key_gives_what_a_replay_does(tmp_path, first):
    seen = Counter()
    for seed in range(first, first + 100):
        crowd = Crowd(seed, tmp_path)
        fields = "alarm", "severity", "peers", "cell"
        events = [(WALL + 1000 * e["time"], {n: e[n] for n in fields}) for e in crowd.events]
        job = play(crowd.reading.plan, events, crowd.pick, 4000, WALL + 1000 * crowd.end)
        expected = crowd.reading.outcome()
        for stream in ("frequencies", "incidents", "stops"):
            records = job.output[stream]
            assert canonical(records) == canonical(getattr(expected, stream)), (seed, stream)
            seen[stream] += len(records)
        assert not job.output["rejects"]
    assert min(seen.values()) > 200, seen


def test_untidy_records_at_several_levels_give_what_a_replay_does(tmp_path):
    rules = write_rules(
        tmp_path / "rules.yaml",
        AB | {"incident": {"per": "district", "more_than": "30%", "over": "1m"}},
        AB | {"name": "site", "by": ["Site", "district"], "where": {"info.load": {"at_least": 2}}},
        {"name": "all", "sequence": [{"like": "*", "where": {"urgent": "true"}}]},
        {"name": "vendor", "sequence": [{"cleared": "a", "where": {"vendor": "x"}}], "by": "site"},
    )
    listed = [("d", "s1", "1", "x"), ("d", "s1", "é", "x"), ("e", "s2", "3", "y")]
    inventory = write_csv(tmp_path / "cells.csv", "district,site,cell,vendor", listed)
    seen = Counter()
    for pick in map(random.Random, range(30)):
        events = [
            (
                WALL + 1000 * pick.randrange(200),
                {
                    "Alarm": pick.choice(["a", " A ", "b", "B", "c", "", None]),
                    "CELL": pick.choice([1, 1.0, "1 ", "é", 3, "unlisted", None, "x" * 501]),
                    "severity": pick.choice(["major", "major", "Cleared", None]),
                    "urgent": pick.choice([True, False, None]),
                    "info": pick.choice([{"load": 2.5}, {"load": "1"}, {}]),
                },
            )
            for _ in range(80)
        ]
        events.append((WALL + 200_000, {"Alarm": "c", "CELL": 3}))
        lines = (json.dumps({"time": iso(time)} | record) + "\n" for time, record in events)
        (tmp_path / "alarms.jsonl").write_text("".join(lines))
        reading = Reading(rules, tmp_path / "alarms.jsonl", inventory=inventory)
        job, expected = play(reading.plan, events, pick, 0, max(reading.times)), reading.outcome()
        assert canonical(job.output["frequencies"]) == canonical(expected.frequencies)
        assert canonical(job.output["incidents"]) == canonical(expected.incidents)
        rejects = [(r["reason"], r["detail"]) for r in job.output["rejects"]]
        assert set(rejects) == {reject[:2] for reject in reading.rejects + reading.notices}
        lost = [own for own in rejects if "it is counted" not in own[1]]
        assert len(lost) == len(reading.rejects)
        seen.update(record["rule"] for record in expected.frequencies)
        seen.update(reason for reason, _ in rejects)
    assert len(seen) == 8 and min(seen.values()) > 10, seen


@pytest.mark.parametrize("seed", range(0, 160, 4))
def test_causes_and_maintenance_give_the_pages_of_a_replay(tmp_path, seed):
    """The simulator's schedules have rules with every key, a topology and planned work."""
    schedule = Schedule(seed)
    files = Files(schedule, tmp_path)
    names = schedule.columns[1:]
    events = [
        (alarm.raised + schedule.epoch, dict(zip(names, schedule.row(alarm)[1:], strict=True)))
        for alarm in schedule.alarms
    ]
    end = schedule.end + schedule.epoch
    job, expected = play(files.plan(0), events, random.Random(seed), 400_000, end), files.replay()
    for stream in ("incidents", "pages"):
        assert canonical(job.output[stream]) == canonical(getattr(expected, stream)), stream


def test_a_healthy_heartbeat_opens_no_incident_when_the_input_ends(tmp_path):
    beat = {"name": "beat", "sequence": ["beat"], "not_followed_by": {"alarm": "beat", "for": "1m"}}
    job = OperatorJob(book_of(tmp_path, beat | {"by": "cell", "incident": {"at_least": 1}}), 2)
    for second in range(0, 300, 30):
        job.send(WALL + 1000 * second, {"alarm": "beat", "cell": "healthy"})
    job.send(WALL, {"alarm": "beat", "cell": "dead"})
    job.advance()
    assert [record["group"] for record in job.output["incidents"]] == [{"cell": "dead"}]


def test_an_alarm_from_an_input_that_was_idle_counts_unless_its_location_is_past_it(tmp_path):
    job = OperatorJob(book_of(tmp_path, AB))
    for cell, time in (("x", 1000), ("y", 5000)):
        job.send(time, {"alarm": "a", "cell": cell})
    job.advance(9000)
    for cell in "xy":
        job.send(2000, {"alarm": "b", "cell": cell})
    job.advance()
    assert [record["location"] for record in job.output["frequencies"]] == [{"cell": "x"}]
    assert [record["reason"] for record in job.output["rejects"]] == ["late"]


def test_a_quiet_location_keeps_only_its_counts(tmp_path):
    job = OperatorJob(book_of(tmp_path, AB | {"incident": {"at_least": 2, "over": "1m"}}))
    for time, alarm, cell in [(1, "a", "x"), (2, "b", "x"), (3, "a", "x"), (3, "a", "y")]:
        job.send(WALL + time, {"alarm": alarm, "cell": cell})
    job.advance(WALL + 10)
    assert job.state_names == ["docket", "ledger", "occmap", "windows"]
    job.wall += 2 * HOUR
    job.advance(WALL + 180_000)
    assert job.state_names == ["ledger"]
    assert list(job.stores[0][0].states["ledger"]) == ['{"cell": "x"}']


def test_a_restore_with_other_rules_keeps_the_state_of_those_that_are_unchanged(tmp_path):
    other = AB | {"name": "other"}
    job = OperatorJob(book_of(tmp_path, AB, other))
    job.send(1, {"alarm": "a", "cell": "x"})
    job.advance(1)
    job.restore(book_of(tmp_path, AB, other | {"within": "2m"}))
    job.send(2, {"alarm": "b", "cell": "x"})
    job.advance()
    assert [record["rule"] for record in job.output["frequencies"]] == ["ab"]


def test_what_is_no_record_is_rejected(tmp_path):
    job = OperatorJob(book_of(tmp_path, AB))
    for time, record in [(1, "a"), (1, Row("a", "x")), (WALL * 1000, {"alarm": "a"})]:
        job.send(time, record)
    job.advance(0)
    assert [r["reason"] for r in job.output["rejects"]] == ["bad-record", "bad-record", "bad-time"]
