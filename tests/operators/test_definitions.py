"""Selectors, absences and incidents against a plain enumeration, from a rule file and a CSV."""

from collections import Counter
from functools import partial

import pytest

from oncewatch.job.plan import Plan
from oncewatch.job.settings import load_settings
from oncewatch.job.workbench.explain import choose_rule
from oncewatch.job.workbench.misses import Explanation
from oncewatch.job.workbench.sightings import read_sightings
from oncewatch.operators.records import iso, milliseconds
from oncewatch.rules.advice import warnings_for
from tests.support.crowds import CELLS, Crowd
from tests.support.definitions import Definition, changes, standing
from tests.support.runs import canonical
from tests.support.stages import WALL


def second(text):
    return (milliseconds(text) - WALL) // 1000


def check_counts(crowd, rule, loaded, updates):
    """Returns each cell's ends, and the number of deadlines that were not reached."""
    ends, pending = {}, 0
    for cell in CELLS:
        own = [u for u in updates if (u["rule"], u["location"]["cell"]) == (rule["name"], cell)]
        definition = Definition(rule, [e for e in crowd.events if e["cell"] == cell], crowd.end)
        ends[cell] = [second(update["end"]) for update in own]
        for count, update in enumerate(own, 1):
            times = tuple(map(second, update["times"]))
            assert times in definition.evidence and update["count"] == count
            assert second(update["start"]) == min(times)
            assert second(update["end"]) == max(times) + definition.wait
        if "frequency" not in rule:
            expected = definition.non_overlapped_ends()
            assert ends[cell] == [end for end in expected if end <= crowd.end]
            assert all(update["exact"] for update in own)
            pending += len(expected) - len(own)
        elif len(own) != (most := definition.distinct_count()):
            assert len(own) < most
            assert any("lower bound" in warning for warning in warnings_for(loaded))
            assert not (own and own[-1]["exact"] and loaded.episode.shortfall)
    return ends, pending


def check_incidents(crowd, rule, ends, records):
    incident, groups = rule["incident"], {}
    for cell, (district, vendor) in CELLS.items():
        if "of" in incident and vendor != "acme":
            continue
        events = [event for event in crowd.events if event["cell"] == cell]
        group = groups.setdefault(district if "per" in incident else cell, {})
        group[cell] = standing(incident, ends[cell], events)
    for group, spans in groups.items():
        own = [r for r in records if r["rule"] == rule["name"] and group in r["group"].values()]
        expected = changes(incident, spans, partial(crowd.covers, rule["name"]), crowd.end)
        for r, wanted in zip(own, expected, strict=True):
            cells = [at["cell"] for at in r["locations"]]
            assert (r["status"], second(r["time"]), r["value"], r["total"], cells) == wanted[:5]
            if r["status"] == "resolved":
                assert (r["peak"], second(r["peak_time"])) == wanted[5:7]
                assert r["reason"] in wanted[7]


@pytest.mark.parametrize("first", range(0, 600, 150))
def test_a_replay_gives_what_the_definitions_do(tmp_path, first):
    seen = Counter()
    for seed in range(first, first + 150):
        stages = (crowd := Crowd(seed, tmp_path)).replayed()
        for rule, loaded in zip(crowd.rules, crowd.reading.plan.rules, strict=True):
            print(seed, rule)
            ends, pending = check_counts(crowd, rule, loaded, stages.updates)
            if "frequency" not in rule:
                assert stages.count.unreached.get(rule["name"], 0) == pending
            check_incidents(crowd, rule, ends, stages.incidents)
            seen.update(dict.fromkeys(rule, sum(map(len, ends.values()))))
            opened = sum(record["rule"] == rule["name"] for record in stages.incidents)
            seen.update(dict.fromkeys(rule["incident"], opened))
    keys = "order unless not_followed_by not_preceded_by where until count for keep_for"
    assert min(seen[key] for key in keys.split()) > 40 and seen["of"] > 5, seen


@pytest.mark.parametrize("first", range(0, 300, 150))
def test_maintenance_gives_what_its_definition_does(tmp_path, first):
    at_edges = 0
    for seed in range(first, first + 150):
        stages = (crowd := Crowd(seed, tmp_path, is_planned=True)).replayed()
        for rule, loaded in zip(crowd.rules, crowd.reading.plan.rules, strict=True):
            print(seed, rule, crowd.windows)
            ends, _ = check_counts(crowd, rule, loaded, stages.updates)
            check_incidents(crowd, rule, ends, stages.incidents)
        edges = {edge for window in crowd.windows for edge in window[:2]}
        at_edges += sum(second(record["time"]) in edges for record in stages.incidents)
    assert at_edges > 150


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_slices_and_a_live_job_with_restores_change_nothing(tmp_path, first):
    for seed in range(first, first + 30):
        print(seed)
        whole = (crowd := Crowd(seed, tmp_path, is_planned=seed >= 100)).replayed()
        sliced, runs, end = crowd.replayed(slices=5), crowd.live(), iso(WALL + 1000 * crowd.end)
        assert sliced.count.unreached == whole.count.unreached
        for stream, time in (("updates", "end"), ("incidents", "time"), ("stops", "time")):
            expected = canonical(getattr(whole, stream))
            assert canonical(getattr(sliced, stream)) == expected
            assert (
                canonical(r for run in runs for r in getattr(run, stream) if r[time] <= end)
                == expected
            )
        assert not any(run.rejects for run in runs)


def test_explain_finds_the_replays_occurrences_and_stops(tmp_path):
    found = 0
    for seed in range(100):
        stages = (crowd := Crowd(seed, tmp_path)).replayed()
        settings, plan = load_settings({"input": [tmp_path / "alarms.csv"]}), crowd.reading.plan
        for rule, cell in zip(plan.rules, CELLS, strict=False):
            alone = Plan([choose_rule([rule], None)], plan.inventory)
            sightings, end = read_sightings(settings, alone, {"cell": cell})
            explained = Explanation(rule.episode, sightings, iso, end)
            updates, stops = (
                [r for r in records if (r["rule"], r["location"]["cell"]) == (rule.name, cell)]
                for records in (stages.updates, stages.stops)
            )
            times = [[iso(s.time) for s in match.sightings] for match in explained.occurrences]
            assert times == [update["times"] for update in updates], seed
            assert [iso(s.time) for s in explained.stops(rule.until)] == [s["time"] for s in stops]
            assert all(miss.reason for miss in explained.misses)
            found += len(updates)
    assert found > 150
