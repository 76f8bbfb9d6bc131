"""The alerting rules for the job itself, under the real promtool."""

import json
import subprocess

import pytest
import yaml

from tests.support.needs import ROOT, program

RULES = ROOT / "monitoring/alerts.yaml"
OURS, JOB = "flink_taskmanager_job_task_operator_oncewatch_", "flink_jobmanager_job_"
EVENTS, LAG = f"{OURS}events{{", f"{OURS}input_lag_ms{{"
WAIT = OURS + 'cause_input_wait_ms{input="alarms partition 3", cause="%s", '
COMPLETED, FAILED = (f"{JOB}numberOf{kind}Checkpoints{{" for kind in ("Completed", "Failed"))
FAILING, MEMBERS = f"{OURS}alertmanager_failing{{", f"{OURS}alertmanager_members_failing{{"
GROWING = "0+60000x30"
HEALTHY = {EVENTS: "0+100x30", LAG: "300x30", COMPLETED: "0+12x30", FAILED: "1x30", FAILING: "0x30"}

# The series that differ from a healthy job's, a minute apart, and what fires after half an hour.
SITUATIONS = {
    "healthy": ({}, {}),
    "a quiet night": ({EVENTS: "5x30"}, {}),
    "an old reject": ({OURS + 'reason_rejects{reason="late", ': "1x30"}, {}),
    "gone": ({EVENTS: "0+100x10 stale"}, {"Down": {}}),
    "never there": ({EVENTS: None}, {"Down": {"job": None}}),
    "restarting": ({f"{JOB}numRestarts{{": "0+1x30"}, {"Restarting": {}}),
    "stuck": ({EVENTS: "5x30", LAG: GROWING}, {"Stalled": {}, "Lagging": {}}),
    "a transaction": (
        {LAG: GROWING, WAIT % "transaction": GROWING},
        {"Stalled": {"cause": "transaction", "input": "alarms partition 3"}, "Lagging": {}},
    ),
    "a backlog": ({LAG: GROWING, WAIT % "backlog": GROWING}, {"Lagging": {}}),
    "a first reject": (
        {OURS + 'reason_rejects{reason="gap", ': "_x25 1x5"},
        {"Rejecting": {"reason": "gap"}},
    ),
    "more rejects": (
        {OURS + 'reason_rejects{reason="late", ': "0+1x30"},
        {"Rejecting": {"reason": "late"}},
    ),
    "wrong clocks": ({f"{OURS}skewed_clocks{{": "2x30"}, {"ClockSkew": {}}),
    "no checkpoints": ({COMPLETED: "7x30"}, {"CheckpointsFailing": {}}),
    "failed checkpoints": ({FAILED: "0+2x30"}, {"CheckpointsFailing": {}}),
    "a TaskManager that was away for 40 s": ({FAILED: "0x22 8x8"}, {}),
    "one that was away across a scrape": ({FAILED: "0x22 4 8x7"}, {}),
    "a refused change": ({f"{OURS}reload_failing{{": "1x30"}, {"ReloadFailing": {}}),
    "no delivery": ({FAILING: "1x30"}, {"DeliveryFailing": {}}),
    "one member": ({MEMBERS: "1x30"}, {"AlertmanagerMemberFailing": {}}),
}


@pytest.mark.parametrize("situation", SITUATIONS)
def test_exactly_the_right_alerts_fire(situation, tmp_path):
    series, firing = SITUATIONS[situation]
    inputs = [
        {"series": f'{name}job="noc", job_name="oncewatch"}}', "values": values}
        for name, values in (HEALTHY | series).items()
        if values
    ]
    samples = []
    for name, labels in firing.items():
        labels = {"alertname": f"Oncewatch{name}", "job": "noc"} | labels
        text = ", ".join(f'{key}="{value}"' for key, value in labels.items() if value)
        samples.append({"labels": f"{{{text}}}", "value": 1})
    expr = 'count without (severity, alertstate) (ALERTS{alertstate="firing"})'
    check = {"expr": expr, "eval_time": "30m", "exp_samples": samples}
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}
    (path := tmp_path / "test.yaml").write_text(
        json.dumps({"rule_files": [str(RULES)], "tests": [test]})
    )
    done = subprocess.run([program("promtool"), "test", "rules", path], capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_every_rule_fires_in_some_situation():
    (group,) = yaml.safe_load(RULES.read_text())["groups"]
    fired = {f"Oncewatch{name}" for _, firing in SITUATIONS.values() for name in firing}
    assert {rule["alert"] for rule in group["rules"]} == fired
