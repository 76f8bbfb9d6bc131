from collections import Counter

import pytest

from oncewatch.job.live.time.read_progress import ReadProgress
from oncewatch.operators.causes.incident import OpenIncident
from oncewatch.operators.time.clocks import LocationClock
from oncewatch.operators.time.wall_clock import WallClock
from tests.simulator.promises import broken_promises
from tests.simulator.schedule import HistorySchedule


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_the_promises_hold_in_a_hundred_schedules(first):
    played = {seed: broken_promises(seed) for seed in range(first, first + 100)}
    assert {seed: broken for seed, (broken, _) in played.items() if broken} == {}
    checks = Counter(name for _, names in played.values() for name in names)
    assert checks["pages"] > 280 and checks["moments"] > 500 and checks["nothing stands"] > 30
    assert checks["causes"] > 15 and checks["paged on time"] > 40


def test_the_promises_hold_for_histories():
    rare = 72, 159, 257, 283, 321, 356
    played = {seed: broken_promises(seed, HistorySchedule) for seed in (*range(70), *rare)}
    assert {seed: broken for seed, (broken, _) in played.items() if broken} == {}
    checks = Counter(name for _, names in played.values() for name in names)
    assert checks["pages"] > 200 and checks["nothing stands"] > 50 and checks["clock-skew"] > 30


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param([11, 3605], id="an alarm that is behind, and both raises and clears"),
        pytest.param([2762], id="a clock that is set back while a deadline is overdue"),
        pytest.param([87], id="a slow sender with a wrong clock"),
        pytest.param([243, 575], id="a change while maintenance ends"),
        pytest.param([1107, 1410, 1536, 1778], id="a change before occurrences that are overdue"),
        pytest.param([1253, 1979], id="an old stream that its senders held back"),
        pytest.param([1623, 1782, 2242, 2314], id="a wrong clock's raise and clear at once"),
        pytest.param([1678, 2080, 2136, 3080, 6213], id="a pause, without timestamps"),
        pytest.param([2497], id="a clock that is ahead in a log, during a stop"),
        pytest.param([5981], id="several files of a wrong clock after a pause"),
        pytest.param([7747], id="a partition that is assigned late"),
        pytest.param([1040], id="a cause that ends while the machine's clock has stepped"),
        pytest.param([1280], id="a page that the replay has at another time"),
        pytest.param([438, 599], id="an old stream without timestamps"),
    ],
)
def test_the_promises_hold_in_rare_schedules(seeds):
    assert [broken_promises(seed)[0] for seed in seeds] == [[]] * len(seeds)


@pytest.mark.parametrize(
    ("part", "method", "flaw", "promise", "first"),
    [
        (ReadProgress, "_unread", lambda *_: [], "pages", 82),
        (LocationClock, "_compare", lambda *_: None, "pages", 0),
        (LocationClock, "own_times", lambda _, times: times, "counts", 0),
        (OpenIncident, "dump", lambda _: b"", "causes", 96),
        (WallClock, "read", lambda _, monotonic, machine: machine, "pages", 0),
    ],
)
def test_the_simulator_finds_a_flaw_that_is_put_in(monkeypatch, part, method, flaw, promise, first):
    """The 400 schedules are tried from the `first` that is known to show it."""
    monkeypatch.setattr(part, method, flaw)
    seeds = *range(first, 400), *range(first)
    assert any(promise in dict(broken_promises(seed)[0]) for seed in seeds)
