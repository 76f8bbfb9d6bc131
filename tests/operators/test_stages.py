"""The keyed stages: what they emit, what they keep, and how often they touch state."""

from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oncewatch.operators import Episode, occurrences
from oncewatch.operators.batches.envelopes import Envelope, ProgressSender, Revision, Sender
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import iso
from oncewatch.operators.stages.driver import Driver
from oncewatch.operators.stages.stage import Stage, Subtask
from oncewatch.operators.state.store import MemoryStore
from oncewatch.operators.time import live
from oncewatch.operators.time.live import OccurrenceTime
from oncewatch.operators.time.stamps import Clock
from oncewatch.operators.time.timing import STATE_TTL_MS, Timing
from oncewatch.rules.model import Threshold
from oncewatch.rules.network.inventory import Inventory, Lines
from oncewatch.rules.rulebook import Rulebook
from tests.operators.test_counting import episodes
from tests.support.stages import HOUR, WALL, Stages, rows, rules_of

AB = Episode(["A", "B"], 10)


def expected(rule, events):
    return [([*map(iso, o.times)], o.count, o.exact) for o in occurrences(rule.episode, events)]


timelines = st.lists(
    st.tuples(st.integers(0, 60), st.sampled_from("AABBCU")), min_size=5, max_size=40
)
skews = st.sampled_from([0, 0, 2000, -40_000, -HOUR])


@settings(max_examples=500)
@given(st.lists(episodes, min_size=1, max_size=3), timelines, st.data())
def test_batches_skews_and_restores_never_change_the_counts(some, events, data):
    rules, updates = rules_of(*some), []
    stages = Stages(rules, delay=5)
    arrivals = sorted((time + data.draw(st.integers(0, 5)), time, alarm) for time, alarm in events)
    for number, (arrival, time, alarm) in enumerate(arrivals):
        if WALL + arrival > stages.wall + 1 and data.draw(st.booleans()):
            stages.wait(WALL + arrival - 1 - stages.wall)
        stages.send(Envelope(rows=rows([(time, alarm)], WALL + arrival, skew=data.draw(skews))))
        if number % 11 == 10:
            stages.checkpoint()
            updates, stages.wall = updates + stages.updates, WALL + arrival
            assert stages.rejects == []
            stages = Stages(rules, delay=5, earlier=stages)
    stages.wait(100)
    stages.updates[:0] = updates
    assert stages.rejects == []
    for rule in rules:
        assert stages.found(rule) == expected(rule, events)


