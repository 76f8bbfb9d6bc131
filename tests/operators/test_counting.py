import subprocess
import sys
from collections import Counter as Multiset

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oncewatch.operators import Cleared, Counter, Episode, occurrences
from oncewatch.operators.episodes.counts import matcher_for
from tests.support.exhaustive import all_occurrences, largest_count


def timeline(text):
    return [(int(word[1:]), word[0]) for word in text.split()]


def evidence(sequence, within, frequency, events, **more):
    episode = Episode(sequence.split(), within, frequency, **more)
    return [occurrence.times for occurrence in occurrences(episode, timeline(events))]


ONCE, PLUS = "non-overlapped", "distinct"
LONG = "A1 A2 B3 A4 C5 A6 A7 B8 A9 C10 C11 A12 B13 A14 B15"
SPREAD = "A1 C2 A3 D4 A5 C6 A7 C8 B9 B10"


@pytest.mark.parametrize(
    ("sequence", "within", "frequency", "events", "expected"),
    [
        ("B A B", 2, ONCE, "A1 B2 A3 B4 C6 B8", [(2, 3, 4)]),
        ("B A B", 2, ONCE, "B1 B2 A3 B4 A5 C8", [(2, 3, 4)]),
        ("B A B", 2, ONCE, "B1 A2 B4 A5 C7", []),
        ("B A B", None, ONCE, "B1 A2 B4 A5 C7", [(1, 2, 4)]),
        ("A A B", 4, ONCE, "A1 A2 A3 A4 B5 B6", [(3, 4, 5)]),
        ("A A B", 4, PLUS, "A1 A2 A3 A4 B5 B6", [(1, 2, 5), (3, 4, 6)]),
        ("A A", 1, ONCE, "A1 B2 A3 A4 B5", [(3, 4)]),
        ("A B", 1, ONCE, "A1 B2 A3 A4 B5", [(1, 2), (4, 5)]),
        ("A A B", 3, ONCE, LONG, [(1, 2, 3), (6, 7, 8), (12, 14, 15)]),
        ("A A B", 9, PLUS, SPREAD, [(1, 3, 9), (5, 7, 10)]),
        ("A A B", 7, PLUS, SPREAD, [(3, 5, 9)]),
        ("A A B", 9, ONCE, SPREAD, [(5, 7, 9)]),
    ],
)
def test_the_papers_worked_examples(sequence, within, frequency, events, expected):
    assert evidence(sequence, within, frequency, events) == expected


@pytest.mark.parametrize(
    ("sequence", "within", "frequency", "events", "expected"),
    [
        ("A A", 1, ONCE, "A1 A4 A5", [(4, 5)]),
        ("A B C", 3, PLUS, "A1 B3 C4", [(1, 3, 4)]),
        ("A B C", 6, PLUS, "A2 C3 B4 B7 A8 C9 B10 C13", [(8, 10, 13)]),
        ("A B B", 3, PLUS, "A2 B3 A6 B7 B9", [(6, 7, 9)]),
    ],
)
def test_cases_that_the_printed_steps_get_wrong(sequence, within, frequency, events, expected):
    assert evidence(sequence, within, frequency, events) == expected


def test_a_returning_alarm_gives_a_lower_bound_and_says_so():
    episode, events = Episode(["A", "B", "A"], 13, PLUS), timeline("A3 B5 A6 B7 A10 A11")
    assert largest_count(episode, events) == 2
    assert [(o.count, o.exact) for o in occurrences(episode, events)] == [(1, False)]


def test_a_count_is_exact_until_a_repeated_alarm_ties():
    found = occurrences(Episode(["A", "A"], 5, PLUS), timeline("A1 A2 A4 A4 A5 A20 A21"))
    assert [o.exact for o in found] == [True, False, False]


episodes = st.builds(
    Episode,
    st.lists(st.sampled_from("ABC"), min_size=1, max_size=4),
    st.none() | st.integers(0, 8),
    st.sampled_from([ONCE, PLUS]),
    st.sampled_from(["strict", "any-order"]),
    st.just(()) | st.lists(st.sampled_from("AUU"), max_size=1),
)


@st.composite
def cases(draw):
    episode = draw(episodes)
    alarms = st.sampled_from([*episode.sequence, *episode.sequence, *episode.unless, "X"])
    times = st.integers(0, draw(st.sampled_from([4, 10, 20])))
    return episode, draw(st.lists(st.tuples(times, alarms), min_size=4, max_size=12))


