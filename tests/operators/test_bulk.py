"""Each fast path against the plain one, on seeded crowds of locations."""

import json
import random
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oncewatch.operators import Episode, occurrences
from oncewatch.operators.batches.events import digest
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.clocks import repair
from oncewatch.operators.counting import batch_counter
from oncewatch.operators.incidents.sieve import Sieve
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import iso
from oncewatch.operators.state import codec
from oncewatch.operators.state.generations import Generations
from oncewatch.operators.state.location import LocationStates
from oncewatch.operators.time.stamps import Clock
from oncewatch.rules.model import Rule, Threshold
from oncewatch.rules.network.inventory import Inventory, Lines
from oncewatch.rules.network.keys import location_key, location_keys
from tests.support.stages import HOUR, Stages, rows, rules_of

CELLS = [f"c{number}" for number in range(5)]


def any_episode(pick):
    return Episode(
        pick.choices("ABC", k=pick.choice([1, 2, 2, 3, 3, 4])),
        pick.choice([1, 3, 8, 20, 100, None]),
        pick.choice(["non-overlapped", "non-overlapped", "distinct"]),
        ties=pick.choice(["strict", "strict", "any-order"]),
        unless=pick.choice([(), (), ("U",)]),
    )


def any_events(pick, start, span):
    return [
        (start + pick.randrange(span), pick.choice("AAABBBCCUX"))
        for _ in range(pick.randint(1, 14))
    ]


def in_order(records):
    return sorted(json.dumps(record, sort_keys=True) for record in records)


def state_of(stages):
    """What decides all later counts. An OccMap may keep times that are of no more use."""
    store, state = stages.stores[0], {}
    lists = Generations(*codec.load_json(next(iter(store.states["lives"].values())))).list_names
    state_ids = {digest(state_id): state_id for state_id in lists}
    for key, value in store.states["ledger"].items():
        location = LocationStates.load(pa.array([value]))
        entries = [(state_ids.get(rule), *fields) for rule, *fields in location.entries.tolist()]
        tallies = {name: tally for name, tally, _ in entries if name and tally}
        stored = {name for name, values in store.states.items() if key in values}
        listed = {
            f"occmap/{lists[name]}" for name, _, expiry in entries if name and expiry > -FOREVER
        }
        assert {name for name in stored if name.startswith("occmap/")} == listed
        (clock,) = location.clocks()
        clock.shifts = []
        state[key] = tallies, clock, location.heads["cleared"][0], sorted(listed)
    return state


