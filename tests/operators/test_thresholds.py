from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from oncewatch.operators.incidents.window import Window
from oncewatch.rules.model import Threshold
from tests.support.exhaustive import incident_changes


def threshold(amount, comparison="at_least", share=False, over_ms=None):
    return Threshold((), comparison, Decimal(amount), share, over_ms)


def test_shares_are_exact():
    assert threshold(10, "more_than", share=True).needed(30) == 4
    assert threshold(10, "at_least", share=True).needed(30) == 3
    assert threshold("0.7", "at_least", share=True).needed(1000) == 7


@settings(max_examples=1500)
@given(
    st.lists(st.tuples(st.integers(0, 30), st.sampled_from("abcd")), max_size=15).map(sorted),
    st.integers(1, 4),
    st.booleans(),
    st.none() | st.integers(1, 12),
    st.sets(st.integers(0, 34)),
)
def test_changes_agree_with_a_test_at_every_instant(found, needed, share, over_ms, cuts):
    rule, changes, reached = threshold(needed, share=share, over_ms=over_ms), [], -1
    stored = Window(rule, needed).dump()
    for cut in [*sorted(cuts), 35]:
        window = Window(rule, needed, is_firing=bool(changes and changes[-1].is_firing))
        window.load(stored)
        due = window.due()
        ready = [(end, place, 0) for end, place in found if reached < end <= cut]
        new = [*window.add(ready), *window.advance(cut)]
        if new and not ready:
            assert new[0].time == due
        changes += new
        stored, reached = window.dump(), cut

    value_of = (lambda places: len(set(places))) if share else len
    expected = incident_changes(found, lambda value: value >= needed, value_of, over_ms, 35)
    assert [change[:3] for change in changes] == expected


def test_an_arrival_and_an_expiry_at_one_instant_keep_the_incident_open():
    window = Window(threshold(1, over_ms=10), 1)
    changes = [*window.add([(0, "a", 0), (10, "a", 0)]), *window.advance(100)]
    assert [change[:2] for change in changes] == [(True, 0), (False, 20)]
    assert window.is_empty


def test_an_occurrence_from_the_past_is_tested_now_and_leaves_on_time():
    window = Window(threshold(2, over_ms=10), 2)
    changes = [*window.add([(8, "a", 0)]), *window.add([(3, "b", 0)]), *window.advance(100)]
    assert [change[:2] for change in changes] == [(True, 8), (False, 13)]
