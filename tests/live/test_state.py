import json
import shutil
import signal
from functools import partial
from pathlib import Path

import pytest

from tests.support.outages import scrape
from tests.support.runs import (
    LiveJob,
    canonical,
    free_port,
    kill_tree,
    oncewatch,
    records,
    write_csv,
    write_rules,
)
from tests.support.streams import START, Scenario, settles, write_jsonl

pytestmark = pytest.mark.jvm

FIXTURES = Path(__file__).parent


@pytest.fixture
def read(tmp_path):
    return partial(records, tmp_path / "out")


@pytest.fixture
def following(tmp_path):
    (tmp_path / "in").mkdir()
    return ["--input", tmp_path / "in", "--follow", "--out", tmp_path / "out"]


def test_a_savepoint_carries_over_to_another_backend_and_parallelism(
    start, following, read, tmp_path
):
    scenario = Scenario(tmp_path, in_minutes=True)
    flags = [*scenario.flags, *following]
    write_jsonl(tmp_path / "in/1.jsonl", scenario.events[:1000])
    job = start(*flags, "--max-delay", "0s")
    job.wait(lambda: read("frequencies"))
    assert "another job" in oncewatch("run", *flags, "--state", tmp_path / "state", status=2)
    job.stop(signal.SIGINT)
    assert "Stopped with the savepoint" in job.text

    # These alarms are still waiting at the stop, and no checkpoint but the savepoint has them.
    write_jsonl(tmp_path / "in/2.jsonl", scenario.events[1000:2000])
    metrics = ["--metrics-host", "127.0.0.1", "--metrics-port", port := free_port()]
    job = start(*flags, *metrics, "--max-delay", "1h", "--checkpoint-interval", "1000h")
    job.wait(lambda: scrape(port)["waiting_alarms"])
    job.stop()
    rocksdb = [*flags, "--max-delay", "1s", "--state-backend", "rocksdb"]
    job = start(*rocksdb, "--parallelism", "2")
    settles(read, scenario.expected(scenario.events[:2000]), job.wait)
    # Only the command is killed here. Its JVM must follow, or the next start is refused.
    job.process.kill()

    write_jsonl(tmp_path / "in/3.jsonl", scenario.events[2000:])
    job = start(*rocksdb)
    assert "chk-" in job.text
    settles(read, scenario.expected(), job.wait)
    assert read("rejects") == []


def test_a_restore_may_change_the_rules_and_the_inventory(start, following, read, tmp_path):
    def rule(name, sequence="ab", **incident):
        threshold = {"over": "1h"} | (incident or {"at_least": 1})
        return {
            "name": name,
            "sequence": list(sequence),
            "within": "1m",
            "by": "cell",
            "incident": threshold,
        }

    def run(rules, cells, name, alarms):
        write_rules(tmp_path / "rules.yaml", *rules)
        write_csv(tmp_path / "cells.csv", "district,cell", [("d", f"c{n}") for n in range(cells)])
        events = [{"time": START + 1000 * t, "alarm": a, "cell": "c0"} for t, a in alarms]
        write_jsonl(tmp_path / "in" / name, events)
        flags = ["--rules", tmp_path / "rules.yaml", "--inventory", tmp_path / "cells.csv"]
        return start(*flags, *following, "--max-delay", "0s")

    share = rule("share", per="district", at_least="50%")
    before = [rule("same"), rule("raised"), rule("reordered"), rule("removed"), share]
    job = run(before, 2, "1.jsonl", [(0, "a"), (1, "b"), (2, "a")])
    job.wait(lambda: len(read("incidents")) == 5)
    job.stop()

    after = [rule("same"), rule("raised", at_least=5), rule("reordered", "ba"), share]
    job = run(after, 10, "2.jsonl", [(3, "b"), (4, "a")])
    assert "'reordered' matches differently now: it starts afresh" in job.text
    assert "'removed' is gone" in job.text
    job.wait(lambda: len(read("incidents")) == 10 and len(read("frequencies")) == 9)

    counts = {
        (f["rule"], f["count"]) for f in read("frequencies") if f["end"] > "2024-03-21T05:46:42"
    }
    assert counts == {("same", 2), ("raised", 2), ("share", 2), ("reordered", 1)}
    opened = {i["id"]: i["rule"] for i in read("incidents") if i["status"] == "opened"}
    resolved = [opened.pop(i["id"]) for i in read("incidents") if i["status"] == "resolved"]
    assert sorted(resolved) == ["raised", "removed", "reordered", "share"]
    assert sorted(opened.values()) == ["reordered", "same"]


