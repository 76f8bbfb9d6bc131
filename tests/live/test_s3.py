"""State and output on an S3-compatible server on loopback."""

import json
import subprocess
import sys

import boto3
import pytest

from oncewatch.job.runtime.jars import S3, fetch
from tests.support.needs import program
from tests.support.runs import eventually, free_port, kill_tree, oncewatch
from tests.support.streams import settles, write_jsonl

pytestmark = pytest.mark.jvm

SECRET = "not-a-real-secret"


class Bucket:
    def __init__(self, endpoint, folder):
        keys = {"aws_access_key_id": "tests", "aws_secret_access_key": SECRET}
        self._client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
        self._client.create_bucket(Bucket="noc")
        options = {
            "endpoint": endpoint,
            "path.style.access": "true",
            "endpoint.region": "us-east-1",
        }
        options |= {"access-key": "tests", "secret-key": SECRET}
        # Without this, the plug-in would go on to look for a cloud machine's own credentials.
        options["aws.credentials.provider"] = (
            "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider"
        )
        self.config = folder / "s3.yaml"
        self.config.write_text(json.dumps({"flink": {"s3": options}}))

    def records(self, stream):
        listed = self._client.list_objects_v2(Bucket="noc", Prefix=f"out/{stream}/part-")
        keys = [entry["Key"] for entry in listed.get("Contents", ())]
        bodies = (self._client.get_object(Bucket="noc", Key=key)["Body"] for key in keys)
        return [json.loads(line) for body in bodies for line in body.iter_lines()]


@pytest.fixture
def bucket(tmp_path):
    program("mvn")
    fetch([S3], None, None)
    port, log = free_port(), tmp_path / "s3.log"
    with log.open("w") as output:
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        server = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        eventually(lambda: "Running on" in log.read_text())
        yield Bucket(f"http://127.0.0.1:{port}", tmp_path)
    finally:
        kill_tree(server)


def test_a_job_is_killed_and_resumes(bucket, scenario, start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "in").mkdir()
    flags = [*scenario.flags, "--input", folder, "--follow", "--max-delay", "0s"]
    flags += ["--out", "s3://noc/out", "--config", bucket.config, "--checkpoint-interval", "1s"]
    write_jsonl(folder / "1.jsonl", scenario.events[:1500])
    job = start(*flags, state="s3://noc/state")
    job.wait(lambda: bucket.records("frequencies"))
    assert "another job" in oncewatch("run", *flags, "--state", "s3://noc/state", status=2)
    kill_tree(job.process)

    write_jsonl(folder / "2.jsonl", scenario.events[1500:])
    job = start(*flags, state="s3://noc/state")
    assert "Resuming from s3://noc/state/checkpoints/" in job.text
    settles(bucket.records, {"frequencies": scenario.expected()["frequencies"]}, job.wait)
    job.stop()
    assert "not running" in oncewatch(
        "status", "s3://noc/state", "--config", bucket.config, status=1
    )
    assert "Stopped with the savepoint s3://noc/state/savepoints/" in job.text
    assert SECRET not in (tmp_path / "flink.log").read_text()


def test_a_replay_writes_there_and_guards_earlier_results(bucket, scenario, tmp_path):
    alarms = write_jsonl(tmp_path / "alarms.jsonl", scenario.events)
    flags = [*scenario.flags, "--input", alarms, "--out", "s3://noc/out", "--config", bucket.config]
    oncewatch("run", *flags)
    settles(bucket.records, scenario.expected(), lambda check: None)
    assert "holds earlier results" in oncewatch("run", *flags, status=2)


@pytest.mark.parametrize(("scheme", "advice"), [("s3", "fetch-s3"), ("hdfs", "HADOOP_CLASSPATH")])
def test_a_scheme_without_its_file_system_is_named(scenario, tmp_path, monkeypatch, scheme, advice):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    flags = ["--input", tmp_path, "--follow", "--out", tmp_path / "out"]
    state = f"{scheme}://127.0.0.1/state"
    assert advice in oncewatch("run", *scenario.flags, *flags, "--state", state, status=2)
