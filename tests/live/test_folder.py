"""Which records of a followed folder are read, without a JVM."""

import errno
import json
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from oncewatch.job.inputs import Pattern, list_files
from oncewatch.job.live import sending
from oncewatch.job.live.files import function
from oncewatch.job.live.files.function import FolderFunction
from oncewatch.job.live.files.tails import Tail
from oncewatch.job.live.files.tree import Tree
from oncewatch.job.plan import Plan
from oncewatch.job.reading.files import FileReader
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.settings import Settings
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import iso
from oncewatch.rules.model import Episode, Rule
from tests.support.harness import Clocks, Context, parted
from tests.support.streams import START, write_jsonl

PLAN = Plan([Rule("r", Episode(["a"], 1), ("cell",))], None)


class Follower:
    """Time moves on by a second whenever it is looked at."""

    def __init__(self, settings, state):
        self.context, self.progress = Context(state), None
        self._function = FolderFunction(Revision.of(PLAN), settings, 1, None)
        self._function.open(self.context)

    def __call__(self, ticks=3):
        """Return the days of the new alarms, and the reasons of the new rejects."""
        elements = []
        for _ in range(ticks):
            function.time.wall += 1000
            elements += self._function.process_element(None, None)
        envelopes, rejects = parted(elements)
        said = next((e.progress for e in reversed(envelopes) if e.progress), self.progress)
        self.progress = said._replace(watermark=envelopes[-1].watermark, wall=function.time.wall)
        times = [time for s in envelopes if s.rows for time in s.rows.data["time"].tolist()]
        return sorted(iso(time)[5:10] for time in times) + [r["reason"] for r in rejects]


@pytest.fixture
def log(monkeypatch):
    lines = []
    monkeypatch.setattr(sending, "logger", lambda _: lines.append)
    return lines


@pytest.fixture
def follow(tmp_path, monkeypatch, log):
    """Start a follower on the state of the one before."""
    state = {}
    monkeypatch.setattr(function, "time", Clocks(2 * START))

    def follow(folder=tmp_path, **options):
        settings = Settings(input=(str(folder),), reading=ReadOptions(**options), max_delay=0)
        return Follower(settings, state)

    return follow


def append(path, date):
    with path.open("a") as file:
        header = "" if file.tell() else "time,alarm,cell\n"
        file.write(f"{header}{date} 08:00,a,c\n")


@pytest.mark.parametrize("rotated", ["alarms.csv.1", "alarms-old.csv"])
def test_a_log_that_grows_and_is_rotated_is_read_once(follow, tmp_path, rotated):
    look, log = follow(), tmp_path / "alarms.csv"
    append(log, "2024-03-01")
    assert look() == ["03-01"]
    append(log, "2024-03-02")
    assert look() == ["03-02"]
    append(log, "2024-03-03")
    log.rename(tmp_path / rotated)
    append(log, "2024-03-04")
    assert look() == ["03-03", "03-04"]
    assert follow()() == []


def test_the_order_of_dates_is_remembered(follow, tmp_path):
    append(tmp_path / "1.csv", "31/03/2024")
    assert follow()() == ["03-31"]
    append(tmp_path / "2.csv", "01/04/2024")
    assert follow()() == ["04-01"]


def test_a_file_that_failed_is_tried_again_at_the_next_start(follow, tmp_path):
    look = follow()
    append(tmp_path / "1.csv", "01/04/2024")
    assert look() == ["bad-file"]
    assert look() == []
    assert follow(date_order="dmy")() == ["04-01"]


def test_a_table_that_never_rests_is_read_as_it_grows(follow, tmp_path):
    look, found = follow(), []
    for day in range(10, 20):
        append(tmp_path / "busy.csv", f"2024-03-{day}")
        found += look(1)
    assert found + look(1) == [f"03-{day}" for day in range(10, 20)]