def play_live(seed):
    """Batches with ties, late alarms, repeats, wrong clocks, overflows and changes of the rules."""
    pick = random.Random(seed)
    episodes, most = [any_episode(pick) for _ in range(3)], pick.choice([10**6, 10**6, 5])
    stages, start, seen = Stages(rules_of(*episodes), most=most), 0, []
    is_tidy = pick.random() < 0.4
    for _ in range(8):
        span = pick.choice([2, 6, 30])
        for cell in pick.sample(CELLS, pick.randint(1, len(CELLS))):
            skew = 0 if is_tidy else pick.choice([0] * 6 + [-2000, 2000, HOUR, -HOUR])
            events = any_events(pick, start + skew, span)
            stages.read(events, cell=cell, skew=skew, clock=Clock.RIGHT + 2 * (abs(skew) > 2000))
        stages.wait(pick.choice([1, 1, 2 * HOUR]))
        start += span if is_tidy else pick.choice([span, span, span, span // 2, 50])
        seen.append([*map(in_order, (stages.updates, stages.rejects)), state_of(stages)])
        if pick.random() < 0.15:
            episodes[pick.randrange(3)] = any_episode(pick)
            stages = Stages(rules_of(*episodes), earlier=stages, most=most)
    return seen


@pytest.mark.parametrize("first", range(0, 120, 60))
def test_keeping_steady_clocks_in_bulk_gives_what_adjusting_each_would(monkeypatch, first):
    kept, keep, are_steady = [], repair._keep_shifts, repair.are_steady
    monkeypatch.setattr(repair, "_keep_shifts", lambda *a: kept.append(1) or keep(*a))
    for seed in range(first, first + 60):
        monkeypatch.setattr(repair, "are_steady", lambda _, sizes, *a: np.zeros(len(sizes), bool))
        plain = play_live(seed)
        monkeypatch.setattr(repair, "are_steady", are_steady)
        assert play_live(seed) == plain, seed
    assert len(kept) > 300


def replayed(stages, history, cuts):
    for start, end in zip([0, *cuts], [*cuts, FOREVER], strict=True):
        for cell, events in history.items():
            if own := [event for event in events if start <= event[0] < end]:
                stages.read(own, cell=cell)
        stages.advance(Progress(end - (end < FOREVER), time=400))
    return stages


@pytest.mark.parametrize("routed_at_once", [8, 30, 100, 1 << 18])
def test_a_replay_in_slices_and_pieces_counts_as_the_public_counter(monkeypatch, routed_at_once):
    monkeypatch.setattr(batch_counter, "ROUTED_AT_ONCE", routed_at_once)
    found = 0
    for pick in map(random.Random, range(200)):
        rules, span = rules_of(*(any_episode(pick) for _ in range(3))), pick.choice([10, 40, 200])
        history = {c: [e for _ in range(4) for e in any_events(pick, 0, span)] for c in CELLS}
        cuts = sorted(pick.sample(range(1, span), pick.randrange(5)))
        updates = replayed(Stages(rules, live=False), history, cuts).updates
        for rule in rules:
            for cell, events in history.items():
                own = [
                    u for u in updates if (u["rule"], u["location"]["cell"]) == (rule.name, cell)
                ]
                assert [(u["times"], u["count"], u["exact"]) for u in own] == [
                    ([*map(iso, o.times)], o.count, o.exact)
                    for o in occurrences(rule.episode, events)
                ]
        found += len(updates)
    assert found > 5000


def test_sifting_a_replays_occurrences_changes_no_incident(monkeypatch):
    inventory = Inventory(["cell", "zone"], [CELLS, list("yyyzz")], Lines("", range(5)))
    sift, sizes, incidents = Sieve.sift, np.zeros(2, int), 0

    def counting(self, windows, *bounds):
        sifted = sift(self, windows, *bounds)
        sizes[:] += len(windows.rows), len(sifted.rows)
        return sifted

    for pick in map(random.Random, range(300)):
        share, over_ms = pick.random() < 0.5, pick.choice([3, 10, 30, None])
        bound = Decimal(pick.choice([30, 50, 100] if share else [1, 2, 3, 5]))
        per = ("zone",) if share else pick.choice([("cell",), ()])
        threshold = Threshold(per, pick.choice(["at_least", "more_than"]), bound, share, over_ms)
        rules = [Rule(n, Episode([n], 5), ("cell",), threshold) for n in "AB"]
        history = {cell: any_events(pick, 0, 300) for cell in CELLS}
        cuts, outcomes = sorted(pick.sample(range(1, 300), pick.randrange(3))), []
        for way in (counting, lambda _, windows, *bounds: windows):
            monkeypatch.setattr(Sieve, "sift", way)
            stages = replayed(Stages(rules, inventory=inventory, live=False), history, cuts)
            outcomes.append(in_order(stages.incidents))
        assert outcomes[0] == outcomes[1]
        incidents += len(outcomes[0])
    assert incidents > 1000 and sizes[1] < 0.8 * sizes[0]


texts = st.text(st.characters(exclude_categories=["Cs"]), max_size=6)


@given(st.lists(st.tuples(texts, texts), max_size=8))
def test_keys_made_in_bulk_are_those_made_singly(places):
    columns = {name: pa.array([p[n] for p in places], pa.string()) for n, name in enumerate('é"')}
    keys = [location_key({"é": first, '"': second}) for first, second in places]
    assert location_keys(columns, len(places)).to_pylist() == keys
    groups = KeyGroups(240, 1)
    assert groups.of(pa.array(keys, pa.string())).tolist() == [java_group(key) for key in keys]


def java_group(key):
    """`KeyGroupRangeAssignment.assignToKeyGroup(Row.of(key), 240)`, a step at a time."""
    mask, code = 0xFFFFFFFF, 0
    for character in key:
        code = (31 * code + ord(character)) & mask
    code = (code + 62) * 0xCC9E2D51 & mask
    code = (code << 15 | code >> 17) * 0x1B873593 & mask
    code = ((code << 13 | code >> 19) * 5 + 0xE6546B64 & mask) ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        code = (code ^ code >> shift) * factor & mask
    return abs(code - (code >> 31 << 32)) % (1 << 31) % 240


def test_rows_are_stored_and_joined_with_their_texts():
    joined = Rows.join([rows([(1, "A")], cell="x"), rows([(2, "B")], cell="é")])
    restored = Rows.from_bytes(joined.take(np.array([1])).to_bytes(), joined.data.dtype)
    assert json.loads(restored.text(restored.data["key"][0])) == {"cell": "é"}
    assert (restored.data["time"].tolist(), len(restored.texts)) == ([2], 3)
