"""Generated alarm logs whose causes are known, with what makes real ones hard to mine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.workload import Numbers

TROUBLES = ("plain", "bursts", "common causes", "chatter", "all")

_TYPES = 24
_SECONDS = 5 * 86_400


class Log(NamedTuple):
    """`graph[a, b]` says that alarm `a` sets off `b`. Times are whole seconds."""

    times: Numbers
    alarms: Numbers
    devices: Numbers
    graph: NDArray[np.bool_]


def planted(trouble: str, seed: int, size: int = 12_000) -> Log:
    """About `size` alarms come by themselves, and each may set off others at its device.

    A burst raises unrelated alarms for some minutes. A common cause is not logged, and raises
    three alarms. A chattering device repeats one or two alarms hundreds of times.
    """
    random = np.random.default_rng([seed, TROUBLES.index(trouble)])
    busy = random.lognormal(0, 1, random.choice([40, 150, 450]))
    common = random.lognormal(0, 1, _TYPES)
    order = random.permutation(_TYPES)
    graph = np.triu(random.random((_TYPES, _TYPES)) < random.uniform(0.1, 0.2), 1)[order][:, order]
    chances = graph * np.exp(random.uniform(np.log(0.02), np.log(0.4), graph.shape))
    delays = np.exp(random.uniform(np.log(2), np.log(60), graph.shape))

    def some(weights: NDArray[np.float64], number: int) -> Numbers:
        return random.choice(len(weights), number, p=weights / weights.sum())

    def groups(number: int, each: int) -> tuple[NDArray[np.float64], Numbers]:
        return random.uniform(0, _SECONDS, number).repeat(each), some(busy, number).repeat(each)

    parts = [(random.uniform(0, _SECONDS, size), some(common, size), some(busy, size))]
    if trouble in ("bursts", "all"):
        starts, devices = groups(size // 12, 12)
        lengths = random.uniform(20, 600, size // 12).repeat(12)
        alarms = some(random.lognormal(0, 1.5, _TYPES), len(starts))
        parts.append((starts + lengths * random.random(len(starts)), alarms, devices))
    for _ in range(6 * (trouble in ("common causes", "all"))):
        starts, devices = groups(number := int(size * random.uniform(0.01, 0.06)), 3)
        alarms = np.tile(random.choice(_TYPES, 3, replace=False), number)
        waits = random.exponential(np.tile(random.uniform(5, 20, 3), number))
        parts.append((starts + waits, alarms, devices))
    for _ in range(15 * (trouble in ("chatter", "all"))):
        starts, devices = groups(1, number := int(size * random.uniform(0.01, 0.12)))
        alarms = np.resize(random.choice(_TYPES, random.integers(1, 3)), number)
        gaps = random.uniform(3, 200) * random.gamma(3, 1 / 3, number)
        parts.append(((starts + gaps.cumsum()) % _SECONDS, alarms, devices))

    times, alarms, devices = (np.concatenate(column) for column in zip(*parts, strict=True))
    parts = [(times, alarms, devices)]
    while len(times):
        causes, effects = np.nonzero(random.random((len(times), _TYPES)) < chances[alarms])
        times = times[causes] + random.exponential(delays[alarms[causes], effects])
        parts.append((times, alarms := effects, devices := devices[causes]))
    times, alarms, devices = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((alarms, seconds := times.astype(np.int64), devices))
    return Log(
        seconds[order], alarms[order], np.unique(devices, return_inverse=True)[1][order], graph
    )
