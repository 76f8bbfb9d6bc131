"""Which changes of the watched files are taken up, without a JVM."""

import pytest

from oncewatch.job.live.changes.watcher import Watcher, digests_of, watched_paths
from oncewatch.job.plan import load_plan
from oncewatch.job.settings import load_settings
from tests.support.runs import oncewatch, write_csv, write_rules

RULES = """version: 1
rules:
  - name: one
    sequence: [a]
    by: cell
    incident: {per: district, at_least: 50%}
  - name: two
    sequence: [b]
    by: cell
"""
CELLS = "district,cell\nN,C1\nN,C22\n"
WORK = "start,end,cell,rule\n"
ROW = "2024-03-21 08:00,2024-03-21 09:00,C1,"


class Watching:
    def __init__(self, folder):
        self.files = {name: folder / name for name in ("rules", "inventory", "maintenance")}
        self.write(rules=RULES, inventory=CELLS, maintenance=WORK)
        alarms = write_csv(
            folder / "alarms.csv", "time,alarm,cell", [("2024-03-21 08:00", "a", "C1")]
        )
        settings = load_settings({**self.files, "input": [alarms]})
        paths, self.log, self._wall = watched_paths(settings), [], 1
        own = settings.for_reading(), paths, load_plan(settings), digests_of(paths)
        self.watcher = Watcher(*own, self.log.append)
        assert self.look() == 0

    def write(self, **texts):
        for name, text in texts.items():
            self.files[name].write_text(text)

    def look(self, seconds=7):
        """Return the number of new plans."""
        walls = range(self._wall, self._wall + 1000 * seconds, 250)
        self._wall = walls.stop
        return sum(map(self.watcher.look, walls))

    @property
    def sizes(self):
        plan = self.watcher.plan
        return len(plan.rules), len(plan.inventory.listing(("cell",))), len(plan.maintenance.rows)


@pytest.fixture
def watching(tmp_path):
    return Watching(tmp_path)


def test_each_file_is_taken_up_once_and_a_touch_is_no_change(watching):
    watching.write(rules=RULES, inventory=CELLS + "N,C3\n")
    assert (watching.look(2), watching.look(), watching.sizes) == (1, 0, (2, 3, 0))
    watching.write(maintenance=WORK + ROW + "\n")
    assert (watching.look(), watching.sizes) == (1, (2, 3, 1))
    watching.write(rules=RULES.replace("[b]", "[c]"))
    assert watching.look() == 1 and "'two' matches differently now" in watching.log[-1]
    assert watching.watcher.refused == {}


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("rules", RULES.replace("[b]", "[b"), "not valid YAML"),
        ("rules", "", "is empty"),
        ("rules", RULES[:-3], "in the middle of a line"),
        ("rules", RULES + "    where: {x: y}\n    by: port\n", "is repeated"),
        ("rules", RULES + "  - {name: three, sequence: [c], by: port}\n", "'port'"),
        ("inventory", CELLS[:-2], "in the middle of a line"),
        ("inventory", CELLS + "S,C1\n", "under district 'N'"),
        ("inventory", "zone,cell\nN,C1\n", "needs the column 'district'"),
        ("inventory", None, "No such file"),
        ("maintenance", "", "is empty"),
        ("maintenance", WORK + ROW[:25], "cannot read the maintenance table"),
        ("maintenance", WORK + ROW[:7], "in the middle of its last row"),
        ("maintenance", WORK + ROW[:34], "in the middle of its last row"),
        ("maintenance", WORK + "\0" * 9, "ends in zero bytes"),
        ("maintenance", "{}", "needs one column 'start'"),
        ("inventory", '[{"district": "N", "cell": "C1"},\n', "lacks the end of its array"),
        ("maintenance", WORK + ROW + "three\n", "there is no rule 'three'"),
    ],
)
def test_a_broken_file_changes_nothing_and_is_reported_once_until_it_is_mended(
    watching, name, text, said
):
    file = watching.files[name]
    before = file.read_text()
    for reports in (1, 2):
        file.unlink() if text is None else file.write_text(text)
        assert watching.look(25) == 0 and watching.sizes == (2, 2, 0)
        assert list(watching.watcher.refused) == [name] and said in watching.watcher.refused[name]
        assert sum(said in line for line in watching.log) == reports
        file.write_text(before)
        assert watching.look() == 0 and watching.watcher.refused == {}


def test_a_refused_rule_is_taken_up_once_the_input_has_its_column(watching, tmp_path):
    watching.write(rules=RULES + "  - {name: three, sequence: [c], by: port}\n")
    assert watching.look() == 0
    write_csv(tmp_path / "alarms.csv", "time,alarm,cell,port", [("2024-03-21 08:00", "a", "C1", 1)])
    assert watching.look(20) == 1 and watching.watcher.refused == {}


def test_a_file_that_never_rests_is_reported(watching):
    for number in range(20):
        watching.write(inventory=f"{CELLS}N,D{number}\n")
        assert watching.look(1) == 0
    assert "keeps changing" in watching.watcher.refused["inventory"]
    assert watching.look() == 1 and watching.watcher.refused == {}


def test_a_file_that_is_valid_so_far_is_not_taken_up_while_its_writer_has_it(watching):
    with watching.files["rules"].open("w") as file:
        file.write(RULES.partition("  - name: two")[0])
        file.flush()
        assert watching.look(60) == 0 and "still open" in watching.watcher.refused["rules"]
    assert (watching.look(), watching.sizes, watching.watcher.refused) == (1, (1, 2, 0), {})


def test_a_writer_that_comes_back_within_seconds_is_waited_for(watching):
    watching.write(inventory=CELLS.partition("N,C22")[0])
    assert watching.look(4) == 0
    watching.write(inventory=CELLS + "N,C3\n")
    assert (watching.look(), watching.sizes, watching.log[1:]) == (1, (2, 3, 0), [])


def test_a_broken_file_holds_up_no_other(watching):
    watching.write(rules="rules: [", maintenance=WORK + ROW + "\n")
    assert (watching.look(), watching.sizes) == (1, (2, 2, 1))
    assert list(watching.watcher.refused) == ["rules"]


def test_files_that_need_each_other_are_taken_up_together(watching):
    watching.write(rules=RULES.replace("district", "region"))
    assert watching.look() == 0
    watching.write(inventory=CELLS.replace("district", "region"))
    assert watching.look() == 1 and watching.watcher.refused == {}


def test_a_link_that_is_turned_elsewhere_is_a_change(watching, tmp_path):
    """That is how Kubernetes updates a mounted ConfigMap."""
    for number in (3, 4):
        (target := tmp_path / str(number)).write_text(CELLS + "N,C3\nN,C4\n"[: 5 * (number - 2)])
        (tmp_path / "link").symlink_to(target)
        (tmp_path / "link").replace(watching.files["inventory"])
        assert (watching.look(), watching.sizes[1]) == (1, number)


def test_check_shows_what_a_change_would_keep(tmp_path):
    def rules(name, **steps):
        return write_rules(
            tmp_path / name, *({"name": n, "sequence": [s]} for n, s in steps.items())
        )

    old, new = (
        rules("old", same="a", changed="b", gone="c"),
        rules("new", same="A", changed="x", added="d"),
    )
    lines = {
        " ".join(line.split()) for line in oncewatch("check", new, "--against", old).splitlines()
    }
    assert {
        "same is unchanged it keeps everything",
        "changed matches differently now it starts afresh, and its open incidents are resolved",
        "added is new it counts from here on",
        "gone is gone its open incidents are resolved",
    } <= lines
    assert "no job has run" in oncewatch("check", new, "--state", tmp_path, status=2)
