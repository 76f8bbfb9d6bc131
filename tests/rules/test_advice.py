"""Rules that are valid, and what `check`, `test` and a replay make of them."""

import json

import pytest

from oncewatch.operators.incidents.judge import Group, GroupJudge
from oncewatch.operators.incidents.views import _described
from oncewatch.operators.state.group import GroupState
from oncewatch.operators.time.timing import Timing
from oncewatch.rules import UsageError, load_rules
from oncewatch.rules.advice import warnings_for
from tests.support.runs import Reading, oncewatch, write_csv, write_rules
from tests.support.streams import START

RULE = {"name": "r", "sequence": ["a"], "by": "host"}


def advice(tmp_path, **keys):
    return " ".join(warnings_for(*load_rules(write_rules(tmp_path / "r.yaml", RULE | keys))))


def run_case(tmp_path, rule, **case):
    write_rules(tmp_path / "r.yaml", rule)
    cases = {"version": 1, "rules": "r.yaml", "cases": [{"name": "c"} | case]}
    (tmp_path / "cases.yaml").write_text(json.dumps(cases))
    return oncewatch("test", tmp_path / "cases.yaml")


def test_the_alarm_and_the_severity_can_be_locations_under_any_usual_name(tmp_path):
    rule = RULE | {"sequence": [{"like": "*"}], "by": ["host", "alarm"]}
    events = [{"time": f"{n}s", "alarm": a, "location": {"host": "H"}} for n, a in enumerate("aab")]
    counts = [{"rule": "r", "location": {"host": "H", "alarm": "a"}, "count": 2}]
    assert run_case(tmp_path, rule, events=events, counts=counts) == "1 passed, 0 failed\n"

    down = rule | {"incident": {"at_least": 1, "until": [{"cleared": "down"}]}}
    rules = write_rules(tmp_path / "r.yaml", down, RULE | {"name": "s", "by": "severity"})
    rows = [
        (START, "down", "H", "major"),
        (START + 1, "a", "H", "minor"),
        (START + 2, "up", "H", ""),
    ]
    alarms = write_csv(tmp_path / "a.csv", "time,Alarm Name,host,Perceived Severity", rows)
    outcome = Reading(rules, alarms, pair=["down=up"]).outcome()
    found = [(r["group"]["alarm"], r["status"]) for r in outcome.incidents]
    assert found == [("down", "opened"), ("a", "opened"), ("down", "resolved")]
    assert [r["location"] for r in outcome.frequencies if r["rule"] == "s"] == [
        {"severity": "minor"}
    ]


@pytest.mark.parametrize(
    "keys",
    [
        {"by": ["host", "port"], "incident": {"per": "site", "at_least": 1, "over": "1m"}},
        {"where": {"site": "S1"}},
        {"by": "site"},
    ],
)
def test_one_ambiguous_row_is_named_and_costs_no_other_device_its_column(tmp_path, keys):
    rows = [("H1", "S1"), ("H2", "S1"), ("H3", "S2"), ("H2", "S2")]
    inventory = write_csv(tmp_path / "hosts.csv", "host,site", rows)
    rules = write_rules(tmp_path / "r.yaml", RULE | keys)
    text = oncewatch("check", rules, "--inventory", inventory, status=2)
    assert "host 'H2'" in text and "hosts.csv:3" in text and "hosts.csv:5" in text
    rows = [(START, "a", host, "p", "") for host in ("H1", "H2")]
    alarms = write_csv(tmp_path / "a.csv", "time,alarm,host,port,site", rows)
    reading = Reading(rules, alarms, inventory=inventory)
    assert "host 'H2'" in " ".join(reading.plan.warnings())
    outcome = reading.outcome()
    assert len(outcome.incidents if "incident" in keys else outcome.frequencies) == 1


def test_an_inventory_of_a_finer_level_is_not_ambiguous(tmp_path):
    rows = [(host, *port) for host in "ABC" for port in (("p1", "uplink"), ("p2", "access"))]
    inventory = write_csv(tmp_path / "ports.csv", "host,port,role", rows)
    rules = write_rules(tmp_path / "r.yaml", RULE | {"where": {"role": "uplink"}})
    assert oncewatch("check", rules, "--inventory", inventory).endswith("1 rule, no errors\n")