def test_a_document_that_never_rests_is_named_and_holds_up_no_other(follow, tmp_path, log):
    look = follow()
    for size in range(1, 9):
        (tmp_path / "busy.json").write_text(
            json.dumps([{"time": START, "alarm": "a", "cell": "c"}] * size)
        )
        assert look(1) == []
    assert look.progress.watermark == look.progress.wall
    assert look.context.metrics["wait_ms", "file", str(tmp_path / "busy.json")] > 3000
    assert "busy.json: it is read once it has stopped changing" in log[0]


def test_a_file_that_ends_in_mid_line_is_waited_for(follow, tmp_path):
    look = follow()
    look(5)
    (tmp_path / "1.csv").write_text("time,alarm,cell\n2024-03-01 08:00,a,c")
    look(1)
    seen_at = look.progress.wall
    while not look(1):
        assert look.progress.watermark < seen_at
    assert look.progress.watermark == seen_at + 5000


def test_time_stands_still_while_the_folder_is_away(follow, tmp_path, log):
    (folder := tmp_path / "share").mkdir()
    look = follow(folder)
    look(5)
    through = look.progress.watermark
    folder.rmdir()
    look(10)
    assert look.progress.watermark == through > 0
    assert log == [f"waiting 4s for {folder}: No such file or directory"]
    folder.mkdir()
    look(5)
    assert look.progress.watermark == look.progress.wall
    assert ("wait_ms", "folder", str(folder)) not in look.context.metrics


def test_a_clock_is_reported_if_it_is_ahead_or_behind_the_files_before(follow, tmp_path, log):
    look, now = follow(), 2 * START
    right = [{"time": now - 5000 + n, "alarm": "a", "cell": f"c{n}"} for n in range(3)]
    write_jsonl(tmp_path / "1.jsonl", right)
    look()
    wrong = [("slow", now - 7_200_000), ("fast", now + 86_400_000)]
    write_jsonl(
        tmp_path / "2.jsonl", right + [{"time": t, "alarm": "a", "cell": c} for c, t in wrong]
    )
    assert len(look()) == 5
    assert [line.split(" (")[0] for line in log] == [
        "clock-skew: slow is 2h behind",
        "clock-skew: fast is 1d ahead",
    ]


def test_a_log_and_links_to_it_are_read_once(follow, tmp_path):
    look, log = follow(), tmp_path / "net.csv"
    (tmp_path / "current.csv").symlink_to(log)
    append(log, "2024-03-01")
    os.link(log, tmp_path / "same.csv")
    found = look()
    for day in range(2, 9):
        append(log, f"2024-03-0{day}")
        found += look()
    log.unlink()
    assert found + look() + follow()() == [f"03-0{day}" for day in range(1, 9)]


def test_a_log_that_cannot_be_read_is_a_fault_until_it_can(follow, tmp_path, monkeypatch):
    look, log, opening = follow(), tmp_path / "net.csv", Path.open
    for day in (1, 2):
        append(log, f"2024-03-0{day}")
        look()
    log.rename(tmp_path / "net.csv.1")
    append(log, "2024-03-03")

    def refusing(path, *arguments):
        """Permissions do not bind the root user, who may be running this."""
        if path == log:
            raise PermissionError(errno.EACCES, "Permission denied")
        return opening(path, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refusing)
        assert look(30) == ["bad-file"]
        assert look.progress.fault == f"{log} cannot be read: Permission denied"
        assert look.progress.settled < look.progress.wall - 25_000
    assert look(8) == ["03-03"]
    assert (look.progress.fault, look.progress.settled) == ("", FOREVER)


def test_input_that_goes_on_being_rejected_is_a_fault_until_a_record_is_good(follow, tmp_path):
    look, log = follow(), tmp_path / "net.csv"
    append(log, "2024-03-01")
    look()
    for _ in range(9):
        append(log, "never")
    assert look(60) == ["bad-time"] * 9 and not look.progress.fault
    append(log, "never")
    look()
    assert "all records from folder are being rejected (bad-time" in look.progress.fault
    append(log, "2024-03-02")
    assert look() == ["03-02"] and not look.progress.fault


