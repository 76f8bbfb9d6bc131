"""What a source makes of clocks and of the broker's answers."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from oncewatch.job.live.time.read_progress import Ends, ReadProgress, Survey
from oncewatch.job.live.time.sources import FolderTime, TopicTime
from oncewatch.operators.batches.envelopes import Envelope
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.time.stamps import Clock
from oncewatch.operators.time.timing import Timing
from oncewatch.operators.time.wall_clock import WallClock
from oncewatch.rules.model import Episode
from tests.support.stages import ONCE_IN_100, Stages, rows, rules_of

WALL, HOUR = 1_790_000_000_000, 3_600_000


def judged(offsets, delay=2000, history="auto"):
    times, topic = WALL + np.array(offsets), TopicTime("t", Timing(delay, history=history))
    stamps = topic.stamp(np.arange(len(times)), times, np.full(len(times), WALL - 1), WALL)
    return list(map(Clock, stamps.clock)), topic.is_current


@pytest.mark.parametrize(
    ("delay", "behind", "ahead"), [(0, 30_000, 1000), (20_000, 35_000, 20_000)]
)
def test_a_clock_is_believed_within_the_tolerance(delay, behind, ahead):
    offsets = [-behind - 2, -behind - 1, ahead - 1, ahead]
    assert judged(offsets, delay) == ([Clock.OLD, Clock.RIGHT, Clock.RIGHT, Clock.WRONG], True)


def test_old_alarms_may_be_an_old_stream_until_one_steps_back():
    assert judged([-2 * HOUR, -HOUR]) == ([Clock.OLD] * 2, False)
    assert judged([-HOUR, -2 * HOUR]) == ([Clock.OLD] * 2, True)


def test_history_keeps_its_times_and_only_strays_are_doubted():
    offsets = [-100 * HOUR + 600_000 * n + 9 * HOUR * (n == 50) for n in range(100)]
    clocks, _ = judged(offsets)
    assert clocks[50] == Clock.STRAY
    assert set(clocks[:45] + clocks[55:]) == {Clock.HISTORY}


def test_history_is_still_history_when_a_retry_has_put_its_batches_out_of_order():
    numbers = np.roll(np.arange(1000), 200)
    times, timestamps = WALL - 100 * HOUR + 500 * numbers, WALL - 100 + numbers // 10
    stamps = TopicTime("t", Timing(1000)).stamp(np.arange(1000), times, timestamps, WALL)
    assert set(stamps.clock) == {Clock.HISTORY}


def test_the_flag_states_whether_it_is_history():
    assert judged([-2 * HOUR, -HOUR], history="always")[0] == [Clock.HISTORY] * 2
    offsets = [-100 * HOUR + 600_000 * n for n in range(100)]
    assert judged(offsets, history="never") == ([Clock.OLD] * 100, True)


def test_a_network_of_wrong_clocks_is_not_taken_for_history():
    random = np.random.default_rng(1)
    for _ in range(200):
        assert judged(random.integers(-99, -1, 300) * HOUR) == ([Clock.OLD] * 300, True)


@pytest.mark.parametrize(
    ("offsets", "clocks"),
    [
        ([-3 * HOUR, -2 * HOUR, 5], [Clock.OLD, Clock.OLD, Clock.RIGHT]),
        ([-60_000 * n for n in range(1, 50)], [Clock.HISTORY] * 49),
    ],
)
def test_a_file_that_is_behind_those_before(offsets, clocks):
    folder = FolderTime(Timing(0), WALL - 9 * HOUR)
    folder.stamp_file(np.array([WALL]), WALL, WALL, WALL + 1)
    folder.next_delivery()
    stamps = folder.stamp_file(WALL + np.array(offsets), WALL, WALL, WALL + 10)
    assert stamps.clock.tolist() == clocks


def test_after_a_stop_a_line_that_cannot_be_believed_was_sent_with_the_line_before():
    minutes = np.array([-50, -200, -40, 10**6, -30])
    stamps = FolderTime(Timing(0), 0).stamp_lines("log", WALL + 60_000 * minutes, WALL - HOUR, WALL)
    assert ((stamps.sent - WALL) // 60_000).tolist() == [-50, -50, -40, -40, -30]


@pytest.mark.parametrize("step", [24 * HOUR, -HOUR])
def test_the_wall_clock_follows_a_step_of_the_machines_only_slowly(step):
    clock = WallClock()
    errors = [
        clock.read(1000 * second, WALL + 1000 * second + step * (10 <= second < 70))
        - (WALL + 1000 * second)
        for second in range(200)
    ]
    assert (max(map(abs, errors)), errors[-1], clock.error_ms) == (3000, 0, 0)


def surveyed(reading, wall, position, stable, high=None):
    reading.surveyed(Survey(wall, wall + 1, {0: Ends(stable, high or stable)}, 1))
    reading.read_to({0: position})


def test_a_timestamp_is_believed_only_between_the_surveys_around_its_record():
    reading = ReadProgress("t", Timing(0))
    for wall, end in [(WALL - 9000, 1), (WALL + 5000, 1), (WALL + 6000, 4)]:
        surveyed(reading, wall, 0, end)
    stamps = np.array([5, 5, WALL + 5500, WALL + HOUR])
    arrivals, sent = reading.timed(0, np.arange(4), stamps, WALL + HOUR)
    assert (arrivals - WALL).tolist() == [-8999, 6001, 6001, 6001]
    assert sent.tolist() == [5, WALL + 5000, WALL + 5500, WALL + 6001]


def test_a_wait_is_named_by_its_cause_and_lasts_as_long_as_that():
    reading = ReadProgress("t", Timing(0))
    surveyed(reading, WALL, 0, 0)
    surveyed(reading, WALL + 5000, 0, 0)
    for position, ends, kind in [(2, (5, 9), "backlog"), (5, (5, 9), "transaction")]:
        surveyed(reading, WALL + HOUR, position, *ends)
        assert [wait[:2] for wait in reading.waits()] == [(kind, "t partition 0")]
    surveyed(reading, WALL + HOUR + 9000, 5, 10, 10)
    assert [(wait.kind, wait.since) for wait in reading.waits()] == [
        ("backlog", WALL + HOUR + 9000)
    ]
    reading.failed(["t partition 0"], "no leader", WALL + 2 * HOUR)
    assert [wait[:2] for wait in reading.waits()] == [("broker", "t partition 0")]
    assert reading.covered.asked < WALL + HOUR


def test_a_broker_that_keeps_failing_is_named_and_still_judged():
    reading, lags = ReadProgress("t", Timing(30_000)), []
    for second in range(600):
        wall = WALL + 1000 * second
        if second % 35 > 31:
            reading.failed(["t"], "timeout", wall)
        else:
            surveyed(reading, wall, 0, 0)
        if second > 35:
            lags.append(wall - reading.covered.asked)
            assert [wait.kind for wait in reading.waits()] == ["broker"]
    assert max(lags) <= 35_000


def test_in_a_backlog_the_floor_is_the_slowest_unfinished_partitions():
    time = TopicTime("t", Timing(0))
    time.reading.surveyed(Survey(WALL, WALL, dict.fromkeys(range(3), Ends(100, 100)), 3))
    for partition, first in enumerate([0, 5 * HOUR, 7 * HOUR]):
        assert time.progress(WALL + 5000).backlog_time in (-FOREVER, FOREVER)
        times = first + np.arange(50) + HOUR * (np.arange(50) > 10)
        time.stamp((partition << 47) + np.arange(50), times, times, WALL + 5000)
        time.reading.read_to({0: 100, 1: 50, 2: 50})
    assert time.progress(WALL + 5000).backlog_time == 5 * HOUR + 5


def test_keys_fall_in_the_groups_that_flink_gives_them():
    groups = KeyGroups(240, 7)
    assert groups.of(pa.array(["#0", '{"cell": "x"}'])).tolist() == [21, 63]
    assert [group for n in range(7) for group in groups.owned_by(n)] == list(range(240))
    routing_keys = pa.array(map(groups.routing_key_of, range(7)))
    assert groups.subtasks_of(routing_keys).tolist() == list(range(7))


def paging():
    """An incident lasts for 20 s after its last alarm."""
    threshold = replace(ONCE_IN_100, over_ms=20_000)
    return Stages(rules_of(Episode(["a"], 0), threshold=threshold), delay=2000)


@pytest.mark.parametrize(
    ("back_for", "resend"), [*((n, 0) for n in range(1, 12)), (25, 4), (25, 11)]
)
def test_an_incident_outlasts_a_broker_that_blinks_and_a_slow_sender(back_for, resend):
    stages, topic, offset = paging(), TopicTime("t", Timing(2000)), 0
    held = list(range(10, 100, 10))
    for second in range(140):
        wall = WALL + 1000 * second
        if 15 <= second < 45 or 45 + back_for <= second < 70:
            topic.reading.failed(["t"], "away", wall)
        else:
            until = 15 if 45 <= second < 45 + resend else second
            sent = np.array([WALL + 1000 * s for s in held if s <= until][offset:], np.int64)
            offsets, offset = np.arange(offset, offset + len(sent)), offset + len(sent)
            topic.reading.surveyed(Survey(wall, wall, {0: Ends(offset, offset)}, 1))
            if len(sent):
                arrival = topic.stamp(offsets, sent, sent, wall).arrival[0]
                alarms = rows([(time, "a") for time in sent], arrival, clock=Clock.RIGHT)
                stages.send(Envelope(rows=alarms))
            topic.reading.read_to({0: offset})
        stages.advance(topic.progress(wall))
    assert stages.statuses == [("opened", WALL + 10_000), ("resolved", WALL + 110_000)]


def test_a_clock_that_stays_behind_is_not_taken_for_a_held_up_alarm():
    stages, start = paging(), WALL
    for gap in (0, 190_000, 300_000):
        stages.wait(gap)
        stages.take([(stages.wall - 180_000, "a")], skew=-180_000, clock=Clock.WRONG)
        stages.wait(5000)
    opened = [(time - start) // 1000 for status, time in stages.statuses if status == "opened"]
    assert opened == [0, 195, 500]