@settings(max_examples=2500)
@given(cases())
def test_counts_agree_with_exhaustive_search(case):
    episode, events = case
    counter = Counter(episode)
    found = counter.feed(events) + counter.flush()
    best = largest_count(episode, events)
    assert counter.count == best if counter.exact else counter.count <= best
    assert counter.exact or episode.frequency == PLUS

    valid = {tuple(events[i][0] for i in choice) for choice in all_occurrences(episode, events)}
    assert {o.times for o in found} <= valid
    used = Multiset(pair for o in found for pair in zip(o.times, episode.sequence, strict=True))
    assert used <= Multiset(events)


@settings(max_examples=1000)
@given(cases())
def test_non_overlapped_evidence_is_the_latest_event_for_each_step(case):
    episode, events = case
    episode = Episode(episode.sequence, episode.within_ms, ONCE, episode.ties, episode.unless)
    valid = {tuple(events[i][0] for i in choice) for choice in all_occurrences(episode, events)}
    for found in occurrences(episode, events):
        end = min(times[-1] for times in valid)
        assert found.times == max((t for t in valid if t[-1] == end), key=lambda t: t[::-1])
        valid = {times for times in valid if times[0] > end}


@settings(max_examples=2000)
@given(cases(), st.sets(st.integers(0, 12)))
def test_saving_and_restoring_at_any_point_changes_nothing(case, cuts):
    episode, events = case
    counter, found = Counter(episode), []
    for index, event in enumerate(sorted(events, key=lambda event: event[0])):
        if index in cuts:
            counter = Counter.restore(episode, counter.snapshot())
        found += counter.feed([event])
    assert found + counter.flush() == occurrences(episode, events[::-1])


def test_non_overlapped_state_does_not_grow_in_a_storm():
    matcher = matcher_for(Episode(["A", "B", "C"], None))
    layers, _, _ = matcher.feed([], range(100_000), [0, 1] * 50_000)
    assert layers == [(99_998,), (99_998, 99_999)]


def test_distinct_state_keeps_only_the_window():
    matcher = matcher_for(Episode(["A", "B", "C"], 3, PLUS))
    layers, _, _ = matcher.feed([], range(100_000), [1, 0] * 50_000)
    assert layers == [(99_997, 99_999), (99_998,)]


def test_names_ignore_case_form_and_spacing_and_a_clear_is_not_the_alarm():
    episode = Episode(["Low  Voltage", Cleared("café")], 10)
    events = [(1, " low voltage"), (2, "café"), (3, Cleared("CAFE\u0301"))]
    assert [o.times for o in occurrences(episode, events)] == [(1, 3)]


def test_an_event_older_than_an_earlier_call_is_refused():
    counter = Counter(Episode(["A", "B"], 10))
    counter.feed([(5, "A")])
    with pytest.raises(ValueError, match="late"):
        counter.feed([(4, "B")])


def test_a_snapshot_fits_only_its_episode_and_format():
    episode = Episode(["A", "B"], 10)
    snapshot = Counter(episode).snapshot()
    with pytest.raises(ValueError, match="different episode"):
        Counter.restore(Episode(["A", "B"], 11), snapshot)
    with pytest.raises(ValueError, match="format 9"):
        Counter.restore(episode, b"\x09" + snapshot[1:])


@pytest.mark.parametrize("arguments", [([], 1), (["A"], -1), (["A"], 1, "often"), ("AB", 1)])
def test_a_senseless_episode_is_refused(arguments):
    with pytest.raises((TypeError, ValueError)):
        Episode(*arguments)


def test_counting_and_thresholds_import_no_flink():
    code = (
        "import sys, oncewatch.job.workbench.simulate, oncewatch.job.live.time.sources;"
        "sys.exit('pyflink' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_snapshot_of_format_1_restores():
    stored = (
        b'\x01{"episode":"eb9a9c183b09","count":4,"exact":true,"layers":[[7]],'
        b'"open":[[9,"b"]],"earliest":9}'
    )
    counter = Counter.restore(Episode(["A", "B"], 10), stored)
    assert [(o.times, o.count) for o in counter.flush()] == [((7, 9), 5)]