def test_state_format_1_restores(start, scenario, following, read, tmp_path):
    """The fixture was stopped after the first 1,000 events, with some of them still waiting."""
    shutil.copytree(FIXTURES / "format-1/state", tmp_path / "state")
    write_jsonl(tmp_path / "in/rest.jsonl", scenario.events[1000:])
    job = start(*scenario.flags, *following, "--max-delay", "1s")

    def with_earlier(stream):
        return records(FIXTURES / "format-1/out", stream) + read(stream)

    settles(with_earlier, scenario.expected(), job.wait, state_format=5)
    assert canonical(read("frequencies")) != scenario.expected()["frequencies"]


@pytest.mark.parametrize(
    ("fixture", "first"), [("format-1-kafka", 0), ("format-2", 1000), ("format-3", 1000)]
)
def test_the_state_of_a_job_on_kafka_restores(
    start, broker, scenario, read, tmp_path, fixture, first
):
    """Each had read 1,000 events from a topic of the fixture's name, and some still waited.

    The first is a checkpoint. The others know their topic by id, and so read ours from the start.
    """
    shutil.copytree(FIXTURES / fixture / "state", tmp_path / "state")
    topic = broker.topic(partitions=2, name=fixture)
    broker.send(topic, scenario.events[first:], lambda event: int(event["cell"][1:]) % 2)
    flags = ["--input", broker.url(topic), "--out", tmp_path / "out", "--parallelism", "2"]
    job = start(*scenario.flags, *flags, "--max-delay", "1s")

    def with_earlier(stream):
        return records(FIXTURES / fixture / "out", stream) + read(stream)

    settles(with_earlier, scenario.expected(), job.wait, state_format=5)
    assert {reject["reason"] for reject in read("rejects")} <= {"topic-reset"}


def test_a_damaged_checkpoint_is_passed_over_aloud_and_none_left_is_refused(
    start, scenario, following, read, tmp_path
):
    """The checkpoints are where Flink's own option puts them."""
    (config := tmp_path / "config.yaml").write_text(
        f"flink: {{execution.checkpointing.dir: 'file://{tmp_path}/elsewhere'}}"
    )
    flags = [*scenario.flags, *following, "--max-delay", "0s", "--config", config]

    def checkpoints():
        found = (tmp_path / "elsewhere").glob("*/*/chk-*/_metadata")
        return sorted(found, key=lambda path: int(path.parent.name[4:]))

    def kill_when_idle(job, events):
        settles(read, {"frequencies": scenario.expected(events)["frequencies"]}, job.wait)
        before = set(checkpoints())
        job.wait(lambda: len(set(checkpoints()) - before) >= 3)
        kill_tree(job.process)

    write_jsonl(tmp_path / "in/1.jsonl", scenario.events[:1000])
    kill_when_idle(start(*flags), scenario.events[:1000])
    *_, last_but_one, last = checkpoints()
    last.unlink()
    last_but_one.write_bytes(last_but_one.read_bytes()[:200])
    write_jsonl(tmp_path / "in/2.jsonl", scenario.events[1000:])
    job = start(*flags)
    assert f"{last_but_one.parent} is damaged" in job.text
    assert "falling back: the output written since" in job.text
    kill_when_idle(job, scenario.events)

    for metadata in checkpoints():
        metadata.unlink()
    text = oncewatch("run", *flags, "--state", tmp_path / "state", "--overwrite", status=2)
    assert "was completed, but is not in" in text and "nothing is left to resume from" in text