@settings(max_examples=600)
@given(episodes, timelines)
def test_an_alarm_that_is_too_late_is_counted_correctly_or_rejected(episode, events):
    (rule,), accepted = rules_of(episode), []
    stages = Stages([rule])
    for event in sorted(events, key=lambda event: event[0] // 15):
        if event[1] in (*episode.sequence, *episode.unless):
            rejects = len(stages.rejects)
            stages.take([event], clock=Clock.RIGHT)
            accepted += [event] * (len(stages.rejects) == rejects)
    # A rule of one step counts a late alarm too, and numbers it as it comes.
    found, true = stages.found(), expected(rule, accepted)
    assert [times for times, _, _ in sorted(found)] == [times for times, _, _ in sorted(true)]
    assert [marks for _, *marks in found] == [marks for _, *marks in true]
    assert found == true or len(episode.sequence) == 1
    assert {reject.reason for reject in stages.rejects} <= {"late"}


def test_a_clock_that_steps_back_is_counted_on():
    stages = Stages(rules_of(AB))
    stages.take([(HOUR, "A"), (HOUR + 1, "B")], clock=Clock.RIGHT)
    for event in [(5, "A"), (6, "B"), (7, "A"), (8, "B")]:
        stages.take([event], skew=-HOUR, clock=Clock.WRONG)
    assert [update["count"] for update in stages.updates] == [1, 2, 3]
    assert stages.rejects == []


@pytest.mark.parametrize("skew", [20_000, HOUR, 10**12])
def test_a_device_that_is_ahead_makes_no_neighbour_late(skew):
    stages = Stages(rules_of(AB))
    for time, alarm, own in [(2, "A", skew), (3, "B", 0), (4, "A", 0), (5, "B", skew)]:
        stages.take([(time + own, alarm)], skew=own, clock=Clock.WRONG if own else Clock.RIGHT)
    assert (stages.times, stages.rejects) == ([(skew + 2, 3), (4, skew + 5)], [])


def test_an_alarm_is_used_once_though_two_clocks_share_its_location():
    stages = Stages(rules_of(Episode(["A", "B"], 2 * HOUR)))
    stages.take([(1, "A")], clock=Clock.RIGHT)
    stages.take([(HOUR, "B")], skew=HOUR, clock=Clock.WRONG)
    stages.take([(3, "B")], clock=Clock.RIGHT)
    assert stages.times == [(1, HOUR)]


@pytest.mark.parametrize("clock", [Clock.HISTORY, Clock.WRONG])
def test_alarms_that_are_delivered_again_are_late_and_not_counted_twice(clock):
    stages, events = (
        Stages(rules_of(AB)),
        [(n * HOUR + (a == "B"), a) for n in range(20) for a in "AB"],
    )
    stages.take(events)
    stages.take(events, skew=-30 * HOUR * (clock == Clock.WRONG), clock=clock)
    assert (len(stages.updates), len(stages.rejects)) == (20, 40)


def test_a_repeated_delivery_that_comes_in_pieces_is_late():
    stages = Stages(rules_of(AB))
    episodes = [[(n * 100, "A"), (n * 100 + 1, "B")] for n in range(100)]
    for skew, clock in [(0, Clock.RIGHT), (-120_000, Clock.WRONG), (-240_000, Clock.WRONG)]:
        for events in episodes:
            stages.take(events, skew=skew, clock=clock)
        stages.wait(120_000)
    assert (len(stages.updates), len(stages.rejects)) == (100, 400)


def test_a_clock_that_starts_over_at_every_boot_is_counted_each_time():
    stages = Stages(rules_of(AB))
    for uptime in (9000, 8000, 7000):
        stages.wait(HOUR)
        events = [(uptime, "A"), (uptime + 1, "B")]
        stages.take(events, skew=uptime - stages.wall, clock=Clock.WRONG)
    assert len(stages.updates) == 3


@pytest.mark.parametrize(("apart", "counts"), [(HOUR, 0), (50_000, 1)])
def test_what_a_location_had_buffered_keeps_its_gaps(apart, counts):
    stages = Stages(rules_of(Episode(["A", "B"], 60_000)))
    for time, alarm in [(WALL - 5 * HOUR, "A"), (WALL - 5 * HOUR + apart, "B")]:
        stages.take([(time, alarm)], skew=time - stages.wall, clock=Clock.WRONG)
    assert len(stages.updates) == counts


def test_a_partial_match_outlasts_a_long_pause_and_is_dropped_after_a_week():
    stages = Stages(rules_of(AB, Episode(["A", "C"], 50, "distinct")))
    stages.take([(1, "A")])
    stages.wait(STATE_TTL_MS - HOUR)
    stages.take([(2, "B"), (3, "A")])
    assert stages.times == [(1, 2)]
    assert stages.stores[0].names == ["ledger", "occmap", "occmap"]
    stages.wait(STATE_TTL_MS + HOUR)
    assert [store.names for store in stages.stores] == [["ledger"], []]


def test_time_that_ran_on_between_two_files_costs_the_second_no_window():
    twice = Threshold(("cell",), "at_least", Decimal(2), over_ms=60_000)
    stages = Stages(rules_of(AB, threshold=twice))
    stages.take([(1, "A"), (2, "B")])
    stages.wait(HOUR)
    stages.take([(5000, "A"), (5001, "B")])
    assert stages.statuses == [("opened", 5001)]
    stages.wait(HOUR)
    stages.take([(9000, "A"), (9001, "B")])
    assert stages.statuses[1:] == [("resolved", 60_002), ("opened", 9001)]


@pytest.mark.parametrize(("clock", "quiet_ms"), [(Clock.OLD, 0), (Clock.HISTORY, 30_000)])
def test_time_runs_on_when_the_stream_goes_quiet(clock, quiet_ms):
    stages = Stages(rules_of(AB))
    stages.take([(1, "A"), (2, "B")], clock=clock, skew=2 - WALL)
    stages.wait(quiet_ms + 1000)
    assert stages.statuses == [("opened", 2)]
    stages.wait(100)
    assert stages.statuses[1:] == [("resolved", 102)]


def test_an_alarm_that_was_only_held_up_still_reaches_its_window():
    twice = Threshold((), "at_least", Decimal(2), over_ms=60_000)
    stages = Stages(rules_of(AB, threshold=twice))
    stages.take([(WALL - 1, "A"), (WALL, "B")], clock=Clock.RIGHT)
    stages.take([(WALL, "B")], cell="y", clock=Clock.RIGHT)
    stages.wait(held := HOUR // 6)
    stages.take([(WALL + 8, "A"), (WALL + 9, "B")], cell="y", skew=-held, clock=Clock.WRONG)
    assert stages.statuses[0] == ("opened", WALL + 9)


def test_an_incident_resolves_as_soon_as_an_old_stream_is_past_it():
    stages = Stages(rules_of(AB, threshold=Threshold((), "at_least", Decimal(1), over_ms=HOUR)))
    stages.take([(1, "A"), (2, "B")])
    for time, statuses in [(HOUR, 1), (HOUR + 2, 2)]:
        stages.wait(2000, time)
        stages.wait(2000, time)
        assert len(stages.statuses) == statuses


def test_occurrences_of_wrong_clocks_meet_in_one_window_at_the_time_they_were_sent():
    three = Threshold((), "at_least", Decimal(3), over_ms=60_000)
    stages = Stages(rules_of(AB, threshold=three))
    for cell, skew in enumerate([-2 * HOUR, 10**12, -180_000]):
        stages.wait(5000)
        end = stages.wall + skew
        stages.take([(end - 1, "A"), (end, "B")], cell=str(cell), skew=skew, clock=Clock.WRONG)
    assert stages.statuses == [("opened", end - skew)]


def test_a_large_backlog_goes_by_event_time_and_a_stuck_one_overflows(monkeypatch):
    monkeypatch.setattr(live, "BACKLOG_ROWS", 10)
    monkeypatch.setattr(live, "MAX_PENDING", 50)
    stages = Stages(rules_of(AB), delay=4, most=50)
    stages.read(list(enumerate("AB" * 20)))
    stages.advance(Progress(backlog_time=14, wall=WALL))
    assert (len(stages.updates), stages.rejects) == (5, [])
    stages.read(list(enumerate("AB" * 20, 40)), cell="y")
    stages.advance(Progress(backlog_time=14, wall=WALL))
    assert [reject.reason for reject in stages.rejects] == ["overflow"]
    assert stages.count.buffer.size < 50


def test_a_storm_lets_another_rule_and_a_checkpoint_past_and_loses_nothing():
    rules = rules_of(Episode(["A"], 0), Episode(["B"], 0))
    stages = Stages(rules)
    for cell in range(1200):
        stages.read([(1, "A")], cell=str(cell))
    stages.wait()
    stages.take([(2, "A"), (3, "B")], cell="0")
    stages.wait(HOUR)
    assert [(r["rule"], r["status"]) for r in stages.incidents] == [
        ("r1", "opened"),
        ("r1", "resolved"),
    ]
    stages.checkpoint()
    restored = Stages(rules, earlier=stages)
    for status in ("opened", "resolved"):
        restored.wait(HOUR)
        restored.catch_up()
        assert sum(record["status"] == status for record in restored.incidents) == 1200
    assert max(time for _, time in restored.statuses) == 102


def test_waiting_alarms_are_stored_only_at_a_checkpoint():
    stages = Stages(rules_of(AB), delay=1000)
    stages.take([(1, "A")])
    assert stages.stores[0].names == []
    stages.checkpoint()
    assert stages.stores[0].names == ["waiting"]
    restored = Stages(rules_of(AB), earlier=stages)
    restored.take([(2, "B")])
    restored.checkpoint()
    assert (restored.times, restored.stores[0].names) == ([(1, 2)], ["ledger"])


def test_a_restore_with_other_members_of_the_same_number_tests_the_share_again():
    share = Threshold(("district",), "at_least", Decimal(50), share=True)
    rules, stages = rules_of(Episode(["A"], 1), threshold=share), None
    for cells, events, statuses in [("ab", [(1, "A")], 1), ("ab", [], 0), ("bc", [], 1)]:
        inventory = Inventory(["district", "cell"], [["d", "d"], list(cells)], Lines("", [1, 2]))
        stages = Stages(rules, inventory=inventory, earlier=stages)
        stages.take(events, cell="a") if events else stages.wait()
        assert len(stages.incidents) == statuses
    assert stages.statuses == [("resolved", 1)]


def test_a_batch_costs_the_same_calls_however_many_events_and_idle_rules_there_are():
    for pairs, idle in [(1, 0), (900, 200)]:
        stages = Stages(rules_of(AB, *(Episode([f"P{n}", f"Q{n}"], 10) for n in range(idle))))
        stages.take([(0, "A")])
        stages.stores[0].accesses.clear()
        messages = stages.driver.messages

        stages.take(list(enumerate("BA" * pairs, 1)))
        assert len(stages.updates) == pairs
        # Each stage gets its rows, how far the input has come, and a watermark.
        assert stages.driver.messages - messages == 6
        accesses = ["ledger.read", "ledger.write", "occmap.read", "occmap.write"]
        assert stages.stores[0].accesses == dict.fromkeys(accesses, 1)


def test_a_third_stage_gets_every_revision_and_watermark_through_the_other_two():
    class Third(Stage):
        def _process(self, rows):
            return iter(())

        def _on_watermark(self):
            yield self.inputs.progress.watermark

        def revise(self, revision):
            yield [rule.name for rule in revision.rulebook().rules]

    stages = Stages([], delay=2000)
    third = Third(Subtask(MemoryStore(), KeyGroups(1, 1)), OccurrenceTime(Timing(0)))
    revision, progress = Revision.of(Rulebook(rules_of(AB))), Progress(WALL, FOREVER, 0, WALL)
    driver = Driver([[stages.count], [stages.judge], [third]])
    (names,) = driver.send(Envelope(revision=revision))
    list(driver.send(ProgressSender(Sender()).envelope(progress)))
    arrived, _ = driver.advance(WALL)
    assert (names, arrived) == (["r0"], WALL - 4000)


def test_the_end_of_a_replay_writes_no_state():
    stages = Stages(rules_of(AB), live=False)
    stages.read([(1, "A"), (2, "B"), (3, "A")])
    stages.advance(Progress(FOREVER))
    assert (stages.times, stages.stores[0].names) == ([(1, 2)], [])
