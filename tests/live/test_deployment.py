"""The files that ship for other tools, each under its own tool where that can be installed."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import requests
import yaml

from oncewatch.job.live.alerts.labels import incident_alert, watchdog_alert
from tests.support.alertmanager import serving
from tests.support.boards import view
from tests.support.needs import ROOT, program
from tests.support.outages import HOUR, RULES, now, outage
from tests.support.runs import eventually, free_port, kill_tree, write_rules
from tests.support.streams import write_jsonl

MANUAL = dict(
    re.findall(r"^```(\w+)\n(.*?)^```$", (ROOT / "docs/paging.md").read_text(), re.M | re.S)
)


def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path):
    unit = (ROOT / "systemd/oncewatch.service").read_text()
    installed = unit.replace("/opt/oncewatch/bin", str(Path(sys.executable).parent))
    (path := tmp_path / "oncewatch.service").write_text(installed)
    done = subprocess.run([program("systemd-analyze"), "verify", path], capture_output=True)
    assert done.returncode == 0 and b"oncewatch" not in done.stderr, done.stderr


def test_compose_builds_its_image_once_and_restarts_every_service():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"].values()
    assert sum("build" in own for own in services) == 1 and all("restart" in s for s in services)


@pytest.fixture
def shipped(tmp_path, request):
    """Start an Alertmanager on the shipped configuration. Returns its URL and what it has sent."""

    def shipped(edit=lambda config: None):
        config, sent = yaml.safe_load((ROOT / "monitoring/alertmanager.yaml").read_text()), {}
        edit(config)
        for receiver in config["receivers"]:
            own = sent[receiver["name"]] = []
            server = serving(lambda body, own=own: own.append(body) or (200, {}))
            request.addfinalizer(lambda server=server: server.__exit__(None, None, None))
            (target,) = receiver.get("slack_configs") or receiver["webhook_configs"]
            target["api_url" if "api_url" in target else "url"] = server.__enter__()
        config["route"] |= {"group_wait": "1s", "group_interval": "1s"}
        (tmp_path / "config.yaml").write_text(json.dumps(config))
        shutil.copy(ROOT / "monitoring/messages.tmpl", tmp_path)
        address = f"127.0.0.1:{free_port()}"
        flags = [f"--web.listen-address={address}", "--cluster.listen-address="]
        flags += [f"--config.file={tmp_path}/config.yaml", f"--storage.path={tmp_path}"]
        process = subprocess.Popen([program("prometheus-alertmanager"), *flags])
        request.addfinalizer(lambda: kill_tree(process))
        eventually(lambda: answer(f"http://{address}/api/v2/status"))
        return f"http://{address}", sent

    return shipped


def answer(url, **parameters):
    try:
        response = requests.get(url, parameters, timeout=10)
    except requests.ConnectionError:
        return None
    return response.ok and response.json()


def post(url, *views, lasts=HOUR):
    alerts = [incident_alert(own, now() - 5000, now() + lasts, "http://noc") for own in views]
    alerts.append(watchdog_alert("job", now(), now() + HOUR))
    requests.post(f"{url}/api/v2/alerts", json=alerts, timeout=10).raise_for_status()


def test_slack_and_the_webhook_get_messages_that_can_be_read(shipped):
    url, sent = shipped()
    incidents = [view(1, severity="critical"), view(2, "<!channel>", severity="critical")]
    post(url, *incidents)
    eventually(lambda: sent["chat"] and len(sent["on-call"]) == 2 and sent["dead-mans-switch"])
    (message,) = sent["chat"][0]["attachments"]
    assert (message["title"], message["color"]) == ("outage: 2 open (critical)", "danger")
    assert sorted(message["text"].splitlines()) == [
        "• outage in &lt;!channel&gt;: 2 of 40, at least 5% <http://noc/#0000000000000002|details>",
        "• outage in North: 2 of 40, at least 5% <http://noc/#0000000000000001|details>",
    ]
    summaries = {body["commonAnnotations"]["summary"] for body in sent["on-call"]}
    assert "outage in North: 2 of 40, at least 5%" in summaries

    post(url, *incidents, lasts=-1000)
    eventually(lambda: sent["chat"][-1]["attachments"][0]["color"] == "good")
    assert sent["chat"][-1]["attachments"][0]["title"] == "outage: 2 resolved (critical)"


@pytest.mark.parametrize("is_open", [True, False])
def test_the_manuals_silence_and_business_hours_hold_back_only_their_own(shipped, is_open):
    def with_hours(config):
        added = yaml.safe_load(MANUAL["yaml"])
        (hours,) = added["time_intervals"][0]["time_intervals"]
        # The manual's own interval must load, and cannot be chosen to hold now or not.
        chosen = {"years": ["2000:2999" if is_open else "2000"]}
        added["time_intervals"].append({"name": "as-written", "time_intervals": [hours]})
        added["time_intervals"][0]["time_intervals"] = [chosen]
        config["time_intervals"] = added["time_intervals"]
        config["route"]["routes"][1:1] = added["route"]["routes"]

    url, sent = shipped(with_hours)
    command = MANUAL["sh"].replace("http://alertmanager:9093", url)
    subprocess.run(command.replace("amtool", program("amtool")), shell=True, check=True)
    minor = view(3, "East", rule="fan", severity="minor")
    post(
        url, minor, *(view(n, d, rule="cell-out-of-service") for n, d in enumerate(["North", "S"]))
    )
    eventually(lambda: len(sent["chat"]) >= 1 + is_open)
    post(url, view(4, "Last", rule="later"))
    eventually(lambda: "Last" in str(sent["chat"]))
    places = re.findall(
        r"• \S+ in (\w+)", " ".join(m["attachments"][0]["text"] for m in sent["chat"])
    )
    assert set(places) == {"S", "Last"} | ({"East"} if is_open else set())


@pytest.mark.jvm
def test_each_query_of_the_dashboard_has_an_answer_from_prometheus(start, tmp_path, request):
    (tmp_path / "in").mkdir()
    write_jsonl(
        tmp_path / "in/1.jsonl", [*outage("c1"), *outage("c2"), {"time": "?", "alarm": "x"}]
    )
    lasting = RULES[0] | {"incident": {"at_least": 1, "over": "1h", "severity": "critical"}}
    rules, port = write_rules(tmp_path / "rules.yaml", lasting, RULES[1]), free_port()
    job = start(
        *("--rules", rules, "--input", tmp_path / "in", "--follow", "--out", tmp_path / "out"),
        *("--max-delay", "1s", "--metrics-port", port, "--metrics-host", "127.0.0.1"),
    )
    scrape = {"job_name": "noc", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [scrape]}
    (tmp_path / "prometheus.yaml").write_text(json.dumps(config))
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={tmp_path}/prometheus.yaml", f"--web.listen-address={address}"]
    process = subprocess.Popen(
        [program("prometheus"), *flags, f"--storage.tsdb.path={tmp_path}/db"]
    )
    request.addfinalizer(lambda: kill_tree(process))

    def series(target):
        query = target["expr"].replace("$job", "noc").replace("$__rate_interval", "1m")
        found = answer(f"http://{address}/api/v1/query", query=query)
        return {
            re.sub(
                r"{{(\w+)}}", lambda m, own=own: own["metric"][m[1]], target["legendFormat"]
            ): own["value"][1]
            for own in (found["data"]["result"] if found else ())
        }

    panels = json.loads((ROOT / "monitoring/dashboard.json").read_text())["panels"]
    targets = [target for panel in panels for target in panel["targets"]]
    job.wait(lambda: series(targets[1]) == {"cell (critical)": "2", "most (major)": "0"})
    for target in targets:
        job.wait(lambda target=target: series(target))
