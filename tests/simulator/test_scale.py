"""How the traffic between a live job's operators grows with its parallelism."""

import json

import pytest

from oncewatch.job.live import sending
from oncewatch.job.plan import load_plan
from oncewatch.job.settings import load_settings
from tests.simulator.job import Job
from tests.simulator.schedule import NOW
from tests.support.causes import node_rule
from tests.support.harness import framed
from tests.support.runs import write_rules

TICK_MS = 250


class QuietTopic:
    """A job with default settings, on a topic that has a partition for each subtask."""

    def __init__(self, folder, parallelism):
        beat = node_rule("beat", "beat") | {"not_followed_by": {"alarm": "beat", "for": "1h"}}
        rules = write_rules(folder / "rules.yaml", node_rule(wait="1s"), beat)
        settings = load_settings({"rules": rules, "input": ["kafka://broker:9092/t"]})
        self.job = Job(settings, load_plan(settings), True, parallelism, NOW, key_groups=240)
        self._wall, self._ends = NOW, [0] * parallelism

    def tick(self, after_ms=TICK_MS, host=None):
        """Return how many messages the stages get, with an alarm from `host` if one is given."""
        self._wall += after_ms
        wall, before = self._wall, self.job.driver.messages
        for partition, end in enumerate(self._ends):
            alarm = json.dumps({"time": wall, "alarm": "node down", "host": host}).encode()
            records = [(0, end, wall, alarm)] if host and partition == 0 else []
            end = self._ends[partition] = end + len(records)
            survey = {"asked": wall, "answered": wall, "ends": [[partition, end, end]]}
            head = {"wall": wall, "machine": wall, "positions": {partition: end}}
            head["survey"] = survey | {"total": len(self._ends)}
            self.job.read(partition, framed(head, records))
        self.job.advance(wall)
        return self.job.driver.messages - before


@pytest.mark.parametrize("parallelism", [2, 16, 240])
def test_the_messages_of_a_tick_grow_no_faster_than_the_parallelism(
    tmp_path, monkeypatch, parallelism
):
    monkeypatch.setattr(sending, "logger", lambda _: print)
    topic, subtasks = QuietTopic(tmp_path, parallelism), 2 * parallelism + 1
    topic.tick()
    topic.tick(60_000, host="first")
    for _ in range(4):
        topic.tick(30_000)

    # Each subtask hears of its watermark, and of nothing else.
    assert [topic.tick() for _ in range(3)] == [subtasks] * 3
    # An alarm's own source also tells every subtask how far the input has come.
    assert subtasks < topic.tick(host="second") <= 2 * subtasks + 1
    assert max(topic.tick(10_000) for _ in range(8)) <= 2 * subtasks + 1
    paged = [record["group"]["host"] for stream, record in topic.job.output if stream == "pages"]
    assert paged == ["first", "second"]
