"""`oncewatch status`, and the job's account of itself."""

import json
import os

import pytest

from oncewatch.job.live.time.read_progress import Wait
from oncewatch.job.status.board import RECENT, RECENT_MS
from oncewatch.job.status.files import StatusFiles
from oncewatch.job.status.health import status_of
from oncewatch.operators.batches.envelopes import Sender
from tests.support.boards import RULES, StatusOperator, view
from tests.support.runs import oncewatch


def problems(job, folder, later_ms=0):
    return status_of(StatusFiles(folder, {}), job.wall + later_ms)["problems"]


def test_a_healthy_job_is_shown_to_people_and_to_probes(job, tmp_path):
    job.tell("matched", {RULES[0].state_id: 3})
    job.tell("rejected", "bad-time", 2, "a.csv:7", "cannot read '\x1b[2J'")
    job.tell("read", Sender(), 10, [], 1, {"C17": -7_200_000})
    job.tell("viewed", [view(1), view(2, "South"), view(2, status="resolved"), view(1, value=5)])
    job.write(ago_ms=-60_000)
    found = json.loads(oncewatch("status", "--state", tmp_path, "--json"))
    assert (found["healthy"], found["lag_ms"], found["last_checkpoint"]["id"]) == (True, 300, 7)
    assert [(r["occurrences"], bool(r["last_match"])) for r in found["rules"]] == [
        (3, True),
        (0, False),
    ]
    assert (found["rejects"]["bad-time"]["count"], found["skews_ms"]) == (2, {"C17": -7_200_000})
    assert (found["open_incidents"], found["incidents"]) == (
        1,
        [view(1, value=5, steps=["hum", "trip"])],
    )
    text = " ".join(oncewatch("status", tmp_path).split())
    for shown in ("Healthy", "Lag: 0.3 s", "C17 2h behind", "outage North 5 of 40", "'\\x1b[2J'"):
        assert shown in text


@pytest.mark.parametrize(
    ("status_update", "said"),
    [
        (("watched", {}, None, {"rules": "line 3"}), "the rules was not taken up: line 3"),
        (("delivered", 0, {"am:9093": "status 500"}), "no Alertmanager takes alerts"),
        (("read", Sender(), 0, [Wait("broker", "alarms", "no answer", 0)], 0, {}), "no answer"),
        (("delivered", 0, {"am:9093": ""}, "an alert of 'r'"), "refuses an alert of 'r'"),
        (("delivered", 0, {"one": "status 500", "other": ""}), None),
        (("read", Sender(), 0, [Wait("backlog", "alarms", "5 records", 0)], 0, {}), None),
    ],
)
def test_only_what_keeps_it_from_paging_as_asked_is_a_problem(job, tmp_path, status_update, said):
    job.tell(*status_update)
    job.write()
    assert [said in problem for problem in problems(job, tmp_path)] == [True] * bool(said)


def test_a_fault_of_the_input_is_a_problem(job, tmp_path):
    job.write(fault="net.log cannot be read")
    assert problems(job, tmp_path) == ["net.log cannot be read"]


def test_lag_silence_a_stop_and_missing_checkpoints_are_problems(job, tmp_path):
    assert "no job has written" in oncewatch("status", tmp_path, status=1)
    assert "there is no folder" in oncewatch("status", tmp_path / "typo", status=2)
    job.write(lag_ms=90_000)
    assert problems(job, tmp_path) == ["the job is 1m 30s behind its input"]
    job.write(ago_ms=-40_000)
    os.utime(tmp_path / "last-checkpoint", (0, 0))
    assert "no checkpoint has completed for 4" in problems(job, tmp_path)[0]
    job.write()
    assert problems(job, tmp_path, 5000) == []
    assert "silent for 15s" in problems(job, tmp_path, 15_000)[0]
    job.end()
    text = oncewatch("status", tmp_path, status=1)
    assert "stopped or failed" in text and "What follows is stale" in text


def test_the_end_of_an_earlier_attempt_is_not_the_end_of_its_successor(job, tmp_path, monkeypatch):
    monkeypatch.setattr("tests.support.boards.now", lambda: job.wall + 1)
    successor = StatusOperator(tmp_path, monkeypatch)
    successor.write()
    job.end()
    assert problems(successor, tmp_path) == []


def test_counts_and_recent_incidents_outlast_a_restart(job, tmp_path, monkeypatch):
    job.tell("matched", {RULES[0].state_id: 3, "a former rule": 1})
    job.tell("rejected", "late", 2, "", "")
    for number in range(RECENT + 5):
        job.wall += 1
        job.tell("viewed", [view(number, value=v) for v in (2, 9, 3)])
        job.tell("viewed", [view(number, status="resolved")])
    later = StatusOperator(tmp_path, monkeypatch, job.context.state)
    later.tell("rejected", "late", 1, "", "")
    later.write()
    status = status_of(files := StatusFiles(tmp_path, {}), later.wall)
    assert (status["rules"][0]["occurrences"], status["rejects"]["late"]["count"]) == (3, 3)
    recent = [(int(one["id"], 16), one["value"]) for one in files.incidents()]
    assert sorted(recent) == [(number, 9) for number in range(RECENT + 5)]

    later.wall += RECENT_MS + 1
    later.tell("viewed", [])
    assert len(job.context.state["board"]) == RECENT + len(RULES) + 1
