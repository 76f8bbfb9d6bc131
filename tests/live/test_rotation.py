"""Following a log through every kind of rotation, without a JVM."""

import bz2
import gzip
import json
import lzma
import os
import random
from copy import deepcopy

import pytest

from oncewatch.job.live import sending
from oncewatch.job.live.files import tails
from oncewatch.job.live.files.function import FolderFunction
from oncewatch.job.plan import Plan
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.settings import Settings
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.records import iso
from oncewatch.rules.model import Episode, Rule
from tests.support.harness import Context, parted
from tests.support.streams import START

PLAN = Plan([Rule("r", Episode(["a"], 1), ("host",))], None)
TICK_MS = 250
KINDS = {
    "syslog": (ReadOptions(preset="syslog"), "", lambda t: f"{iso(t)} r1 a[7]: {'é' * (t % 7)}\n"),
    "traps": (
        ReadOptions(preset="snmptrapd"),
        "NET-SNMP version 5.9\n",
        lambda t: (
            f"{iso(t)[:19].replace('T', ' ')} r1 [UDP: [10.0.0.1]:1->[10.0.0.2]:162]:\n"
            'SNMPv2-MIB::snmpTrapOID.0 = OID: M::a\tM::text.0 = STRING: "two\nlines"\n'
        ),
    ),
    "csv": (ReadOptions(), "time,alarm,note,host\r\n", lambda t: f'{t},a,"two\nlines",r1\r\n'),
    "json": (
        ReadOptions(),
        "",
        lambda t: json.dumps({"time": t, "alarm": "a", "host": "r"}) + "\n",
    ),
}
PACKERS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


class Job:
    """Looks four times a second. `times` are those of the alarms that it has sent on."""

    def __init__(self, given, options, monkeypatch):
        self.wall, self.times, self.rejects, self.log = 2 * START, [], [], []
        self._settings = Settings(input=(str(given),), reading=options, max_delay=0)
        monkeypatch.setattr(FolderFunction, "_wall", lambda _: self.wall)
        monkeypatch.setattr(sending, "logger", lambda _: self.log.append)
        self._saved = {}, 0
        self.restore()

    def look(self, ticks=1):
        for _ in range(ticks):
            self.wall += TICK_MS
            envelopes, rejects = parted(self._function.process_element(None, None))
            self.times += [t for s in envelopes if s.rows for t in s.rows.data["time"].tolist()]
            self.rejects += rejects

    def checkpoint(self):
        self._saved = deepcopy(self._state), len(self.times)

    def restore(self):
        self._state = deepcopy(self._saved[0])
        del self.times[self._saved[1] :]
        self._function = FolderFunction(Revision.of(PLAN), self._settings, 1, None)
        self._function.open(Context(self._state))


class Writer:
    def __init__(self, path, kind):
        self.path, (_, self._header, self._record) = path, KINDS[kind]
        self.times, self._stamp = [], 0
        self.reopen()

    def reopen(self):
        self._file = self.path.open("ab", buffering=0)
        self.start()

    def start(self):
        self._put(self._header.encode())

    def write(self, number=1, between=lambda: None, is_lost=False):
        times = range(len(self.times), len(self.times) + number)
        self.times += [None if is_lost else START + 1000 * time for time in times]
        data = "".join(self._record(START + 1000 * time) for time in times).encode()
        cut = len(data) - 1 - len(self.times) % 40
        self._put(data[:cut])
        between()
        self._put(data[cut:])

    def _put(self, data):
        self._file.write(data)
        self._stamp += 1
        os.utime(self._file.fileno(), ns=(self._stamp, self._stamp))

    def close(self):
        self._file.close()


