"""One outage, one page: a real job, with a real Alertmanager."""

import shutil
from pathlib import Path

import pytest

from oncewatch.job.status.files import StatusFiles
from oncewatch.job.status.health import status_of
from tests.support.causes import BEHIND, Definition, as_defined, node_rule, spans_of
from tests.support.outages import now
from tests.support.runs import (
    Reading,
    canonical,
    kill_tree,
    oncewatch,
    records,
    write_csv,
    write_rules,
)
from tests.support.streams import START, write_jsonl

pytestmark = pytest.mark.jvm

ROUTERS, CELLS = [f"r{n}" for n in range(40)], [f"c{n}" for n in range(300)]
LINKS = [("wan", "core"), ("wan", "spare"), ("core", "dual"), ("spare", "dual")]
LINKS += [("core", router) for router in ROUTERS]
LINKS += [(ROUTERS[number % 40], cell) for number, cell in enumerate(CELLS)]
RULES = [
    node_rule(caused_by=[BEHIND], wait="6s"),
    node_rule("cell-down", "cell down", caused_by=[BEHIND], wait="6s"),
]


def alarms(hosts, severity="critical", time=None):
    names = ("cell down" if host in CELLS else "node down" for host in hosts)
    time = time or now()
    return [
        {"time": time, "alarm": name, "host": host, "severity": severity}
        for name, host in zip(names, hosts, strict=True)
    ]


def test_a_dead_core_gives_one_page_through_a_kill_and_its_recovery_none(
    broker, alertmanager, start, tmp_path
):
    member, topic = alertmanager(group_wait="1s").start(), broker.topic(partitions=2)
    links = write_csv(tmp_path / "links.csv", "upstream,downstream", LINKS)
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", *RULES), "--topology", links]
    flags += ["--input", broker.url(topic), "--out", tmp_path / "out", "--max-delay", "1s"]
    flags += ["--alertmanager", member.url, "--watch"]
    job, status = start(*flags, "--parallelism", "2"), StatusFiles(tmp_path / "state", {})

    def firing():
        return {a["labels"]["host"]: a["annotations"].get("symptoms") for a in member.firing()}

    def written(stream, *statuses):
        return [r for r in records(tmp_path / "out", stream) if r["status"] in statuses]

    broker.send(topic, alarms([*CELLS[:200], *ROUTERS, "core"]))
    job.wait(lambda: firing() == {"core": "240: 200 cell-down, 40 node-down"})
    broker.send(topic, alarms(CELLS[200:]))
    job.wait(lambda: firing() == {"core": "340: 300 cell-down, 40 node-down"})
    job.wait(lambda: len(written("pages", "explained")) == 340)

    kill_tree(job.process)
    job = start(*flags, "--parallelism", "1")
    links.write_text(links.read_text() + "core,\n")
    job.wait(lambda: "links.csv:346" in str(status_of(status, now())["problems"]))
    broker.send(topic, alarms(["dual"]))
    job.wait(lambda: firing() == {"core": "340: 300 cell-down, 40 node-down", "dual": None})
    job.wait(lambda: status.incidents()[0].get("picture"))
    text = oncewatch("status", tmp_path / "state", status=1)
    assert "paged for 340 more" in text and "and 335 more" in text

    broker.send(topic, alarms(["core", "dual", *ROUTERS, *CELLS], "cleared") + alarms(["spare"]))
    job.wait(lambda: "spare" in firing() and len(written("pages", "paged")) == 3)
    hosts = {page["labels"]["host"] for page in member.pages} | firing().keys()
    assert hosts == {"core", "dual", "spare"} and len(written("incidents", "resolved")) == 342
    spans = spans_of(records(tmp_path / "out", "incidents"))
    defined = Definition(RULES, LINKS, ["wan"]).pages(spans, now())
    assert as_defined(records(tmp_path / "out", "pages")) == defined


def test_the_pages_topic_is_made_only_when_a_change_needs_it(broker, start, tmp_path):
    topic, rules = broker.topic(), write_rules(tmp_path / "rules.yaml", node_rule())
    links = write_csv(tmp_path / "links.csv", "upstream,downstream", LINKS[:1])
    flags = ["--rules", rules, "--topology", links, "--max-delay", "0s"]
    flags += ["--input", broker.url(topic), "--out", broker.url(topic)]
    job = start(*flags, "--watch")
    broker.send(topic, alarms(["core"]))
    job.wait(lambda: broker.records(topic, "incidents"))
    assert f"{topic}.pages" not in broker.producer().list_topics(timeout=60).topics

    write_rules(rules, RULES[0])
    write_csv(links, "upstream,downstream", LINKS)
    job.wait(lambda: "pages differently now" in job.text and f"reloaded {links}" in job.text)
    broker.send(topic, alarms(["r1", "dual"]))
    job.wait(lambda: len(broker.records(topic, "pages")) == 2)
    found = {r["node"]: r["status"] for r in broker.records(topic, "pages")}
    assert found == {"r1": "explained", "dual": "paged"}

    job.stop()
    write_rules(rules, node_rule())
    job = start(*flags)
    broker.send(topic, alarms(["r1"], "cleared"))
    job.wait(lambda: len(broker.records(topic, "incidents")) == 4)


def test_a_replay_writes_the_pages_of_the_workbench(tmp_path):
    events = alarms([*CELLS, *ROUTERS, "core", "dual", "stranger"], time=START)
    events += alarms(["core"], "cleared", START + 60_000) + alarms(["spare"], time=START + 90_000)
    source = write_jsonl(tmp_path / "alarms.jsonl", events)
    links = write_csv(tmp_path / "links.csv", "upstream,downstream", LINKS)
    rules = write_rules(tmp_path / "rules.yaml", *RULES)
    flags = ["--rules", rules, "--topology", links, "--input", source, "--out", tmp_path / "out"]
    text = oncewatch("run", *flags, "--parallelism", "2")
    expected = Reading(rules, source, topology=links).outcome()
    assert canonical(records(tmp_path / "out", "pages")) == canonical(expected.pages)
    assert len(expected.paged) == 43 and "the topology lacks 1 of" in text


@pytest.mark.parametrize("name", ["format-7-causes", "format-8-causes"])
def test_state_keeps_who_has_paged_and_who_is_covered(alertmanager, start, tmp_path, name):
    """In the fixture `a` has paged for `x` and `y`, and `b` is still inside its wait."""
    fixture, member = Path(__file__).parent / name, alertmanager().start()
    shutil.copytree(fixture / "state", tmp_path / "state")
    (tmp_path / "in").mkdir()
    flags = [
        "--rules",
        write_rules(tmp_path / "rules.yaml", node_rule(caused_by=[BEHIND], wait="2s")),
    ]
    flags += ["--topology", fixture / "links.csv", "--input", tmp_path / "in", "--follow"]
    job = start(
        *flags, "--out", tmp_path / "out", "--max-delay", "0s", "--alertmanager", member.url
    )

    def paged():
        return [r["node"] for r in records(tmp_path / "out", "pages") if r["status"] == "paged"]

    job.wait(lambda: paged() == ["b"])
    write_jsonl(tmp_path / "in/more.jsonl", alarms(["a", "x"], "cleared"))
    job.wait(lambda: len(paged()) > 1 and len(member.firing()) == 3)
    assert sorted(paged()) == ["b", "y"]
