import shlex
from functools import partial

import pytest
import yaml

from oncewatch.job.status.files import StatusFiles
from tests.support.alertmanager import serving
from tests.support.cluster import Cluster
from tests.support.needs import ROOT
from tests.support.outages import now
from tests.support.runs import (
    PATIENCE_S,
    SHORT_LIVED,
    eventually,
    kill_tree,
    oncewatch,
    records,
    write_rules,
)
from tests.support.streams import RULES, settles

pytestmark = pytest.mark.jvm


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path / "flink", SHORT_LIVED)
    yield cluster
    cluster.stop()


@pytest.fixture
def refusing():
    """An Alertmanager that takes nothing, and so is tried again every second."""
    posts = []
    with serving(lambda alerts: posts.append(alerts) or (503, {})) as url:
        yield url, posts


def test_a_session_cluster_takes_three_jobs_and_survives_a_killed_task_manager(
    cluster, broker, scenario, refusing, tmp_path
):
    cluster.launch("jobmanager.sh")
    victim, _ = (cluster.launch("taskmanager.sh") for _ in range(2))
    cluster.wait_for_task_managers(2)
    at_first, expected = scenario.expected(scenario.events[:2000]), scenario.expected()
    replay = ["--input", tmp_path / "all.jsonl", "--out", tmp_path / "out", "--parallelism", "2"]
    oncewatch("run", *scenario.flags, *replay, "--cluster", cluster.address)
    settles(partial(records, tmp_path / "out"), expected, eventually)

    topic = broker.topic(partitions=2)
    read = partial(broker.records, topic)
    send = partial(broker.send, topic, partition=lambda event: int(event["cell"][1:]) % 2)
    live = ["run", *scenario.flags, "--input", broker.url(topic), "--out", broker.url(topic)]
    live += ["--state", tmp_path / "state", "--max-delay", "2s", "--checkpoint-interval", "1s"]
    live += ["--parallelism", "2", "--watch"]
    url, posts = refusing
    send(scenario.events[:700])
    *_, stop_command = oncewatch(
        *live, "--cluster", cluster.address, "--alertmanager", url, "--watchdog"
    ).splitlines()
    _, *stopping, job_id = shlex.split(stop_command)
    assert "another job" in oncewatch(*live, "--cluster", cluster.address, status=2)
    eventually(lambda: read("frequencies"))

    # The job recovers with the rules in its checkpoint: not its first, and not the broken file.
    status, rules = StatusFiles(tmp_path / "state", {}), scenario.rules.read_text()
    write_rules(scenario.rules, *RULES, {"name": "added", "sequence": ["never"]})
    eventually(lambda: len(status.rules()) == 3)
    checkpoint = eventually(lambda: status.last_checkpoint()[0])
    eventually(lambda: (status.last_checkpoint()[0] or 0) > checkpoint + 1)
    scenario.rules.write_text("rules: [\n")
    send(scenario.events[700:1400])
    killed_at = now()
    kill_tree(victim)
    cluster.launch("taskmanager.sh")
    send(scenario.events[1400:2000])
    eventually(
        lambda: (
            (job := status.job())["started"] > killed_at
            and job["watch"]
            and job["watch"]["refused"]
        )
    )
    settles(read, at_first, eventually)
    assert len(status.rules()) == 3
    scenario.rules.write_text(rules)
    assert cluster.get(f"jobs/{job_id}/checkpoints")["counts"]["restored"] >= 1
    cluster.flink(*stopping, job_id)
    eventually(lambda: status.has_ended(status.job()["started"]))

    send(scenario.events[2000:])
    live[live.index("--checkpoint-interval") + 1] = "5s"
    theirs = "-Dexecution.checkpointing.interval=1min"
    printed = cluster.flink("run", "-d", theirs, "-pym", "oncewatch.job", *live)
    assert "savepoint-" in printed and "not by the cluster's" in printed
    posted = len(posts)
    settles(read, expected, eventually)
    assert len(posts) == posted > 0, "the TaskManagers still page for the job that was stopped"
    assert read("rejects") == []


def test_application_mode_starts_as_the_compose_file_starts_it_and_outlives_its_job_manager(
    cluster, broker, scenario, tmp_path
):
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    command = compose["services"]["jobmanager"]["command"].split()
    topic = broker.topic()
    read = partial(broker.records, topic)
    broker.send(topic, scenario.events[:1500])
    flags = ["--input", broker.url(topic), "--out", broker.url(topic), "--max-delay", "1s"]
    flags += [*scenario.flags, "--state", tmp_path / "state", "--checkpoint-interval", "1s"]
    launch = partial(cluster.launch, f"{command[0]}.sh", *command[1 : command.index("run") + 1])
    job_manager = launch(*flags)
    cluster.launch("taskmanager.sh")
    settles(read, scenario.expected(scenario.events[:1500]), eventually)

    # The tasks hold the state folder's lock until they miss the JobManager's heartbeat.
    with broker.away():
        kill_tree(job_manager)
        job_manager = launch(*flags)
        eventually(lambda: "waiting to start" in cluster.output(job_manager), 2 * PATIENCE_S)
    broker.send(topic, scenario.events[1500:])
    settles(read, {"frequencies": scenario.expected()["frequencies"]}, eventually)