def rotate(writer, pick, pause):
    """Do as logrotate does, with a pause wherever the job could look."""
    path, first = writer.path, writer.path.with_name("net.log.1")
    older = path.parent.glob("net.log.*")
    for old in sorted(older, key=lambda p: -int(p.name.split(".")[2])):
        _, _, number, *packing = old.name.split(".")
        old.rename(old.with_name(".".join(["net.log", str(int(number) + 1), *packing])))
        pause()
    if pick.random() < 0.5:
        path.rename(first)
        pause()
        writer.write(pick.randint(1, 3))
        writer.close()
        writer.reopen()
    else:
        first.write_bytes(path.read_bytes()[: pick.randrange(path.stat().st_size + 1)])
        pause()
        writer.write(pick.randint(1, 3))
        pause()
        with first.open("ab") as copy:
            copy.write(path.read_bytes()[first.stat().st_size :])
        if pick.random() < 0.5:
            writer.write(1, is_lost=True)
        pause()
        os.truncate(path, 0)
        writer.start()
    pause()
    if pick.random() < 0.6:
        suffix = pick.choice(list(PACKERS))
        packed, data = path.with_name(f"net.log.1{suffix}"), PACKERS[suffix](first.read_bytes())
        packed.write_bytes(data[: len(data) // 2])
        pause(1)
        packed.write_bytes(data)
        pause()
        first.unlink()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("given", ["", "net.log", "*.log"])
def test_each_record_is_read_once(tmp_path, monkeypatch, kind, given):
    for seed in range(int(os.environ.get("ONCEWATCH_TEST_SEEDS", "8"))):
        pick = random.Random(f"{kind}{given}{seed}")
        (folder := tmp_path / str(seed)).mkdir()
        monkeypatch.setattr(tails, "CHUNK_BYTES", pick.choice([300, 1 << 20]))
        writer, job = (
            Writer(folder / "net.log", kind),
            Job(folder / given, KINDS[kind][0], monkeypatch),
        )
        writer.write()
        job.look(5)
        job.checkpoint()

        def pause(most=5, job=job, pick=pick):
            job.look(pick.choice([0, 0, 1, most]))

        for _ in range(14):
            action = pick.choices(["write", "rotate", "checkpoint", "down"], [6, 2, 2, 1])[0]
            if action == "write":
                writer.write(pick.choice([1, 2, 90]), pause)
                pause()
            elif action == "rotate":
                rotate(writer, pick, pause)
            elif action == "checkpoint":
                job.checkpoint()
            else:
                for _ in range(pick.randint(0, 2)):
                    writer.write(3)
                    rotate(writer, pick, lambda *_: None)
                job.restore()
        job.look(30)
        writer.close()
        may_be_lost = {START + 1000 * n for n, time in enumerate(writer.times) if time is None}
        assert len(set(job.times)) == len(job.times), seed
        assert set(job.times) - may_be_lost == set(filter(None, writer.times)), seed
        assert job.rejects == [], seed


@pytest.mark.parametrize("kind", KINDS)
def test_a_line_is_read_within_two_looks_and_never_by_half(tmp_path, monkeypatch, kind):
    writer, job = Writer(tmp_path / "net.log", kind), Job(tmp_path, KINDS[kind][0], monkeypatch)
    for number in range(30):
        writer.write()
        job.look()
        assert job.times == writer.times[:-1] or number < 8
    writer.write(between=lambda: job.look(4 * 120))
    assert job.times == writer.times[:-1]
    job.look(2)
    writer.close()
    assert (job.times, job.rejects) == (writer.times, [])
    assert any("ends in the middle" in line for line in job.log) == (kind in ("syslog", "traps"))


def test_a_named_log_leaves_out_what_was_rotated_before_the_first_start(tmp_path, monkeypatch):
    writer, pick = Writer(tmp_path / "net.log", "syslog"), random.Random(1)
    for _ in range(4):
        rotate(writer, pick, lambda *_: None)
    job, before = Job(writer.path, KINDS["syslog"][0], monkeypatch), len(writer.times)
    for _ in range(3):
        writer.write()
        job.look(5)
        rotate(writer, pick, lambda *_: None)
    job.look(9)
    writer.close()
    assert sorted(job.times) == list(filter(None, writer.times[before:]))


def test_a_log_that_is_truncated_under_its_writer_or_moved_out_of_sight(tmp_path, monkeypatch):
    log, line = tmp_path / "net.log", KINDS["syslog"][2]
    job = Job(log, KINDS["syslog"][0], monkeypatch)
    with log.open("wb", buffering=0) as file:
        for time in (START, START + 1000):
            os.truncate(log, 0)
            file.write(b"filler\n" * 9000 + line(time).encode())
            job.look(3)
    job.look(4 * 35)
    assert job.times == [START, START + 1000]
    assert [text for text in job.log if "its last lines may be lost" in text]


def test_a_log_that_yields_no_alarm_is_pointed_out_once(tmp_path, monkeypatch):
    job = Job(tmp_path, KINDS["syslog"][0], monkeypatch)
    for name in "ab":
        (tmp_path / name).write_text(f"{name} is not syslog\n" * 30)
        job.look(3)
    assert [text[:31] for text in job.log] == ["no line so far has had an alarm"]
