"""The live demo's alarms: a steady noise, a storm in one district and a dead hub in another."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from oncewatch.job.demo.province import Site, way_to

ROUND_MS = 40_000

_OUTAGE = ("low voltage", "base station disconnect", "carrier wave alarm")
_NOISE = ("door open", "link flap", "clock drift", "high load")
_CELLS_HIT = 32


class Alarm(NamedTuple):
    """An alarm of the live demo. `at_ms` counts from the start of its round."""

    at_ms: int
    name: str
    severity: str
    cell: str
    node: str = ""


def round_of(sites: Sequence[Site], number: int) -> list[Alarm]:
    """Return one round's alarms: cells fail faster and faster for 14 s, and are back after 28 s."""
    pick, districts = random.Random(number), list(dict.fromkeys(s["district"] for s in sites))
    alarms = [
        Alarm(at_ms, pick.choice(_NOISE), "minor", pick.choice(sites)["cell"])
        for at_ms in range(0, ROUND_MS, 100)
    ]
    cells = [s["cell"] for s in sites if s["district"] == districts[number % len(districts)]]
    for rank, cell in enumerate(pick.sample(cells, _CELLS_HIT)):
        at_ms = int(11_000 * (rank / _CELLS_HIT) ** 0.6)
        for name in _OUTAGE:
            alarms.append(Alarm(at_ms, name, "critical", cell))
            at_ms += pick.randrange(600, 1500)
        alarms.append(Alarm(pick.randrange(21_000, 28_000), _OUTAGE[-1], "cleared", cell))
    for site in pick.sample(list(sites), 3):
        at_ms = pick.randrange(ROUND_MS // 2)
        alarms.append(Alarm(at_ms, "fan fault", "minor", site["cell"]))
        alarms.append(Alarm(at_ms + 3000, "high temperature", "major", site["cell"]))
    dark = [way_to(s) for s in sites if s["district"] == districts[(number + 3) % len(districts)]]
    for node, depth in {node: depth for way in dark for depth, node in enumerate(way)}.items():
        for at_ms, severity in ((1000, "critical"), (34_000, "cleared")):
            at_ms += 800 * depth + pick.randrange(800)
            alarms.append(Alarm(at_ms, "node down", severity, "", node))
    return sorted(alarms)
