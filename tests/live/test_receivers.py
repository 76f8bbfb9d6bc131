"""From a sent message to an alert, through the real programs and the manual's configuration."""

import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.needs import ROOT, program
from tests.support.runs import eventually, free_port, kill_tree, records, write_rules

pytestmark = pytest.mark.jvm

RSYSLOG, SNMPTRAPD, LOGROTATE = re.findall(
    r"^```conf\n(.*?)^```$", (ROOT / "docs/logs.md").read_text(), re.MULTILINE | re.DOTALL
)
STAMP = "Mar  5 08:00:00"
SENT = {
    "LINK-3-UPDOWN": "<187>52: *Mar  1 00:00:09.431: %LINK-3-UPDOWN: x",
    "L2-BM-6-ACTIVE": f"<190>9: LC/0/2/CPU0:{STAMP}.834 : bm[214]: %L2-BM-6-ACTIVE : x",
    "ETHPORT-5-IF_UP": f"<189>: 2024 {STAMP} UTC: %ETHPORT-5-IF_UP: x",
    "RPD_OSPF_NBRDOWN": f"<28>{STAMP} mx1 rpd[3]: RPD_OSPF_NBRDOWN: x",
    "IFNET/4/LINK_STATE": "<188>Mar  5 2024 08:00:00 ce1 %%01IFNET/4/LINK_STATE(l)[0]:x",
    "SNMP_TRAP_LINK_DOWN": "<28>1 2024-03-05T08:00:00Z mx1 mib2d 7 SNMP_TRAP_LINK_DOWN - x",
    "alarmd": "<14>1 2024-03-05T08:00:00Z r2 alarmd 7 - - x",
}
EACH = {"frequency": "distinct", "by": "host"}


@pytest.fixture
def serve():
    processes = []

    def serve(name, *arguments, **options):
        processes.append(subprocess.Popen([program(name), *map(str, arguments)], **options))
        return processes[-1]

    yield serve
    for process in processes:
        kill_tree(process)


def counted(out, rule):
    return sum(update["rule"] == rule for update in records(out, "frequencies"))


def test_syslog_through_rotations_and_a_kill(serve, start, alertmanager, tmp_path):
    log, port, out = tmp_path / "network.log", free_port(), tmp_path / "out"
    config = RSYSLOG.replace("0.0.0.0", "127.0.0.1").replace("514", str(port))
    (tmp_path / "rsyslog.conf").write_text(config.replace("/var/log", str(tmp_path)))
    rsyslogd = serve("rsyslogd", "-n", "-f", tmp_path / "rsyslog.conf", "-i", tmp_path / "pid")
    rotation = LOGROTATE.replace("/var/log", str(tmp_path))
    rotation = rotation.replace("$(pidof rsyslogd)", str(rsyslogd.pid))
    sender, beats = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), []

    def send(text):
        sender.sendto(text.encode(), ("127.0.0.1", port))

    def beat(number):
        for _ in range(number):
            beats.append(text := f"beat: {len(beats)}.")
            send(f"<14>r1 {text}")
        eventually(lambda: any(text in path.read_text() for path in logs() if path.exists()))

    def logs():
        return log, log.with_name("network.log.1")

    def rotate(how):
        (path := tmp_path / "logrotate.conf").write_text(rotation.replace("daily", how))
        path.chmod(0o644)
        subprocess.run([program("logrotate"), "-f", "-s", tmp_path / "status", path], check=True)
        eventually(lambda: send("<14>r1 hello: x") or (log.exists() and log.stat().st_size))

    eventually(lambda: send("<14>r1 hello: x") or log.exists())
    rules = [
        EACH | {"name": name, "sequence": [{"alarm": name, "where": {"message": "x"}}]}
        for name in SENT
    ]
    rules.append(EACH | {"name": "beat", "sequence": ["beat"], "incident": {"at_least": 300}})
    pager = alertmanager(group_wait="1s").start()
    flags = ["--rules", write_rules(tmp_path / "r.yaml", *rules), "--input", log, "--follow"]
    flags += ["--preset", "syslog", "--out", out, "--max-delay", "2s", "--alertmanager", pager.url]
    job = start(*flags)
    beat(50)
    job.wait(lambda: counted(out, "beat") == 50)
    for how in ("daily", "copytruncate"):
        beat(50)
        rotate(how)
    kill_tree(job.process)
    for how in ("copytruncate", "daily"):
        beat(50)
        rotate(how)
    job = start(*flags)
    for text in SENT.values():
        send(text)
    beat(50)
    sender.close()
    job.wait(lambda: pager.paged() and all(counted(out, name) for name in SENT))
    job.stop()
    assert len(list(tmp_path.glob("network.log.*.gz"))) >= 3
    assert [counted(out, name) for name in ("beat", *SENT)] == [300] + [1] * len(SENT)
    assert (records(out, "rejects"), "may be lost" in job.text) == ([], False)


def test_a_trap_pages_and_its_clear_resolves(serve, start, alertmanager, tmp_path):
    log, address, out = tmp_path / "traps.log", f"127.0.0.1:{free_port()}", tmp_path / "out"
    (config := tmp_path / "snmptrapd.conf").write_text(SNMPTRAPD)
    env = {"SNMP_PERSISTENT_DIR": str(tmp_path / "snmp"), "MIBS": "", "TZ": "UTC"}
    serve("snmptrapd", "-f", "-C", "-c", config, "-n", "-A", "-Lf", log, f"udp:{address}", env=env)
    eventually(lambda: log.exists() and "NET-SNMP" in log.read_text())

    def send(version, *trap):
        command = [program("snmptrap"), version, "-c", "public", address, *trap]
        subprocess.run([*command, ".1.3.6.1.2.1.2.2.1.1.3", "i", "3"], check=True, env=env)

    incident = {"at_least": 1, "until": [{"cleared": "linkDown"}]}
    rule = {
        "name": "down",
        "sequence": ["linkDown"],
        "by": ["host", "ifIndex"],
        "incident": incident,
    }
    pager = alertmanager(group_wait="1s").start()
    job = start(
        *("--rules", write_rules(tmp_path / "r.yaml", rule), "--input", log, "--follow"),
        *("--preset", "snmptrapd", "--pair", "linkDown=linkUp", "--max-delay", "1s"),
        *("--out", out, "--alertmanager", pager.url),
    )
    send("-v2c", "", ".1.3.6.1.6.3.1.1.5.3")
    job.wait(pager.paged)
    assert (pager.pages[0]["labels"]["host"], pager.pages[0]["labels"]["ifIndex"]) == (
        "127.0.0.1",
        "3",
    )
    send("-v1", ".1.3.6.1.4.1.9", "0.0.0.0", "3", "0", "")
    job.wait(lambda: "resolved" in [record["status"] for record in records(out, "incidents")])
    assert records(out, "rejects") == []


def test_state_format_5_restores(start, tmp_path):
    """The fixture has read the first three lines of a log that had another name and folder."""
    fixture = Path(__file__).parent / "format-5"
    shutil.copytree(fixture / "state", tmp_path / "state")
    flags = ["--rules", fixture / "rules.yaml", "--input", fixture / "net.log", "--follow"]
    job = start(*flags, "--preset", "syslog", "--out", tmp_path / "out", "--max-delay", "1s")
    job.wait(lambda: records(tmp_path / "out", "frequencies"))
    job.stop()
    (update,) = records(tmp_path / "out", "frequencies")
    assert (update["count"], update["start"][11:19], update["end"][11:19]) == (
        2,
        "08:01:00",
        "08:01:30",
    )
    assert records(tmp_path / "out", "rejects") == []
