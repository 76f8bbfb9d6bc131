"""Where the columns of a `where` come from."""

import json
from pathlib import Path

import pytest

from oncewatch.job.reading.events.batches import join
from oncewatch.job.reading.intake import Intake
from oncewatch.job.replay.runs import Runs
from oncewatch.job.terminal import meter
from oncewatch.rules import UsageError
from tests.support.runs import Reading, write_csv, write_rules
from tests.support.streams import START, write_jsonl


@pytest.fixture
def rules(tmp_path):
    def rules(*wheres, **keys):
        shared = {"sequence": [{}], "frequency": "distinct", "by": "cell"} | keys
        listed = ({"name": f"r{n}", "where": where} | shared for n, where in enumerate(wheres))
        return write_rules(tmp_path / "rules.yaml", *listed)

    return rules


def found(reading):
    return sorted((u["rule"], *u["location"].values()) for u in reading.outcome().frequencies)


def taken_in(reading):
    with meter() as progress:
        list((intake := Intake()).read(reading.reader, progress))
    return intake


def test_a_records_value_comes_before_the_inventorys(tmp_path, rules):
    inventory = write_csv(tmp_path / "cells.csv", "cell,Vendor", [(c, "acme") for c in "abc"])
    rows = [(START, "x", "a", ""), (START, "x", "b", "other"), (START, "x", "d", "ACME")]
    own = write_csv(tmp_path / "1.csv", "time,alarm,cell,vendor", rows)
    bare = write_csv(tmp_path / "2.csv", "time,alarm,cell", [(START, "x", c) for c in "ce"])
    reading = Reading(rules({"vendor": "acme"}), own, bare, inventory=inventory)
    assert found(reading) == [("r0", "a"), ("r0", "c"), ("r0", "d")]
    assert (taken_in(reading).used, taken_in(reading).ignored) == (3, 2)


def test_the_alarm_and_the_severity_are_found_under_their_usual_names_or_mapped(tmp_path, rules):
    rows = [(START, "fan 1", "a", "Major", 7), (START, "fan", "b", "Minor", 1)]
    alarms = write_csv(tmp_path / "1.csv", "time,Alarm Name,cell,Perceived Severity,N", rows)
    wheres = {"severity": "major"}, {"alarm": {"matches": r"\d"}}, {"peers": {"at_most": 1}}
    reading = Reading(rules(*wheres), alarms, map=["peers=N"])
    assert found(reading) == [("r0", "a"), ("r1", "a"), ("r2", "b")]


def test_json_may_have_numbers_paths_and_late_fields(tmp_path, rules):
    events = [{"time": START, "alarm": "x", "cell": "a"}] * 3000
    events.append({"time": START, "alarm": "x", "cell": "b", "n": 2, "own": {"up": True}})
    reading = Reading(rules({"n": 2}, {"own.up": True}), write_jsonl(tmp_path / "1.jsonl", events))
    assert found(reading) == [("r0", "b"), ("r1", "b")]
    assert taken_in(reading).used == 1


def test_a_preset_gives_its_standards_severity(rules):
    export = Path(__file__).parent / "exports/ves.jsonl"
    faults = [
        json.loads(line)["event"].get("faultFields") for line in export.read_text().splitlines()
    ]
    severities = [fault["eventSeverity"] for fault in faults if fault]
    reading = Reading(rules({"severity": severities[0]}, by="resource"), export, preset="ves")
    assert len(found(reading)) == severities.count(severities[0])


def test_a_column_that_no_input_has_is_an_error(tmp_path, rules):
    alarms = write_csv(tmp_path / "1.csv", "time,alarm,cell,vendor", [(START, "x", "a", "")])
    with pytest.raises(UsageError, match=r"no column 'vendr'; did you mean 'vendor'.*--map vendr="):
        taken_in(Reading(rules({"vendr": {"not": "acme"}}), alarms))
    (warning,) = taken_in(reading := Reading(rules({"vendor": "acme"}), alarms)).warnings(
        reading.plan.rules
    )
    assert "never has an event that fits 'any alarm where vendor is acme'" in warning


def test_a_repeated_record_counts_once_and_fits_all_that_its_copies_do(tmp_path, rules):
    rows = [(START, "x", "a", 1, severity) for severity in ("major", "critical", "critical")]
    for order in (rows, rows[::-1]):
        alarms = write_csv(tmp_path / "1.csv", "time,alarm,cell,n,severity", order)
        reading = Reading(
            rules({"severity": "major"}, {"severity": "critical"}), alarms, map=["id=n"]
        )
        assert found(reading) == [("r0", "a"), ("r1", "a")]


def test_what_events_fit_survives_the_runs_on_disk(tmp_path, rules):
    paths = [
        write_csv(
            tmp_path / f"{n}.csv", "time,alarm,cell,n", [(START + 9 - t, "x", "a", t) for t in own]
        )
        for n, own in enumerate([(1, 2, 3), (6, 5, 4), (7, 0, 8)])
    ]
    reading, runs = Reading(rules({"n": [1, 5]}, {"n": {"at_least": 0}}), *paths), Runs(tmp_path, 2)
    for block in reading.blocks:
        runs.add(block.batch)
    indexes, fits = (batch := join(list(runs.slices(runs.close())))).listed_fits()
    assert sorted(START + 9 - batch.events["time"][[len(fits[n]) == 2 for n in indexes]]) == [1, 5]
