import json
import subprocess
import sys
from xml.etree import ElementTree

import jsonschema
import pytest
import yaml

from oncewatch.job.workbench.cases import load_suite
from oncewatch.job.workbench.verdicts import likely_typos, run_case
from oncewatch.rules import UsageError, load_rules
from oncewatch.rules.parsing.files import PACKS
from oncewatch.rules.parsing.incidents import INCIDENT_KEYS
from oncewatch.rules.parsing.loader import RULE_KEYS
from tests.support.causes import BEHIND, node_rule
from tests.support.runs import oncewatch, write_rules

PACK = load_suite("telecom")
RULE = {"name": "r", "sequence": ["link down", {"cleared": "link down"}], "within": "1m"}
RULE |= {"by": "Cell", "unless": ["planned work"], "incident": {"at_least": 2, "over": "1h"}}
FLAPS = """
      - {time: 0s, alarm: link down, location: {cell: [007, NO]}, repeat: 2, every: 5m}
      - {time: 9s, alarm: {cleared: link down}, location: {cell: [007, NO]}, repeat: 2, every: 5m}
      - {time: 5s, alarm: planned work, location: {cell: NO}}"""


@pytest.fixture
def suite(tmp_path):
    write_rules(tmp_path / "rules.yaml", RULE)

    def suite(*lines, events=FLAPS):
        head = f"version: 1\nrules: rules.yaml\ncases:\n  - name: flaps <&>\n    events:{events}\n"
        (path := tmp_path / "cases.yaml").write_text(head + "".join(f"    {x}\n" for x in lines))
        return str(path)

    return suite


def differences(path):
    suite = load_suite(path)
    return run_case(suite, suite.cases[0]).differences


@pytest.mark.parametrize("case", PACK.cases, ids=lambda case: case.name)
def test_a_case_of_the_telecom_pack(case):
    assert run_case(PACK, case).differences == []


def test_each_telecom_rule_has_a_case_that_opens_it_and_a_near_miss():
    opening = [incident["rule"] for case in PACK.cases for incident in case.incidents]
    shut = [case.counts[0]["rule"] for case in PACK.cases if case.incidents == []]
    assert opening == shut == [rule.name for rule in PACK.rules]


def test_counts_and_incidents_that_hold(suite):
    counts = "counts: [{rule: r, count: 3}, {rule: r, location: {cell: NO}, count: 1}]"
    incidents = (
        "incidents: [{rule: r, status: resolved, time: 1h9s}, {rule: r, group: {cell: 007}}]"
    )
    assert differences(suite(counts, incidents, "until: 2h")) == []


def test_expecting_none_fails_on_anything(suite):
    assert differences(suite("counts: none", "incidents: none")) == [
        ("no occurrence", "r, count 3"),
        ("no incident", "r opened in cell 007 at 5m9s, value 2"),
    ]


def test_a_failure_shows_both_sides_exits_1_and_writes_junit(suite, tmp_path):
    path = suite("counts: [{rule: r, count: 4}]", "incidents: [{rule: r, time: 9s}]")
    text = oncewatch("test", path, "telecom", "--junit", tmp_path / "ci/junit.xml", status=1)
    assert ["r, count 4", "r, count 3"] in [
        [cell.strip() for cell in line.split("  ") if cell.strip()] for line in text.splitlines()
    ]
    assert "30 passed, 1 failed" in text
    failed, passed = ElementTree.parse(tmp_path / "ci/junit.xml").getroot()
    assert (failed.get("failures"), passed.get("tests")) == ("1", "30")
    assert failed[0].get("name") == "flaps <&>"
    assert "expected r opened at 9s, got r opened in cell 007 at 5m9s" in failed[0][0].text


@pytest.mark.parametrize(
    ("line", "events", "message"),
    [
        ("until: 1h", FLAPS, "must expect 'counts', 'incidents' or 'pages'"),
        ("counts: [{rule: rr, count: 0}]", FLAPS, "no rule 'rr'; did you mean 'r'"),
        ("counts: [{rule: r, location: {site: x}, count: 0}]", FLAPS, "must give 'cell'"),
        ("counts: none", " [{time: 0s, alarm: a, location: {cel: x}}]", "did you mean 'cell'"),
        ("counts: none", " [{time: soon, alarm: a}]", "neither a duration"),
        ("counts: none", " [{time: 0s, alarm: a, repeat: 9999999, every: 1s}]", "past the limit"),
        (
            "counts: none",
            FLAPS + "\n      - {time: 1s, alarm: link down}",
            "line 9: the record has",
        ),
    ],
)
def test_a_case_that_could_not_fail_is_a_mistake(suite, line, events, message):
    with pytest.raises(UsageError, match=message):
        differences(suite(line, events=events))


def test_a_misspelt_alarm_is_pointed_out(suite):
    path = suite("counts: none", events=" [{time: 0s, alarm: link dwon}, {time: 0s, alarm: fan}]")
    (warning,) = likely_typos(load_suite(path))
    assert "did you mean 'link down'" in warning


class TestSchema:
    schema = json.loads((PACKS.parent / "schema.json").read_text())

    def test_it_has_the_loaders_keys_and_fits_the_pack(self):
        definitions = json.loads(oncewatch("schema"))["definitions"]
        assert set(definitions["rule"]["properties"]) == set(RULE_KEYS)
        assert set(definitions["incident"]["properties"]) == set(INCIDENT_KEYS)
        jsonschema.validate(yaml.safe_load((PACKS / "telecom.yaml").read_text()), self.schema)
        jsonschema.validate({"version": 1, "rules": [RULE]}, self.schema)

    @pytest.mark.parametrize(
        "change",
        [
            {"within": "3 minutes"},
            {"sequence": []},
            {"sequence": [{"raised": "a"}]},
            {"ties": "loose"},
            {"colour": "red"},
            {"incident": {"over": "1h"}},
            {"incident": {"at_least": 1, "more_than": 1}},
            {"incident": {"at_least": "many"}},
        ],
    )
    def test_it_refuses_what_the_loader_refuses(self, tmp_path, change):
        path = write_rules(tmp_path / "rules.yaml", RULE | change)
        with pytest.raises(UsageError):
            load_rules(path)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(json.loads(path.read_text()), self.schema)


def test_the_workbench_imports_no_flink():
    modules = ", ".join(
        f"oncewatch.job.workbench.{m}"
        for m in ("verdicts", "explain", "mining.command", "inspection")
    )
    script = f"import sys, oncewatch.job.cli.app, {modules}; sys.exit('pyflink' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_planned_work_on_a_cause_covers_a_symptom_in_a_case_that_has_no_alarm_of_it(tmp_path):
    cell_down = node_rule("cell-down", "cell down", caused_by=[BEHIND])
    write_rules(tmp_path / "rules.yaml", node_rule(), cell_down)
    case = {
        "name": "behind planned work",
        "events": [{"time": "1m", "alarm": "cell down", "location": {"host": "cell"}}],
        "topology": [{"upstream": "router", "downstream": "cell"}],
        "maintenance": [{"start": "0s", "end": "1h", "host": "router"}],
        "until": "10m",
        "pages": [],
    }
    path = tmp_path / "cases.yaml"
    path.write_text(json.dumps({"version": 1, "rules": "rules.yaml", "cases": [case]}))
    assert oncewatch("test", path) == "1 passed, 0 failed\n"
