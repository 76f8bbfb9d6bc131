"""The manual's commands and examples, run as they are written."""

import doctest
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

from oncewatch.job.settings import load_settings
from oncewatch.rules import load_rules
from tests.support.needs import ROOT, program
from tests.support.runs import LiveJob, free_port, kill_tree, oncewatch, write_rules

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def lines(text):
    return {" ".join(line.split()) for line in text.splitlines()}


def save(text):
    """Write a block to the file that its first line names."""
    Path(text.partition("\n")[0].removeprefix("# ")).write_text(text)


def shell(command):
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    done = subprocess.run(
        command, shell=True, capture_output=True, text=True, env=os.environ | {"PATH": path}
    )
    return done.returncode, lines(done.stdout + done.stderr)


@pytest.mark.jvm
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, request):
    monkeypatch.chdir(shutil.copytree(DOCS / "tutorial", tmp_path / "tutorial"))
    program("prometheus-alertmanager")
    page = (DOCS / "tutorial.md").read_text()
    page = page.replace("9094", str(free_port())).replace("9250", str(free_port()))
    (tmp_path / "page.md").write_text(page)
    steps, job = blocks(tmp_path / "page.md"), None
    for (kind, text), (next_kind, shown) in zip(steps, [*steps[1:], ("", "")], strict=True):
        if kind == "yaml":
            save(text)
        expected = lines(shown) if next_kind == "text" else set()
        for command in text.splitlines() if kind == "sh" else ():
            if command.startswith("prometheus-alertmanager"):
                pager = subprocess.Popen(shlex.split(command), stderr=subprocess.DEVNULL)
                request.addfinalizer(lambda pager=pager: kill_tree(pager))
            elif "--follow" in command:
                job = LiveJob(tmp_path / "job.txt", *shlex.split(command)[2:])
                request.addfinalizer(lambda job=job: kill_tree(job.process))
                job.started()
            elif job:
                job.wait(lambda command=command, expected=expected: expected <= shell(command)[1])
            else:
                status, printed = shell(command)
                assert status == 0 and expected <= printed, printed
    job.stop(signal.SIGINT)
    assert "Stopped with the savepoint" in job.text


@pytest.mark.parametrize("page", ["counting.md", "backtest.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testfile(str(DOCS / page), module_relative=False)
    assert tried and not failed


@pytest.mark.parametrize("page", ["README.md", "docs/rules.md"])
def test_the_example_rules_load(page, tmp_path):
    (tmp_path / "rules.yaml").write_text(dict(blocks(ROOT / page))["yaml"])
    assert [rule.name for rule in load_rules(tmp_path / "rules.yaml")] == ["cell-out-of-service"]


def test_every_recipe_of_the_cookbook_gives_its_result(tmp_path):
    recipes, schema = blocks(DOCS / "cookbook.md"), json.loads(oncewatch("schema"))
    for number, (_, text) in enumerate(recipes):
        rule, case = yaml.safe_load_all(text)
        rules = write_rules(
            tmp_path / f"{number}.json", *(rule if isinstance(rule, list) else [rule])
        )
        jsonschema.validate(json.loads(rules.read_text()), schema)
        cases = {"version": 1, "rules": rules.name, "cases": [{"name": str(number)} | case]}
        (tmp_path / f"{number}.yaml").write_text(json.dumps(cases))
    assert len(recipes) >= 12
    assert oncewatch("test", *tmp_path.glob("*.yaml")) == f"{len(recipes)} passed, 0 failed\n"


@pytest.mark.parametrize("pack", ["network", "network-causes", "telecom-down-now"])
def test_the_cases_of_a_pack_pass_without_a_warning(pack):
    assert re.fullmatch(r"\d+ passed, 0 failed\n", oncewatch("test", pack))


def test_the_pack_with_causes_opens_the_incidents_of_the_one_without():
    plain, with_causes = (load_rules(name) for name in ("network", "network-causes"))
    assert [(r.name, r.version) for r in plain] == [(r.name, r.version) for r in with_causes]


def test_the_example_with_causes_loads(tmp_path):
    (tmp_path / "rules.yaml").write_text(dict(blocks(DOCS / "causes.md"))["yaml"])
    assert [rule.waits for rule in load_rules(tmp_path / "rules.yaml")] == [False, True]


def test_the_example_configs_load(tmp_path, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", "swordfish")
    config = tmp_path / "config.yaml"
    pages = (blocks(DOCS / page) for page in ("input.md", "kafka.md"))
    config.write_text("".join(next(t for kind, t in own if kind == "yaml") for own in pages))
    settings = load_settings({"config": config})
    assert settings.reading.maps == {"time": "Occurred On", "cell": "Cell Name"}
    assert settings.kafka["sasl.jaas.config"].endswith('password="swordfish";')


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [heading.replace(",", "").replace(" ", "-") for heading in headings]


def test_the_backtest_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DOCS / "tutorial", tmp_path / "tutorial"))
    for kind, text in blocks(DOCS / "tutorial.md"):
        if kind == "yaml":
            save(text)
    (_, command), (_, shown), *_ = blocks(DOCS / "backtest.md")
    status, printed = shell(command)
    assert status == 0 and lines(shown) <= printed, printed
