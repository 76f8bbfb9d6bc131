"""Absences and `until` in a live job's stages: quiet streams, outages, clocks and rule changes."""

from dataclasses import replace

import pytest

from oncewatch.operators import Episode
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import milliseconds
from oncewatch.operators.time.stamps import Clock
from oncewatch.rules.model import Absence
from tests.support.stages import HOUR, ONCE_IN_100, WALL, Stages, rules_of

MINUTE = 60_000
UNTIL_X = replace(ONCE_IN_100, over_ms=None, until=("X",))


def absent(first="A", barred="X", for_ms=10, **more):
    return Episode([first], 0, not_followed_by=Absence(barred, for_ms), **more)


def ends(stages):
    return [milliseconds(update["end"]) for update in stages.updates]


def now(stages, name, skew=0, **how):
    clock = Clock.WRONG if abs(skew) > MINUTE else Clock.RIGHT
    stages.read([(stages.wall + skew, name)], skew=skew, clock=clock, **how)


def run(stages, ms, watermark=None, step=1000):
    """Let the wall clock go on, on a stream whose other clocks are right."""
    for _ in range(ms // step):
        stages.wall += step
        wall = stages.wall
        stages.advance(Progress(watermark or wall, FOREVER, wall, wall, True))


@pytest.mark.parametrize(
    ("episode", "timeline", "expected", "pending"),
    [
        (absent(), "A0 A3 Z30", [10], 0),
        (absent(), "A0 X10 Z30", [], 0),
        (absent(), "A0 X0 Z30", [], 0),
        (absent(), "A0 X5 A6 Z30", [16], 0),
        (absent(), "A0 Z9", [], 1),
        (absent(), "A0 Z10", [10], 0),
        (absent("H", "H", 65), "H0 H30 H60 Z200", [125], 0),
        (absent(frequency="distinct"), "A0 A3 A25 Z30", [10, 13], 1),
    ],
)
def test_an_occurrence_ends_at_its_deadline(episode, timeline, expected, pending):
    stages = Stages(rules_of(episode), live=False)
    stages.read(events := [(int(word[1:]), word[0]) for word in timeline.split()])
    stages.advance(Progress(FOREVER, time=events[-1][0]))
    assert (ends(stages), stages.count.unreached) == (expected, {"r0": pending})


@pytest.mark.parametrize("skew", [0, -20_000, -2 * HOUR, 2 * HOUR, -30 * 8760 * HOUR])
def test_a_heartbeat_is_missed_on_time_whatever_its_clock(skew):
    threshold = replace(UNTIL_X, until=("H",))
    stages = Stages(rules_of(absent("H", "H", 35_000), threshold=threshold), delay=2000)
    for _ in range(5):
        last = stages.wall
        now(stages, "H", skew)
        run(stages, 30_000)
    run(stages, 6000)
    assert stages.updates == []
    run(stages, 3000)
    assert ends(stages) == [last + skew + 35_000]
    assert [status for status, _ in stages.statuses] == ["opened"]
    run(stages, HOUR, step=MINUTE)
    now(stages, "H", skew)
    run(stages, 5000)
    assert [status for status, _ in stages.statuses] == ["opened", "resolved"]


def test_no_deadline_passes_while_input_is_unread_or_still_waits():
    stages = Stages(rules_of(absent("H", "H", MINUTE)), delay=30_000)
    for cell in ("alive", "dead"):
        now(stages, "H", cell=cell)
    run(stages, 40_000)
    run(stages, HOUR, watermark=stages.wall, step=MINUTE)
    stages.read([(WALL + n * 50_000, "H") for n in range(1, 73)], cell="alive", clock=Clock.RIGHT)
    run(stages, 1000)
    assert [update["location"]["cell"] for update in stages.updates] == ["dead"]
    run(stages, 32_000)
    assert len(stages.updates) == 1


def test_a_cancel_may_come_as_late_as_any_alarm():
    stages = Stages(rules_of(absent(for_ms=MINUTE)), delay=30_000)
    now(stages, "A")
    run(stages, MINUTE + 29_000)
    stages.read([(WALL + MINUTE, "X")], clock=Clock.RIGHT)
    run(stages, 3 * MINUTE)
    assert stages.updates == []


def test_an_alarm_from_a_backlog_has_done_part_of_its_wait():
    stages = Stages(rules_of(absent(for_ms=HOUR)))
    stages.read([(WALL - 58 * MINUTE, "A")], clock=Clock.RIGHT)
    run(stages, 2 * MINUTE - 1000)
    assert stages.updates == []
    run(stages, 32_000)
    assert ends(stages) == [WALL + 2 * MINUTE]


def test_an_old_stream_passes_deadlines_by_its_own_time_and_then_runs_on():
    stages = Stages(rules_of(absent(for_ms=HOUR)))
    for cell, time in (("x", 0), ("y", 2 * MINUTE)):
        stages.read([(time, "A")], cell=cell)
    stages.wait(time=HOUR - 1)
    assert stages.updates == []
    stages.wait(time=HOUR)
    assert ends(stages) == [HOUR]
    stages.wait(2 * MINUTE, time=HOUR)
    assert ends(stages) == [HOUR]
    stages.wait(30_000, time=HOUR)
    assert ends(stages) == [HOUR, HOUR + 2 * MINUTE]


def test_a_deadline_makes_no_alarm_late():
    stages = Stages(rules_of(absent(for_ms=MINUTE), Episode(["A", "B"], MINUTE)))
    stages.take([(0, "A")])
    stages.wait(HOUR)
    stages.take([(5, "A"), (9, "B")])
    stages.wait(HOUR)
    assert (stages.times, stages.rejects) == ([(0,), (5, 9)], [])


def test_a_clock_that_was_far_ahead_blocks_no_later_occurrence():
    stages = Stages(rules_of(absent(for_ms=5000)))
    for skew in (8760 * HOUR, 0):
        now(stages, "A", skew)
        run(stages, 10_000)
    assert [update["count"] for update in stages.updates] == [1, 2]


def test_a_clear_stops_an_alarm_although_the_clock_was_reset_in_between():
    stages = Stages(rules_of(Episode(["A"], 0), threshold=UNTIL_X))
    now(stages, "A")
    run(stages, 5 * MINUTE)
    now(stages, "X", -WALL)
    run(stages, 2000)
    assert stages.statuses == [("opened", WALL), ("resolved", WALL + 5 * MINUTE)]


def test_a_clear_and_a_new_raise_keep_their_order_on_a_wrong_clock():
    stages = Stages(rules_of(Episode(["A"], 0), threshold=UNTIL_X), delay=5000)
    now(stages, "A", -HOUR)
    run(stages, MINUTE)
    time = stages.wall - HOUR
    stages.read([(time, "A")], skew=-HOUR, clock=Clock.WRONG)
    run(stages, 1000)
    stages.read([(time, "X")], skew=-HOUR - 1000, clock=Clock.WRONG)
    run(stages, MINUTE)
    assert [status for status, _ in stages.statuses] == ["opened"]


def test_a_repeated_old_clear_stops_nothing():
    stages = Stages(rules_of(Episode(["A"], 0), threshold=UNTIL_X))
    stages.take([(1, "A"), (2, "X"), (3, "A")])
    stages.take([(2, "X")])
    assert stages.statuses == [("opened", 1), ("resolved", 2), ("opened", 3)]
    assert [reject.reason for reject in stages.rejects] == ["late"]


def test_for_and_keep_for_pass_on_a_quiet_stream_and_make_one_incident():
    threshold = replace(UNTIL_X, for_ms=MINUTE, keep_for_ms=5 * MINUTE)
    stages = Stages(rules_of(Episode(["A"], 0), threshold=threshold))
    for down in (30_000, 2 * MINUTE, 10_000, 10_000):
        now(stages, "A")
        run(stages, down)
        now(stages, "X")
        run(stages, MINUTE)
        last = stages.wall - MINUTE
    run(stages, 4 * MINUTE + 2000)
    assert stages.statuses == [("opened", WALL + 150_000), ("resolved", last + 5 * MINUTE)]


def test_state_stays_small_in_a_storm_and_goes_with_its_rule():
    stages = Stages(rules_of(absent(for_ms=5000), threshold=UNTIL_X))
    for _ in range(19):
        stages.read([(stages.wall + n, "A") for n in range(999)], clock=Clock.RIGHT)
        run(stages, 1000)
    lists = {n.split("/")[0]: v for n, s in stages.stores[0].states.items() for v in s.values()}
    assert (len(stages.updates), len(lists["deadlines"]), len(lists["standing"])) == (3, 3, 1)

    changed = Stages(rules_of(absent(for_ms=6000)), earlier=stages)
    run(changed, MINUTE)
    assert (changed.updates, set(changed.stores[0].names)) == ([], {"ledger", "watches"})
    assert [status for status, _ in changed.statuses] == ["resolved"]


def test_a_new_until_resolves_what_it_could_never_stop_and_another_keeps_it():
    def restored(earlier, *until):
        threshold = replace(UNTIL_X, until=until)
        stages = Stages(rules_of(Episode(["A"], 0), threshold=threshold), earlier=earlier)
        stages.wait()
        return stages

    (plain := restored(None)).take([(1, "A")])
    (first := restored(plain, "X")).take([(2, "A")])
    (second := restored(first, "Y")).take([(3, "X"), (4, "Y")])
    assert first.statuses == [("resolved", 1), ("opened", 2)]
    assert (first.updates[0]["count"], second.statuses) == (2, [("resolved", 4)])
