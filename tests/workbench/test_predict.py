"""`mine --predict`: its figures against a plain count, and its choice on generated logs."""

import random
import re

import pytest

from benchmarks.predicting import KINDS, predictions
from oncewatch.operators.records import milliseconds
from tests.support.runs import Reading, oncewatch, write_csv
from tests.support.streams import START

DAY = 86_400_000


def log(folder, is_right):
    """A fan alarm comes before an outage where `is_right` says so of its time."""
    pick, rows = random.Random(1), []
    for alarm, size in (("fan", 300), ("door", 6000), ("outage", 150)):
        for _ in range(size):
            rows.append(
                (time := START + pick.randrange(9 * DAY), alarm, site := pick.randrange(40))
            )
            if alarm == "fan" and is_right(time) and pick.random() < 0.8:
                rows.append((time + pick.randrange(90_000, 400_000), "Outage", site))
    return write_csv(folder / "alarms.csv", "time,alarm,site", rows), rows


def predict(alarms, *flags, status=0):
    more = ["--by", "site", "--within", "10m", "--out", alarms.with_name("rules.yaml"), *flags]
    return oncewatch("mine", "--input", alarms, *more, status=status)


def test_the_figures_are_those_of_the_rule_file_on_the_later_part(tmp_path):
    alarms, rows = log(tmp_path, lambda _: True)
    text = predict(alarms, "--predict", "outage", "--lead", "1m")
    split = milliseconds(re.search(r"before (\S+ \S+) UTC", text)[1].replace(" ", "T"))
    reading = Reading(tmp_path / "rules.yaml", alarms)
    assert [rule.episode.sequence for rule in reading.plan.rules] == [("fan",)]
    outcome, last = reading.outcome(), max(rows)[0]
    ends = [(milliseconds(r["end"]), int(r["location"]["site"])) for r in outcome.frequencies]
    warnings = [(end, site) for end, site in ends if split <= end <= last - 600_000]
    outages = [(t, site) for t, alarm, site in rows if alarm.lower() == "outage"]
    outages = [(time, site) for time, site in outages if time >= split + 60_000]
    pairs = [
        (w, o) for w in warnings for o in outages if w[1] == o[1] and 6e4 <= o[0] - w[0] <= 6e5
    ]
    precision, recall = (len(set(s)) for s in zip(*pairs, strict=True))
    row = rf"fan +{len(warnings)} +{precision / len(warnings):.1%} +0\.\d%"
    row += rf" +{recall / len(outages):.1%}"
    assert re.search(rf"{row} +0\.\d% +[34]m.* holds", text), text
    assert len(outcome.paged) > 250


def test_a_rule_that_stops_working_is_shown_and_not_written(tmp_path):
    alarms, _ = log(tmp_path, lambda time: time < START + 5.8 * DAY)
    text = predict(alarms, "--predict", "outage", status=2)
    assert re.search(r"fan .* fell", text) and "nothing holds" in text
    assert not (tmp_path / "rules.yaml").exists()


def test_the_later_part_has_no_say_in_the_choice(tmp_path):
    alarms, _ = log(tmp_path, lambda time: time > START + 6.2 * DAY)
    assert "no episode beats chance" in predict(alarms, "--predict", "outage", status=2)


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_planted_rule_holds_among_bursts_and_chatter(kind):
    held = [own.sequence for own in predictions(kind, "all", 200) if own.verdict == "holds"]
    assert held == list(filter(None, [KINDS[kind]]))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--predict", "outtage"], "did you mean"),
        (["--predict", "outage", "--lead", "10m"], "longer than --lead"),
        (["--lead", "1m"], "--lead is for --predict"),
    ],
)
def test_a_mistake_is_named(tmp_path, flags, message):
    assert message in predict(log(tmp_path, bool)[0], *flags, status=2)


def test_a_log_of_one_alarm_has_nothing_that_holds(tmp_path):
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,site", [(START, "outage", 1)])
    assert "nothing holds" in predict(alarms, "--predict", "outage", status=2)
