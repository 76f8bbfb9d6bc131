"""Early warnings held against generated logs, in which what comes before an outage is known."""

from collections import Counter

import numpy as np

from benchmarks.planted import TROUBLES, planted
from benchmarks.timing import Figures
from oncewatch.job.workbench.mining.history import History
from oncewatch.job.workbench.mining.predict import Prediction, Predictor
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.events import digest

KINDS = {
    "one alarm": ["fan"],
    "two alarms": ["fan", "heat"],
    "fading": None,
    "too late": None,
    "nothing": None,
}
"""Each kind of log, with the rule that should hold in it."""

_SECONDS, _SIGNS, _OUTAGES = 5 * 86_400, 150, 300


def predictions(kind: str, trouble: str, seed: int) -> list[Prediction]:
    """Add outages to a log with that trouble, and search it with a lead of 1m and within 10m.

    Outages come by themselves, most often at the busy devices, and some of them in runs. Others
    come two to eight minutes after seven signs in ten. With `two alarms`, each alone is ten times
    as common as both. A `fading` sign is right one time in seven in the last third, and one that
    is `too late` comes under a minute ahead.
    """
    log, random = planted(trouble, seed), np.random.default_rng([seed, list(KINDS).index(kind)])
    names = [*map(str, range(len(log.graph))), "fan", "heat", "outage"]
    fan, heat, outage = range(len(log.graph), len(names))
    parts = [(log.times, log.alarms, log.devices)]

    def add(alarm: int, times: Numbers, devices: Numbers) -> None:
        parts.append((times.astype(np.int64), np.full(len(times), alarm), devices))

    def anywhere(size: int) -> tuple[Numbers, Numbers]:
        return random.uniform(0, _SECONDS, size), random.choice(log.devices, size)

    add(outage, *anywhere(_OUTAGES))
    starts, devices = anywhere(10)
    add(outage, starts.repeat(20) + random.uniform(0, 3600, 200), devices.repeat(20))
    times, devices = anywhere(_SIGNS)
    add(fan, times, devices)
    if kind == "two alarms":
        add(heat, times := times + random.uniform(1, 120, _SIGNS), devices)
        for alarm in (fan, heat):
            add(alarm, *anywhere(10 * _SIGNS))
    is_faded = (kind == "fading") & (times > np.quantile(log.times, 2 / 3))
    are_true = random.random(_SIGNS) < np.where(is_faded, 1 / 7, 0.7) * (kind != "nothing")
    leads = random.uniform(*((1, 50) if kind == "too late" else (120, 480)), _SIGNS)
    add(outage, (times + leads)[are_true], devices[are_true])

    times, alarms, devices = (np.concatenate(column) for column in zip(*parts, strict=True))
    order, digests = np.lexsort((alarms, times, devices)), np.array(list(map(digest, names)))
    history = History(1000 * times[order], digests[alarms[order]], devices[order])
    predictor = Predictor(history, names, outage, range(60_000, 600_001))
    return predictor.predict(20, 4, 5, lambda *_: None)


def on_generated_logs(seeds: range = range(100, 110)) -> Figures:
    """The method was chosen on the seeds below 100."""
    figures = {}
    for kind, wanted in KINDS.items():
        figures[kind] = tally = Counter[str]()
        for trouble, seed in ((trouble, seed) for trouble in TROUBLES for seed in seeds):
            held = [p.sequence for p in predictions(kind, trouble, seed) if p.verdict == "holds"]
            tally["logs"] += 1
            tally["the planted rule holds"] += wanted in held
            tally["another holds"] += any(own != wanted for own in held)
    return figures