@pytest.mark.parametrize(
    ("keys", "step_ms", "fix"),
    [
        ({"incident": {"at_least": 20, "over": "1m"}}, 0, "frequency: distinct"),
        ({"sequence": [{"alarm": "a", "times": 20}], "within": "1m"}, 0, "ties: any-order"),
        ({"incident": {"at_least": 20, "over": "1m"}}, 10, ""),
        ({"incident": {"at_least": 1, "over": "1m"}}, 0, ""),
        ({"frequency": "distinct"}, 0, ""),
    ],
)
def test_a_burst_in_whole_seconds_is_pointed_out(tmp_path, keys, step_ms, fix):
    rows = [(START + n // 10 * 1000 + n * step_ms, "a", "H") for n in range(30)]
    alarms = write_csv(tmp_path / "a.csv", "time,alarm,host", rows)
    warnings = list(
        Reading(write_rules(tmp_path / "r.yaml", RULE | keys), alarms).reader.warnings()
    )
    assert [fix in warning for warning in warnings] == [True] * bool(fix)


@pytest.mark.parametrize(
    ("condition", "is_possible"),
    [
        ({"more_than": 90, "less_than": 10}, False),
        ({"more_than": 5, "at_most": 5}, False),
        ({"at_least": 9, "not": {"more_than": 1}}, False),
        ({"at_least": 5, "at_most": 5}, True),
        ({"not": {"at_least": 10, "at_most": 90}}, True),
        ({"at_least": 1, "not": {"more_than": 9}}, True),
    ],
)
def test_check_points_out_a_condition_that_nothing_meets(tmp_path, condition, is_possible):
    assert ("no 'cpu' can meet" not in advice(tmp_path, where={"cpu": condition})) == is_possible


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sequence": [{"where": {"role": "core"}}], "where": {"role": "edge"}}, "no 'role' can"),
        ({"sequence": [{"where": {"n": [1, 2]}}], "where": {"n": {"at_least": 3}}}, "no 'n' can"),
        ({"incident": {"at_least": 1}}, "never resolves"),
        ({"incident": {"at_least": 30, "over": "3s"}}, "whole seconds"),
        ({"sequence": [{"alarm": "a", "times": 30}], "within": "3s"}, "whole seconds"),
    ],
)
def test_check_points_out_what_cannot_happen(tmp_path, keys, words):
    assert words in advice(tmp_path, **keys)


@pytest.mark.parametrize("keys", [{}, {"ties": "any-order"}, {"frequency": "distinct"}])
def test_a_step_can_come_a_hundred_times(tmp_path, keys):
    rule = RULE | {"sequence": [{"alarm": "a", "times": 100}, "b"], "within": "1h"} | keys
    events = [
        {"time": "0s", "alarm": "a", "location": {"host": host}, "repeat": size, "every": "1s"}
        for host, size in (("H1", 100), ("H2", 99))
    ]
    events.append({"time": "5m", "alarm": "b", "location": {"host": ["H1", "H2"]}})
    text = run_case(tmp_path, rule, events=events, counts=[{"rule": "r", "count": 1}])
    assert text == "1 passed, 0 failed\n"
    with pytest.raises(UsageError, match="at most 64 steps"):
        load_rules(write_rules(tmp_path / "r.yaml", rule | {"order": "any", "ties": "any-order"}))


def test_a_case_may_have_fields_that_no_rule_uses_and_a_typo_is_pointed_out(tmp_path):
    event = {"time": "0s", "alarm": "a", "location": {"host": "H", "rack": "7"}}
    event["fields"] = {"message": "hello", "rol": "core"}
    rule = RULE | {"where": {"role": "core"}}
    warning, verdict = sorted(run_case(tmp_path, rule, events=[event], counts="none").splitlines())[
        ::-1
    ]
    assert warning.endswith("no rule uses 'rol'; did you mean 'role'?")
    assert verdict == "1 passed, 0 failed"


def test_a_label_can_have_a_column_of_the_inventory(tmp_path):
    incident = {"at_least": 1, "over": "1m", "labels": {"team": "{{ Team }}-{{ host }}"}}
    rules = write_rules(tmp_path / "r.yaml", RULE | {"incident": incident})
    assert "needs an inventory with 'team'" in oncewatch("check", rules)
    wrong = write_csv(tmp_path / "wrong.csv", "host,teams", [("H1", "radio")])
    assert "did you mean 'teams'" in oncewatch("check", rules, "--inventory", wrong, status=2)
    inventory = write_csv(tmp_path / "hosts.csv", "host,team", [("H1", "radio")])
    rows = [(START, "a", host) for host in ("H1", "H9")]
    plan = Reading(
        rules, write_csv(tmp_path / "a.csv", "time,alarm,host", rows), inventory=inventory
    ).plan
    groups = (Group(json.dumps({"host": host}), GroupState(), None, None) for host in ("H1", "H9"))
    judge, view = GroupJudge(plan, Timing(0)), {"value": 1, "total": None}
    labels = [_described(dict(view), plan.rules[0], group, judge)["labels"] for group in groups]
    assert labels == [{"team": "radio-H1"}, {"team": "-H9"}]