def test_a_look_costs_what_has_changed_and_misses_nothing(follow, tmp_path, monkeypatch):
    for number in range(3000):
        append(tmp_path / f"{number}.csv", "2024-03-01")
        os.utime(tmp_path / f"{number}.csv", ns=(number + 1, number + 1))
    look, calls, stat = follow(), [], os.stat
    assert len(look(12)) == 3000
    monkeypatch.setattr(os, "stat", lambda *a, **k: calls.append(a) or stat(*a, **k))
    assert look(10) == [] and len(calls) < 10 * 750
    append(tmp_path / "new.csv", "2024-03-02")
    assert look() == ["03-02"]
    append(tmp_path / "7.csv", "2024-03-03")
    assert look(10) == ["03-03"]
    append(tmp_path / "7.csv", "2024-03-04")
    assert look(2) == ["03-04"]


def test_a_long_look_makes_way_for_checkpoints_and_lets_no_time_pass(follow, tmp_path, monkeypatch):
    look, reading = follow(), FileReader.read
    look(5)
    for number in range(6):
        append(tmp_path / f"{number}.csv", "2024-03-01")

    def slowly(*arguments):
        function.time.wall += 600
        return reading(*arguments)

    monkeypatch.setattr(FileReader, "read", slowly)
    seen_at = look.progress.wall + 1000
    assert [len(look(1)) for _ in range(3)] == [
        0,
        2,
        2,
    ] and look.progress.watermark < seen_at
    assert len(look(1)) == 2 and look.progress.watermark > seen_at


def test_busy_logs_take_turns_and_time_waits_for_the_last(follow, tmp_path, monkeypatch):
    look, reading, found = follow(), Tail.read, []

    def slowly(*arguments):
        function.time.wall += 1100
        return reading(*arguments)

    for turn in range(14):
        for day in range(1, 4):
            append(tmp_path / f"{day}.csv", f"2024-03-0{day}")
        found.append(look(1))
        if turn == 5:
            monkeypatch.setattr(Tail, "read", slowly)
    assert sorted(days[0] for days in found[-3:]) == ["03-01", "03-02", "03-03"]
    assert look.progress.watermark <= look.progress.wall - 4000


@pytest.mark.parametrize("is_unmounted", [False, True])
def test_marks_go_with_their_files_but_not_with_a_mount(follow, tmp_path, is_unmounted):
    (folder := tmp_path / "share").mkdir()
    look = follow(folder)
    append(folder / "1.csv", "2024-03-01")
    look()
    if is_unmounted:
        folder.rename(tmp_path / "elsewhere")
        folder.mkdir()
    else:
        (folder / "1.csv").unlink()
    look()
    function.time.wall += 2 * 3_600_000
    look()
    assert any("1.csv" in name for name in look.context.state["files"]) == is_unmounted


@pytest.mark.parametrize("given", ["", "a", "*", "*/*.csv", "**/*.csv", "a/**", "a/1.csv", ".*/*"])
def test_the_followed_files_are_those_that_a_replay_finds(tmp_path, given):
    pick, given = random.Random(given), str(tmp_path / given)
    names = [f"{d}{f}" for d in ("", "a/", "a/b/", ".c/") for f in ("1.csv", "x", ".y", "z.tmp")]
    (tmp_path / "a").mkdir()
    tree, sizes = Tree(Pattern(given, [tmp_path / "a/x"])), set()
    for second in range(1, 60):
        path = tmp_path / pick.choice(names)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink() if path.exists() else path.touch()
        if second % 20 == 0:
            shutil.rmtree(tmp_path / "a/b", ignore_errors=True)
        with suppress(FileNotFoundError):
            tree.refresh(1000 * second)
        assert sorted(tree.files) == sorted(map(str, list_files(given, [tmp_path / "a/x"])))
        sizes.add(len(tree.files))
    assert len(sizes) > 1
