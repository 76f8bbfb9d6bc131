import pytest
from hypothesis import given, settings

from oncewatch.job.workbench.misses import Explanation
from oncewatch.job.workbench.sightings import Sighting
from oncewatch.operators import Episode, occurrences
from tests.operators.test_counting import episodes
from tests.operators.test_stages import timelines
from tests.support.runs import oncewatch, write_csv, write_rules

RULE = {"name": "r", "sequence": ["a", "b"], "within": "1m", "by": "site"}


def explanation(episode, events):
    sightings = [Sighting(time, alarm, "", frozenset([alarm.lower()])) for time, alarm in events]
    return Explanation(episode, sightings, lambda time: f"{time // 1000}")


@pytest.mark.parametrize(
    ("timeline", "reasons"),
    [
        ("A0 B10 C60", []),
        ("A0 B10 C72", ["12s too slow"]),
        ("A0 C10", ["step 2, 'B', is missing"]),
        ("A0 B10 C5000", ["step 3, 'C', is missing"]),
        ("A0 B10 C10", ["steps 2 and 3 in the same second, under strict ties"]),
        ("A0 B10 U15 C20", ["cancelled by 'U' at 15"]),
        ("A0 U5 B10 C61", ["1s too slow; cancelled by 'U' at 5"]),
        ("A0 C10 B20", ["step 3, 'C', came out of order, at 10"]),
        ("A0 A1 B2 B3 C4 C5", ["overlaps occurrence 1"]),
        ("A0 A1 B2 B3 C4", ["step 3, 'C', at 4 went to occurrence 1"]),
    ],
)
def test_a_near_miss_has_its_reason(timeline, reasons):
    events = [(1000 * int(word[1:]), word[0]) for word in timeline.split()]
    found = explanation(Episode(list("ABC"), 60_000, unless=["U"]), events)
    assert [miss.reason for miss in found.misses] == reasons


@settings(max_examples=500)
@given(episodes, timelines)
def test_the_occurrences_are_the_counters_and_no_alarm_plays_two_parts(episode, events):
    found = explanation(episode, events)
    times = [tuple(s.time for s in match.sightings) for match in found.occurrences]
    assert times == [occurrence.times for occurrence in occurrences(episode, events)]
    parts = [id(s) for match in (*found.occurrences, *found.misses) for s in match.sightings]
    assert len(parts) == len(set(parts))


@pytest.fixture
def explain(tmp_path):
    rows = [("08:00:00", "a"), ("08:00:30", "b"), ("09:00:00", "a"), ("09:00:40", "b")]
    rows += [("10:00:00", "a"), ("10:01:12", "b"), ("11:00:00", "a")]
    rows = [(f"2024-03-21 {time}", alarm, "[b]S1\x1b[2J") for time, alarm in rows]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,site", rows)
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", RULE), "--input", alarms]
    return lambda *more, **options: oncewatch("explain", *flags, *more, **options)


def test_a_period_shows_its_part_of_the_whole_count(explain):
    period = ["--from", "2024-03-21 09:00:30", "--to", "2024-03-21 10:30"]
    flags = ["--location", "site=[b]S1\x1b[2J", "--timezone", "Asia/Tokyo", *period]
    text = explain(*flags)
    assert "r at site [b]S1\\x1b[2J" in text and "12s too slow" in text
    (line,) = (line for line in text.splitlines() if "occurrence 2, step 1" in line)
    assert "2024-03-21 09:00:00" in line and "alarms.csv:4" in line
    assert "Alarms: 4. Occurrences: 1. Near misses: 1." in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "needs --location site=VALUE"),
        (["--location", "[b]S2\x1b[2J"], "has no alarm at site"),
        (["--rule", "rr"], "did you mean 'r'"),
        (["--location", "x", "--from", "soon"], "--from: cannot read"),
    ],
)
def test_a_mistake_is_named(explain, flags, message):
    assert message in explain(*flags, status=2)


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    rules = write_rules(tmp_path / "rules.yaml", RULE | {"sequence": ["Störung"]})
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,site", [(1711000000, "Störung", "x")])
    flags = ["--rules", rules, "--input", alarms, "--location", "x"]
    assert "St\\xf6rung" in oncewatch("explain", *flags, env={"PYTHONIOENCODING": "ascii"})


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {
                "sequence": [
                    "a",
                    {"alarm": "b", "where": {"n": {"at_least": 2}, "severity": "major"}},
                ]
            },
            ["step 2: n is '1', and must be at least 2; severity is empty, and must be major"],
        ),
        (
            {"sequence": ["a"], "not_followed_by": {"cleared": "a", "for": "1m"}},
            ["cancelled by 'a (cleared)' at 08:00:40", "ends at 09:01:00", "pending: its deadline"],
        ),
        (
            {"sequence": ["b"], "not_preceded_by": {"like": "a", "for": "1m"}},
            ["preceded by 'a' at"],
        ),
        (
            {"sequence": ["b", "a"], "order": "any"},
            ["occurrence 1, step 2", "step 1, 'b', is missing"],
        ),
        (
            {
                "sequence": ["a"],
                "incident": {"per": "x", "at_least": 2, "until": [{"cleared": "a"}]},
            },
            ["until a (cleared)", "stops occurrence 1"],
        ),
    ],
)
def test_the_condition_that_failed_or_the_event_that_cancelled_is_named(tmp_path, keys, expected):
    rows = [("08:00:00", "a", "", ""), ("08:00:30", "b", 1, ""), ("08:00:40", "a", "", "cleared")]
    rows += [("09:00:00", "a", "", ""), ("10:00:00", "a", "", "")]
    rows = [(f"2024-03-21 {time}", *others, "S1") for time, *others in rows]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,n,severity,site", rows)
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", RULE | keys), "--input", alarms]
    text = oncewatch("explain", *flags, "--location", "S1", env={"COLUMNS": "250"})
    assert [part for part in expected if part not in text] == []
