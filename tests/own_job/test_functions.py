"""The functions of `count_episodes` against a replay, without Java."""

import json
import random
from collections import Counter

import pytest
from pyflink.common import Row

from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.flink import recovery
from oncewatch.operators.records import iso, milliseconds
from oncewatch.rules.parsing.loader import load_rules
from oncewatch.rules.rulebook import Rulebook
from tests.support.crowds import Crowd
from tests.support.keyed import KeyedJob
from tests.support.runs import Reading, canonical, write_csv, write_rules
from tests.support.stages import WALL

AB = {"name": "ab", "sequence": ["a", "b"], "within": "1m", "by": "cell"}


def book_of(folder, *rules, inventory=None):
    rules = load_rules(write_rules(folder / "rules.yaml", *rules))
    return Rulebook(rules, inventory and load_inventory(inventory, rules, ReadOptions()))


def play(book, events, pick, delay_ms, end):
    """Send (time, record) out of order, with watermarks and restores at random."""
    job = KeyedJob(book)
    arrivals = [(time + pick.randint(0, delay_ms), time, record) for time, record in events]
    for arrival, time, record in sorted(arrivals, key=lambda own: own[0]):
        if pick.random() < 0.3:
            job.advance(min(end, arrival - delay_ms - 1))
        if pick.random() < 0.03:
            job.restore(book, loses_timers=pick.random() < 0.5)
        job.send(time, record)
    job.advance(end)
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
        for stream, time in (("frequencies", "end"), ("incidents", "time"), ("stops", "time")):
            records = job.output[stream]
            assert canonical(records) == canonical(getattr(expected, stream)), (seed, stream)
            assert job.timestamps[stream] == [milliseconds(r[time]) for r in records], seed
            seen[stream] += len(records)
        assert not (job.output["late"] or job.output["rejects"])

        job.advance()
        assert not {"buffer"} & set(job.state_names) and not job.count.timers + job.judge.timers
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


def test_an_alarm_at_or_behind_the_watermark_is_late_once_and_counts_for_nothing(tmp_path):
    job = KeyedJob(book_of(tmp_path, AB, AB | {"name": "everywhere", "by": []}))
    job.advance(10)
    records = [Row(alarm=alarm, cell="x") for alarm in "aab"]
    for time, record in zip([9, 10, 11], records, strict=True):
        job.send(time, record)
    job.advance()
    assert job.output == {"late": records[:2]}


def test_after_a_restore_an_alarm_from_before_the_last_watermark_is_still_late(tmp_path):
    absent = {"name": "lost", "sequence": ["a"], "by": "cell"}
    book = book_of(tmp_path, absent | {"not_followed_by": {"alarm": "b", "for": "5s"}})
    job = KeyedJob(book)
    job.send(1000, {"alarm": "a", "cell": "x"})
    job.advance(7000)
    job.restore(book)
    job.send(2000, late := {"alarm": "b", "cell": "x"})
    job.advance()
    assert (len(job.output["frequencies"]), job.output["late"]) == (1, [late])


@pytest.mark.parametrize("before", [0, 25])
def test_timers_that_a_checkpoint_lacks_are_set_again_before_the_next_watermark(
    tmp_path, monkeypatch, before
):
    monkeypatch.setattr(recovery, "_REMEMBERED", 10)
    book = book_of(tmp_path, {"name": "a", "sequence": ["a"], "by": "cell"})
    job = KeyedJob(book)
    for cell in range(before + 1):
        job.send(1, {"alarm": "a", "cell": cell})
    job.advance(1)
    for cell in range(8):
        job.send(2, {"alarm": "a", "cell": cell})
    job.restore(book, loses_timers=True)
    assert not any(time == 2 for time, _ in job.count.timers)
    job.advance(2)
    assert job.timestamps["frequencies"] == [1] * (before + 1) + [2] * 8


def test_a_quiet_location_keeps_only_its_counts(tmp_path):
    job = KeyedJob(book_of(tmp_path, AB | {"incident": {"at_least": 2, "over": "1m"}}))
    for time, alarm, cell in [(1, "a", "x"), (2, "b", "x"), (3, "a", "x"), (3, "a", "y")]:
        job.send(WALL + time, {"alarm": alarm, "cell": cell})
    job.advance(WALL + 10)
    assert job.state_names == ["docket", "ledger", "occmap", "windows"]
    job.advance(WALL + 180_000)
    assert job.state_names == ["ledger"] and not job.count.timers + job.judge.timers
    assert list(job.count.states["ledger"]) == ['{"cell": "x"}']


def test_a_restore_with_other_rules_keeps_the_state_of_those_that_are_unchanged(tmp_path):
    other = AB | {"name": "other"}
    job = KeyedJob(book_of(tmp_path, AB, other))
    job.send(1, {"alarm": "a", "cell": "x"})
    job.advance(1)
    job.restore(book_of(tmp_path, AB, other | {"within": "2m"}))
    job.send(2, {"alarm": "b", "cell": "x"})
    job.advance()
    assert [record["rule"] for record in job.output["frequencies"]] == ["ab"]


def test_what_is_no_record_is_rejected_and_a_stream_without_timestamps_fails(tmp_path):
    job = KeyedJob(book_of(tmp_path, AB))
    for time, record in [(1, "a"), (1, Row("a", "x")), (WALL * 1000, {"alarm": "a"})]:
        job.send(time, record)
    assert [r["reason"] for r in job.output["rejects"]] == ["bad-record", "bad-record", "bad-time"]
    with pytest.raises(ValueError, match="assign_timestamps_and_watermarks"):
        job.send(None, {"alarm": "a", "cell": "x"})
