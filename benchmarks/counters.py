"""The paper's experiments, on ONCE and ONCE+ alone: no Flink, no input, no output."""

import time
from collections.abc import Callable, Sequence
from statistics import median

import numpy as np

from benchmarks.timing import Figures
from oncewatch.operators import Counter, Episode
from oncewatch.operators.batches.events import EVENT, Events, digest
from oncewatch.operators.counting.batch_counter import count_history
from oncewatch.operators.episodes.counts import matcher_for
from oncewatch.operators.episodes.occmap import OccMap
from oncewatch.operators.state import codec
from oncewatch.rules.model import Frequency, Rule

ALGORITHMS: dict[str, Frequency] = {"ONCE": "non-overlapped", "ONCE+": "distinct"}

_EVENTS = 500_000
_HOUR_MS = 3_600_000
_GAP_MS = 1000
_ROUNDS = 5


def _episode(length: int, within_ms: int, frequency: Frequency) -> Episode:
    return Episode([f"a{step}" for step in range(length)], within_ms, frequency)


def _stream(size: int, length: int, selectivity: float) -> Events:
    """One event a second. `selectivity` is the share that belongs to the episode."""
    random = np.random.default_rng(2014)
    steps = np.where(random.random(size) < selectivity, random.integers(0, length, size), length)
    return _events(steps)


def _planted(size: int, length: int, occurrences: int) -> Events:
    steps = np.full(size, length)
    starts = np.linspace(0, size - length, occurrences).astype(int)
    steps[starts[:, None] + np.arange(length)] = np.arange(length)
    return _events(steps)


def _events(steps: Events) -> Events:
    events = np.zeros(len(steps), EVENT)
    events["time"] = _GAP_MS * np.arange(len(steps))
    events["alarm"] = np.array([digest(f"a{n}") for n in range(steps.max() + 1)])[steps]
    return events


def _microseconds(work: Callable[[], object], size: int) -> float:
    seconds = []
    for _ in range(_ROUNDS):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return round(1e6 * median(seconds) / size, 3)


def _per_event(episode: Episode, events: Events) -> float:
    """Time what the job runs for a location: sorting, routing, matching and evidence."""
    rules = [Rule("r", episode)]

    def count() -> object:
        return list(count_history(rules, events["time"], events["alarm"]))

    return _microseconds(count, len(events))


def _sweep(values: Sequence[float], case: Callable[[float], tuple[int, int, Events]]) -> Figures:
    figures: Figures = {"x": list(values)}
    for value in values:
        length, within_ms, events = case(value)
        for name, frequency in ALGORITHMS.items():
            cost = _per_event(_episode(length, within_ms, frequency), events)
            figures.setdefault(name, []).append(cost)
    return figures


def _stored_bytes(layers: OccMap) -> int:
    return sum(len(codec.dump_times(layer)) for layer in layers)


def _occmap_bytes(episode: Episode, selectivity: float) -> int:
    """Return the largest stored size that the OccMap has after any event of a stream."""
    matcher, random = matcher_for(episode), np.random.default_rng(2014)
    times = _GAP_MS * np.flatnonzero(random.random(_EVENTS) < selectivity)
    symbols = random.integers(0, len(episode.sequence), len(times))
    layers = OccMap()
    largest = 0
    for moment, symbol in zip(times.tolist(), symbols.tolist(), strict=True):
        layers = matcher.feed(layers, [moment], [symbol])[0]
        largest = max(largest, _stored_bytes(layers))
    return largest


def _public(episode: Episode) -> float:
    steps = np.random.default_rng(2014).integers(0, len(episode.sequence), _EVENTS).tolist()
    events = [(_GAP_MS * index, f"a{step}") for index, step in enumerate(steps)]
    return _microseconds(lambda: Counter(episode).feed(events), _EVENTS)


def counters() -> Figures:
    """Costs are microseconds for each event of the stream."""
    lengths = (3, 5, 7, 9, 11)
    return {
        "selectivity": _sweep(
            [1e-4, 1e-3, 1e-2, 0.1, 0.3, 1], lambda s: (5, _HOUR_MS, _stream(_EVENTS, 5, s))
        ),
        "window (hours)": _sweep(
            [0.5, 1, 2, 4, 8, 12], lambda h: (5, int(h * _HOUR_MS), _stream(_EVENTS, 5, 1))
        ),
        "occurrences": _sweep(
            [500, 1000, 2000, 10_000, 50_000], lambda n: (5, _HOUR_MS, _planted(_EVENTS, 5, int(n)))
        ),
        "events": _sweep(
            [100_000, 300_000, 500_000, 700_000], lambda n: (5, _HOUR_MS, _stream(int(n), 5, 1))
        ),
        "steps": _sweep(lengths, lambda k: (int(k), _HOUR_MS, _stream(_EVENTS, int(k), 1))),
        "occmap bytes": {
            name: [_occmap_bytes(_episode(k, _HOUR_MS, frequency), k / 252) for k in lengths]
            for name, frequency in ALGORITHMS.items()
        },
        "Counter.feed": {n: _public(_episode(5, _HOUR_MS, f)) for n, f in ALGORITHMS.items()},
    }


def storm_state_bytes(sizes: Sequence[int]) -> Figures:
    """Return the OccMap's stored size after so many first alarms, and one of the second."""
    matcher, figures = matcher_for(_episode(3, 180_000, "non-overlapped")), {}
    for size in sizes:
        layers = matcher.feed(OccMap(), range(size + 1), [0] * size + [1])[0]
        figures[str(size)] = _stored_bytes(layers)
    return figures
