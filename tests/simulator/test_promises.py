import pytest

from oncewatch.operators.incidents.placing import Placer
from oncewatch.operators.timing.coverage import Coverage
from oncewatch.operators.timing.steering import Steering
from tests.simulator.promises import broken_promises


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_the_promises_hold_in_a_hundred_schedules(first):
    played = {seed: broken_promises(seed) for seed in range(first, first + 100)}
    assert {seed: broken for seed, (broken, _) in played.items() if broken} == {}
    assert sum(checks for _, checks in played.values()) > 800


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param([17740, 44573], id="two clocks far ahead at one location"),
        pytest.param([25448, 63779], id="an outage right after another"),
        pytest.param([43656, 45380, 46425], id="only clocks that are behind, after a restore"),
        pytest.param([46604, 49246, 53666], id="an old stream that its senders held back"),
    ],
)
def test_the_promises_hold_in_rare_schedules(seeds):
    assert [broken_promises(seed)[0] for seed in seeds] == [[]] * len(seeds)


@pytest.mark.parametrize(
    ("part", "method", "flaw", "promise"),
    [
        (Coverage, "_unread", lambda *_: [], "counts"),
        (Steering, "_is_late", lambda *_: True, "wrong clocks count"),
        (Placer, "_place", lambda _, own, now: max(now, own.end), "wrong clocks page"),
    ],
)
def test_the_simulator_finds_a_flaw_that_is_put_in(monkeypatch, part, method, flaw, promise):
    monkeypatch.setattr(part, method, flaw)
    assert any(promise in dict(broken_promises(seed)[0]) for seed in range(280, 400))
