"""Rules in several files: includes, folders and packs, also while they are watched."""

import pytest

from oncewatch.job.live.changes.watcher import Watcher, digests_of, watched_paths
from oncewatch.job.plan import load_plan
from oncewatch.job.settings import load_settings
from oncewatch.operators.records import Note
from oncewatch.rules import UsageError, load_rules
from tests.support.runs import write_csv


def write(path, *names, include=""):
    rules = "".join(f"  - {{name: {name}, sequence: [{name}], by: cell}}\n" for name in names)
    path.parent.mkdir(parents=True, exist_ok=True)
    text = f"include: [{include}]\n" * bool(include) + f"rules:\n{rules}" * bool(names)
    path.write_text(f"version: 1\n{text}")
    return path


def names(source):
    return [rule.name for rule in load_rules(source)]


def test_an_include_takes_packs_files_and_globs_from_its_own_folder_and_each_once(tmp_path):
    write(tmp_path / "teams/radio.yaml", "radio", include="../main.yaml, ../shared.yaml")
    write(tmp_path / "teams/core.yaml", "core", include="../shared.yaml")
    write(tmp_path / "teams/.core.yaml", "an-editors-copy")
    write(tmp_path / "shared.yaml", "shared")
    (tmp_path / "teams/core.cases.yaml").write_text("version: 1\nrules: core.yaml\ncases: []\n")
    main = write(tmp_path / "main.yaml", include="network, teams/*.yaml")
    assert names(main) == [*names("network"), "core", "shared", "radio"]
    assert sorted(names(tmp_path)) == sorted(names(main))


def test_a_rule_is_the_same_in_any_file(tmp_path):
    (here,), (there,) = (load_rules(write(tmp_path / name, "a")) for name in ("x", "y/z.yaml"))
    assert (here.state_id, here.version) == (there.state_id, there.version)


@pytest.mark.parametrize(
    ("include", "said"),
    [
        ("teams/a.yaml, teams/b.yaml", r"b.yaml:3.*the name is taken by .*a.yaml:3"),
        ("teams/c.yaml", r"main.yaml:2.*'teams/c.yaml' is not a file, a folder or a pack"),
        ("teams/*.yml", r"'teams/\*.yml' matches no file"),
        ("taems/*.yaml", "matches no file"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, include, said):
    write(tmp_path / "teams/a.yaml", "same")
    write(tmp_path / "teams/b.yaml", "same")
    with pytest.raises(UsageError, match=said):
        load_rules(write(tmp_path / "main.yaml", include=include))


class Watching:
    def __init__(self, rules, folder):
        alarms = write_csv(folder / "a.csv", "time,alarm,cell", [("2024-03-21 08:00", "a", "C1")])
        settings = load_settings({"rules": rules, "input": [alarms]})
        paths, self.log, self._wall = watched_paths(settings), [], 1
        own = settings.for_reading(), paths, load_plan(settings), digests_of(paths)
        self.watcher = Watcher(*own, self.log.append)

    def after(self, seconds=10):
        for wall in range(self._wall, self._wall + 1000 * seconds, 250):
            self.watcher.look(wall)
        self._wall += 1000 * seconds
        return sorted(rule.name for rule in self.watcher.plan.rules)


@pytest.mark.parametrize("source", ["main.yaml", "teams"])
def test_files_come_change_and_go_and_a_broken_one_holds_up_no_other(tmp_path, source):
    write(tmp_path / "main.yaml", include="teams/*.yaml")
    radio, core = write(tmp_path / "teams/radio.yaml", "a", "b"), tmp_path / "teams/core.yaml"
    watching = Watching(tmp_path / source, tmp_path)
    assert (watching.after(), watching.log) == (["a", "b"], [])

    write(core, "c")
    assert watching.after() == ["a", "b", "c"]
    write(core, "c", "b")
    assert watching.after() == ["a", "b", "c"] and "is taken" in watching.watcher.refused["rules"]
    watching.log.clear()
    write(radio, "a")
    assert watching.after() == ["a", "b", "c"] and not watching.watcher.refused
    assert all(isinstance(line, Note) and "'b'" not in line for line in watching.log)

    radio.write_text("rules: [\n")
    write(core, "c", "b", "d")
    assert watching.after() == ["a", "b", "c", "d"]
    assert "radio.yaml" in watching.watcher.refused["rules"]
    radio.unlink()
    assert (watching.after(), watching.watcher.refused) == (["b", "c", "d"], {})
