"""A live job as a service: its signals, its sockets, its disk, and Flink's options."""

import ipaddress
import signal
import subprocess
import uuid
from datetime import datetime, timezone

import psutil
import pytest

from tests.support.needs import lacking
from tests.support.outages import RULES, outage
from tests.support.runs import COMMAND, oncewatch, records, write_rules
from tests.support.streams import write_jsonl

pytestmark = pytest.mark.jvm


def today():
    return f"{datetime.now(timezone.utc):%Y-%m-%d}"


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "in").mkdir()
    write_jsonl(tmp_path / "in/1.jsonl", outage("c1"))
    rules = write_rules(tmp_path / "rules.yaml", *RULES)
    return ["--rules", rules, "--input", tmp_path / "in", "--follow", "--max-delay", "1s"]


def test_a_service_keeps_to_loopback_removes_only_its_own_and_stops_cleanly(flags, start, tmp_path):
    out, part = tmp_path / "out", f"part-{uuid.uuid4()}-0.jsonl"
    first_day = today()
    job = start(*flags, "--out", out, "--streams", "incidents,rejects", "--keep", "30d")
    job.wait(lambda: len(records(out, "incidents")) == 2)
    assert {path.name for path in out.iterdir() if path.is_dir()} <= {"incidents", "rejects"}
    assert {path.name for path in (out / "incidents").iterdir()} <= {first_day, today()}

    processes = [own := psutil.Process(job.process.pid), *own.children(recursive=True)]
    sockets = [
        s for process in processes for s in process.net_connections() if s.status == "LISTEN"
    ]
    addresses = [ipaddress.ip_address(s.laddr.ip.removeprefix("::ffff:")) for s in sockets]
    assert addresses and all(address.is_loopback for address in addresses)

    for process in processes[1:]:
        process.send_signal(signal.SIGTERM)
    job.stop()
    assert "Stopped with the savepoint" in job.text and "warning" not in job.text

    gone = [out / "incidents" / day / part for day in ("2020-01-01", "2020-01-02")]
    kept = [out / "incidents/2020-01-02/notes.txt", out / "incidents/saved" / part]
    for path in (*gone, *kept):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    job = start(*flags, "--out", out, "--keep", "30d")
    write_jsonl(tmp_path / "in/2.jsonl", outage("c2"))
    job.wait(lambda: not gone[0].parent.exists() and not gone[1].exists())
    job.wait(lambda: len(records(out, "incidents")) == 4)
    assert all(path.exists() for path in kept)
    assert {update["location"]["cell"] for update in records(out, "frequencies")} == {"c2"}
    assert "c1" in oncewatch("incidents", out)


@pytest.mark.parametrize("is_live", [True, False])
def test_a_full_disk_is_named(flags, tmp_path, is_live):
    if subprocess.run(["unshare", "-rm", "true"]).returncode:
        lacking("needs a mount namespace of its own")
    write_jsonl(tmp_path / "in/2.jsonl", [a for n in range(3000) for a in outage(f"c{n}")])
    (out := tmp_path / "out").mkdir()
    small = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=128k x "$0" && exec "$@"', out]
    command = [*small, *COMMAND, "run", *(flags if is_live else flags[:4]), "--out", out]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "No space left on device" in done.stderr.splitlines()[-1], done.stderr


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("jobmanager.scheduler: Adaptive", "adaptive scheduler"),
        ("state.backend.type: forst", "ForSt"),
    ],
)
def test_what_the_job_cannot_run_under_is_refused_at_the_start(flags, tmp_path, option, said):
    (config := tmp_path / "config.yaml").write_text(f"flink: {{{option}}}")
    assert said in oncewatch("run", *flags, "--out", tmp_path / "out", "--config", config, status=2)