def test_snapshots_elsewhere_belong_to_one_state_folder(start, scenario, following, read, tmp_path):
    """Checkpoints and savepoints share that place. Neither a copy nor a new start touches them."""
    elsewhere, state = tmp_path / "elsewhere", tmp_path / "state"
    options = dict.fromkeys(["dir", "savepoint-dir"], f"file://{elsewhere}")
    config = tmp_path / "config.yaml"
    config.write_text(json.dumps({"flink": {"execution.checkpointing": options}}))
    flags = [*scenario.flags, *following, "--max-delay", "0s", "--config", config]

    def checkpoint_often(job, folder):
        last = folder / "last-checkpoint"
        seen = set()
        job.wait(lambda: seen.add(last.exists() and last.read_text()) or len(seen) > 6)

    write_jsonl(tmp_path / "in/1.jsonl", scenario.events[:500])
    job = start(*flags)
    job.wait(lambda: read("frequencies"))
    job.stop()
    job = start(*flags)
    assert "/savepoint-" in job.text
    checkpoint_often(job, state)
    kill_tree(job.process)
    originals = set(elsewhere.rglob("_metadata"))

    copy = shutil.copytree(state, tmp_path / "copy")
    job = start(*flags, state=copy)
    assert "/chk-" in job.text
    checkpoint_often(job, copy)
    kill_tree(job.process)
    shutil.rmtree(state)
    assert "Resuming" not in start(*flags, "--overwrite").text
    assert len(originals) > 2 and originals <= set(elsewhere.rglob("_metadata"))


def test_flinks_own_folder_for_checkpoints_stands_in_for_state(scenario, following, tmp_path):
    config = tmp_path / "config.yaml"
    config.write_text(f"flink: {{execution.checkpointing.dir: 'file://{tmp_path}/elsewhere'}}")
    for resumes in (False, True):
        job = LiveJob(tmp_path / "job.txt", *scenario.flags, *following, "--config", config)
        try:
            job.started().stop()
        finally:
            kill_tree(job.process)
        assert (f"Resuming from {tmp_path}/elsewhere/" in job.text) == resumes


def test_a_moved_rocksdb_checkpoint_is_refused_and_a_ruined_one_ends_the_job(
    start, scenario, following, read, tmp_path
):
    (config := tmp_path / "config.yaml").write_text(
        "flink: {execution.checkpointing.data-inline-threshold: 1b}"
    )
    flags = [*scenario.flags, *following, "--max-delay", "0s", "--state-backend", "rocksdb"]
    flags += ["--config", config]
    write_jsonl(tmp_path / "in/1.jsonl", scenario.events[:500])
    job = start(*flags)
    job.wait(lambda: read("frequencies"))
    kill_tree(job.process)
    moved = (tmp_path / "state").rename(tmp_path / "moved")
    assert "was moved or copied" in oncewatch("run", *flags, "--state", moved, status=2)

    state = moved.rename(tmp_path / "state")
    for path in state.glob("checkpoints/*/shared/*"):
        path.write_bytes(bytes(path.stat().st_size))
    text = oncewatch("run", *flags, "--state", state, status=1)
    assert "restarts from its last checkpoint: " in text
    assert "fails after every restart" in text and "cannot be restored; remove it" in text


def test_a_location_past_its_limit_is_reported_and_the_job_goes_on(
    start, following, read, tmp_path
):
    rule = {
        "name": "r",
        "sequence": ["a", "b"],
        "within": "1h",
        "by": "cell",
        "frequency": "distinct",
    }
    rules = write_rules(tmp_path / "rules.yaml", rule)
    storm = [{"time": START + n, "alarm": "a", "cell": "loud"} for n in range(500)]
    calm = [{"time": START + 600 + n, "alarm": a, "cell": "calm"} for n, a in enumerate("ab")]
    write_jsonl(tmp_path / "in/1.jsonl", storm + calm)
    job = start("--rules", rules, *following, "--max-delay", "0s", "--max-pending", "100")
    (update,) = job.wait(lambda: read("frequencies"))
    assert (update["location"], update["exact"]) == ({"cell": "calm"}, True)
    assert {(r["reason"], r["record"]) for r in read("rejects")} == {
        ("overflow", '{"cell": "loud"}')
    }
    assert "restarts" not in job.text
