"""Mined pairs held against known causes: planted ones, and the microwave log's graph."""

from collections import defaultdict
from itertools import permutations
from pathlib import Path

import numpy as np

from benchmarks.contenders import ONCEWATCH
from benchmarks.planted import TROUBLES, Log, planted
from benchmarks.timing import Figures, run
from benchmarks.workload import Numbers, read_microwave
from oncewatch.job.workbench.mining.history import History
from oncewatch.job.workbench.mining.search import Miner
from oncewatch.operators import Episode, occurrences
from oncewatch.operators.batches.events import digest
from oncewatch.rules import load_rules

_WITHIN_MS = 300_000
_TOPS = (20, 50)
_SHIFTS = 10

Pair = tuple[int, int]
Device = dict[int, list[int]]
"""The times of each alarm."""


def mining(work: Path, data: Path) -> Figures:
    graph = np.load(data / "DAG.npy")
    out = work / "mined.yaml"
    command = [*ONCEWATCH, "mine", "--input", str(data / "Alarm.csv")]
    command += ["--map", "time=start_timestamp", "--time-unit", "s", "--by", "device_id"]
    command += ["--within", "5m", "--out", str(out), "--overwrite", "--top", str(max(_TOPS))]
    seconds = run([*command, "--max-length", "4"]).seconds
    run([*command, "--max-length", "2"])
    steps = (map(str, rule.episode.sequence) for rule in load_rules(out))
    mined = [(int(first), int(second)) for first, second in steps]
    devices = _devices(read_microwave(data / "Alarm.csv"))
    counts = _counts(devices)
    baselines = {"raw count": counts, "z-score": _z_scores(devices, counts)}
    rankings = {"mine": mined} | {
        name: sorted(scores, key=scores.__getitem__, reverse=True)
        for name, scores in baselines.items()
    }
    figures: Figures = {
        f"{name}, top {top}": float(np.mean([graph[pair] for pair in ranked[:top]]))
        for name, ranked in rankings.items()
        for top in _TOPS
    }
    chance = float(np.mean([graph[pair] for pair in permutations(range(len(graph)), 2)]))
    return figures | {"chance": chance, "seconds to length 4": seconds}


def on_planted_logs() -> Figures:
    """The ranking was chosen on the seeds below 100, so these are others."""
    return {
        trouble: dict(zip(("mine", "raw count"), np.mean(shares, 0).round(2).tolist(), strict=True))
        for trouble in TROUBLES
        for shares in [[right_of_twenty(planted(trouble, seed)) for seed in range(100, 110)]]
    }


def right_of_twenty(log: Log) -> tuple[float, float]:
    """Return the share of the top pairs that are planted, for `mine` and for the raw count."""
    names = list(map(str, range(len(log.graph))))
    digests = np.array([digest(name) for name in names])[log.alarms]
    miner = Miner(History(1000 * log.times, digests, log.devices), names, _WITHIN_MS)
    mined = [tuple(map(int, found.sequence)) for found in miner.mine(20, 2, 5, lambda *_: None)]
    counts = _counts(_devices(np.stack([log.times, log.alarms, log.devices], 1)))
    counted = sorted(counts, key=counts.__getitem__, reverse=True)[:20]
    return sum(log.graph[p] for p in mined) / 20, sum(log.graph[p] for p in counted) / 20


def _devices(alarms: Numbers) -> list[Device]:
    devices: defaultdict[int, Device] = defaultdict(dict)
    for second, alarm, device in alarms.tolist():
        devices[device].setdefault(alarm, []).append(1000 * second)
    return list(devices.values())


def _counts(devices: list[Device]) -> dict[Pair, float]:
    counts: defaultdict[Pair, float] = defaultdict(float)
    for device in devices:
        events = {alarm: [(time, str(alarm)) for time in times] for alarm, times in device.items()}
        for first, second in permutations(events, 2):
            episode = Episode([str(first), str(second)], _WITHIN_MS)
            counts[first, second] += len(occurrences(episode, events[first] + events[second]))
    return counts


def _z_scores(devices: list[Device], counts: dict[Pair, float]) -> dict[Pair, float]:
    """Hold each count against those of logs in which each alarm is rotated in time."""
    random = np.random.default_rng(2014)
    span = 1 + max(max(times) for device in devices for times in device.values())

    def rotated(times: list[int]) -> list[int]:
        shift = int(random.integers(span))
        return [(time + shift) % span for time in times]

    trials = [
        _counts([{alarm: rotated(times) for alarm, times in d.items()} for d in devices])
        for _ in range(_SHIFTS)
    ]
    by_chance = {pair: np.array([trial[pair] for trial in trials]) for pair in counts}
    return {pair: (counts[pair] - c.mean()) / max(c.std(), 1) for pair, c in by_chance.items()}
