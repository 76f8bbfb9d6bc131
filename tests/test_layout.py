"""The order of the packages, as docs/architecture.md gives it."""

import ast
import re

import pytest

from tests.support.needs import ROOT

FOLDERS = [
    "episodes",
    "batches",
    "time",
    "state",
    "incidents",
    "counting",
    "clocks",
    "causes",
    "stages",
    "flink",
]


def imports(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    plain = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return {*plain, *(node.module for node in nodes if isinstance(node, ast.ImportFrom))}


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_those_before_it_and_only_the_last_knows_flink_or_a_clock(folder):
    later = [f"oncewatch.operators.{name}" for name in FOLDERS[FOLDERS.index(folder) + 1 :]]
    barred = (*later, "pyflink", "time", "datetime") if later else ()
    paths = list((ROOT / "operators" / folder).glob("*.py"))
    assert paths
    for path in paths:
        own = barred if path.name == "__init__.py" else (*barred, "oncewatch.job")
        assert not [name for name in imports(path) if name.startswith(own)], path


@pytest.mark.parametrize("folder", ["episodes", "batches", "incidents", "counting", "causes"])
def test_nothing_after_clock_repair_knows_of_wrong_clocks(folder):
    for path in (ROOT / "operators" / folder).glob("*.py"):
        assert not imports(path) & {f"oncewatch.operators.time.{n}" for n in ("clocks", "stamps")}
        assert '["clock"]' not in path.read_text(), path


def test_a_source_is_told_the_time_and_knows_no_flink():
    for path in (ROOT / "job/live/time").glob("*.py"):
        assert not [name for name in imports(path) if name.startswith(("pyflink", "time"))], path


def test_rules_import_nothing_from_the_other_packages():
    found = {name for path in (ROOT / "rules").rglob("*.py") for name in imports(path)}
    assert {name.split(".")[1] for name in found if name.startswith("oncewatch")} == {"rules"}


def test_every_file_that_the_architecture_page_names_exists():
    page = (ROOT / "docs/architecture.md").read_text()
    named = re.findall(r"`((?:rules|operators|job|tests)/[\w/.]*)`", page)
    assert len(named) > 40 and [name for name in named if not (ROOT / name).exists()] == []
