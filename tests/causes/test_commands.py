"""Causes in `check`, `test` and `explain`, and the mistakes that they point out."""

import json

import pytest

from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.topology import load_topology
from oncewatch.operators.records import iso
from oncewatch.rules import load_rules
from oncewatch.rules.errors import UsageError
from tests.causes.test_pages import LINKS, downs, replay
from tests.support.causes import BEHIND, NODE_DOWN, node_rule
from tests.support.runs import oncewatch, write_csv, write_rules
from tests.support.streams import START


def topology(tmp_path, text, *cores, name="links.csv"):
    (tmp_path / name).write_text(text)
    return load_topology(tmp_path / name, cores, ReadOptions())


@pytest.mark.parametrize(
    ("text", "is_two_way"),
    [
        ("Upstream,Downstream\nr1,r2\n", False),
        ("child;parent\n r2 ; r1 \n;\n", False),
        ("Parent Device,Child Device,Speed\nr1,r2,10G\nr1,r2,1G\nr2,r2,\n", False),
        ("ID,Device A,Termination A,Device B,Termination B\n7,r1,eth0,r2,eth1\n", True),
        ("A-End,Z-End\nr1,r2\n", True),
    ],
)
def test_the_usual_names_of_the_columns_are_found(tmp_path, text, is_two_way):
    found = topology(tmp_path, text, *["r1"] * is_two_way)
    assert (found.names, found.is_two_way, found.depths) == (["r1", "r2"], is_two_way, [0, 1])


@pytest.mark.parametrize(
    ("text", "cores", "message"),
    [
        ("parent,child\nr1,r2\nr2,\n", [], "links.csv:3: a link needs both ends, and 'child' is"),
        ("parent,child\nr1,r2\nr2,r3,r4\n", [], "links.csv:3"),
        ("from,to\nr1,r2\n", [], "needs either the columns 'upstream' and 'downstream'"),
        ("a,b\nr1,r2\n", [], "needs --core.* both ways"),
        ("parent,child\nr1,r2\nr2,r1\n", [], "needs --core.* something upstream"),
        ("a,b\ncore-1,r2\n", ["core1"], "no node 'core1'.* did you mean 'core-1'"),
        ("parent,child\n", [], "has 0 links"),
    ],
)
def test_a_bad_topology_is_refused_with_its_row(tmp_path, text, cores, message):
    with pytest.raises(UsageError, match=message):
        topology(tmp_path, text, *cores)


@pytest.mark.parametrize(
    ("incident", "message"),
    [
        ({"caused_by": [BEHIND | {"rule": "node-dawn"}]}, "no such rule.* 'node-down'"),
        ({"caused_by": [{"rule": "node-down", "same": "site"}]}, "only 'via: topology' may make"),
        ({"caused_by": [{"rule": "node-down"}]}, "exactly one of 'same' and 'via"),
        ({"caused_by": [BEHIND | {"via": "inventory"}]}, "'via'"),
        ({"caused_by": [BEHIND | {"rule": "counted"}]}, "has no 'incident'"),
        ({"caused_by": [BEHIND], "per": []}, "one column in 'per', or else 'node'"),
        ({"caused_by": []}, "'caused_by' is empty"),
        ({"wait": "soon"}, "'wait'"),
    ],
)
def test_causes_that_cannot_work_are_refused(tmp_path, incident, message):
    rules = node_rule(**incident), {"name": "counted", "sequence": ["x"]}
    with pytest.raises(UsageError, match=message):
        load_rules(write_rules(tmp_path / "rules.yaml", *rules))


def test_check_reports_what_no_core_reaches_and_run_asks_for_what_it_lacks(tmp_path):
    mains = node_rule("mains", "mains", "site")
    rule = node_rule(caused_by=[BEHIND, {"rule": "mains", "same": "site"}])
    rules = write_rules(tmp_path / "rules.yaml", rule, mains)
    links = write_csv(tmp_path / "links.csv", "a,b", [*LINKS, ("far", "farther")])
    text = oncewatch("check", rules, "--topology", links, "--core", "core")
    assert "no core reaches 2 of the topology's nodes" in text and "'farther'" in text
    run = ["run", "--rules", rules, "--input", links, "--out", tmp_path / "out", "--follow"]
    assert "--topology" in oncewatch(*run, status=2)
    assert "'same' needs one 'site'" in oncewatch(
        *run, "--topology", links, "--core", "a", status=2
    )


def test_a_case_gives_a_topology_and_expects_pages(tmp_path):
    write_rules(tmp_path / "rules.yaml", NODE_DOWN)
    events = [{"time": "0s", "alarm": "node down", "location": {"host": ["a", "x"]}}]
    cases = [
        {"name": name, "events": events, "until": "1m", "pages": [{"rule": "node-down"} | page]}
        for name, page in (("right", {"time": "30s"}), ("wrong", {"group": {"host": "x"}}))
    ]
    suite = {"version": 1, "rules": "rules.yaml", "cases": cases, "core": "core"}
    (path := tmp_path / "cases.yaml").write_text(json.dumps(suite))
    assert "needs a 'topology'" in oncewatch("test", path, status=2)
    path.write_text(json.dumps(suite | {"topology": [{"a": "a", "b": ["core", "x"]}]}))
    text = oncewatch("test", path, status=1)
    assert "1 passed, 1 failed" in text and "node-down paged in host a at 30s" in text


@pytest.mark.parametrize(
    ("outages", "host", "phrases"),
    [
        (
            "a 0-100, x 5-200",
            "x",
            [
                "46:45 is a symptom of node-down in a (cut off: core > a (down) > x)",
                "47:10 is covered: node-down in a pages",
                "48:20 has no cause any longer, so its wait runs",
                "48:50 pages, since it has gone uncovered for 30s",
                "its node is reached by core > a > x",
            ],
        ),
        ("x 0-100, a 20-100", "a", ["since its symptom node-down in x has gone uncovered"]),
        ("a 0-100, y 5-100", "y", ["has no cause: its node is reached by core > b > y"]),
        ("a 0-100, x 5-90", "x", ["has not paged, since a root cause stands for it"]),
        ("x 0-10", "x", ["resolves inside its wait of 30s, and has not paged"]),
        ("z 0-50", "z", ["the topology lacks its node 'z'"]),
        ("x 500-510", "x", ["is a symptom of planned work (cut off: core > a (down) > x)"]),
    ],
)
def test_explain_says_why_an_incident_paged_or_did_not(tmp_path, outages, host, phrases):
    window = [(iso(START + 400_000), iso(START + 600_000), "a")]
    planned = write_csv(tmp_path / "planned.csv", "start,end,host", window)
    outcome = replay(tmp_path, [NODE_DOWN], downs(outages), LINKS, maintenance=planned)
    flags = ["--rules", tmp_path / "rules.yaml", "--input", tmp_path / "alarms.csv"]
    flags += ["--topology", tmp_path / "links.csv", "--maintenance", planned]
    own = next(r["id"] for r in outcome.incidents if r["group"] == {"host": host})
    for question in (["--location", f"host={host}"], ["--incident", own]):
        text = " ".join(oncewatch("explain", *flags, *question).split())
        assert [phrase for phrase in phrases if phrase not in text] == [], text
