"""A made-up province for the demo: its network, two days of noise, and planted outages."""

import csv
import random
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from oncewatch.operators.records import iso
from oncewatch.rules.model import Rule
from oncewatch.rules.parsing.loader import load_rules

COLUMNS = ("district", "base_station", "cell", "ne", "gateway")

_DISTRICTS = ("Harbour", "Highland", "Lakeside", "Old Town", "Riverside", "Valley")
_NOISE = ("door open", "fan fault", "high temperature", "link flap", "clock drift", "high load")
_START_MS = 1_710_979_200_000
_HOUR_MS = 3_600_000
_HOURS = 48
_ALARMS_PER_HOUR = 2000

Site = dict[str, str]


def way_to(site: Site) -> list[str]:
    """Return the nodes between the core and a site."""
    return [f"{site['district']} hub", site["ne"], site["base_station"]]


class Province:
    """The same seed always gives the same province."""

    # The rule that each outage should set off, its district, and its hour.
    outages = (
        ("cell-out-of-service", "Harbour", 3.2),
        ("base-station-out-of-service", "Harbour", 3.6),
        ("fiber-link-failure", "Valley", 9.5),
        ("ne-out-of-service", "Old Town", 15.1),
        ("gateway-articulate-failure-1", "Lakeside", 22.7),
        ("ap-out-of-service", "Riverside", 29.3),
        ("ne-signal-failure", "Highland", 35.8),
        ("ac-failure", "Valley", 41.0),
        ("cell-out-of-service", "Highland", 47.3),
    )

    def __init__(self, seed: int = 2014) -> None:
        self._random = random.Random(seed)
        self._rules = {rule.name: rule for rule in load_rules("telecom")}
        self.sites: list[Site] = [
            {
                "district": district,
                "base_station": f"BS-{number}{cell // 3:02}",
                "cell": f"C-{number}{cell // 3:02}-{cell % 3 + 1}",
                "ne": f"NE-{number}{cell // 15:02}",
                "gateway": f"GW-{number}{cell // 6:02}",
            }
            for number, district in enumerate(_DISTRICTS, 1)
            for cell in range(150)
        ]

    def write(self, alarms: Path, inventory: Path) -> None:
        """Write the alarms, which name only a cell, and the inventory with the other levels."""
        self.write_inventory(inventory)
        with alarms.open("w", newline="") as file:
            rows = ((iso(time), alarm, cell) for time, alarm, cell in self.alarms())
            csv.writer(file).writerows([("time", "alarm", "cell"), *rows])

    def write_inventory(self, path: Path) -> None:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([COLUMNS, *(site.values() for site in self.sites)])

    def write_topology(self, path: Path) -> None:
        ways = (["Core", *way_to(site)] for site in self.sites)
        links = dict.fromkeys(link for way in ways for link in pairwise(way))
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([("upstream", "downstream"), *links])

    def alarms(self) -> list[tuple[int, str, str]]:
        pick = self._random
        rules = list(self._rules.values())
        named = sorted({str(alarm) for rule in rules for alarm in rule.episode.sequence})
        events = [
            (self._any_time(), pick.choice(named if pick.random() < 0.05 else _NOISE), site["cell"])
            for site in pick.choices(self.sites, k=_HOURS * _ALARMS_PER_HOUR)
        ]
        # Lone faults, too few in any hour to make an incident. For gateways, two are enough.
        lone = [rule for rule in rules if rule.by != ("gateway",)]
        for site in pick.choices(self.sites, k=_HOURS * 3):
            events += self._occurrence(pick.choice(lone), site, self._any_time())
        for name, district, hour in self.outages:
            events += self._outage(self._rules[name], district, _START_MS + int(hour * _HOUR_MS))
        return sorted(events)

    def _any_time(self) -> int:
        return _START_MS + 1000 * self._random.randrange(_HOURS * 3600)

    def _occurrence(self, rule: Rule, site: Site, time: int) -> Iterator[tuple[int, str, str]]:
        for alarm in rule.episode.sequence:
            yield time, str(alarm), site["cell"]
            time += 1000 * self._random.randint(2, 12)

    def _outage(self, rule: Rule, district: str, time: int) -> Iterator[tuple[int, str, str]]:
        """Pass the threshold by half: at different locations for a share, else at one."""
        assert rule.incident is not None
        sites = [site for site in self.sites if site["district"] == district]
        locations = list({site[rule.by[0]]: site for site in sites}.values())
        number = rule.incident.needed(len(locations)) * 3 // 2
        hit = self._random.sample(locations, number if rule.incident.share else 1)
        for index in range(number):
            yield from self._occurrence(rule, hit[index % len(hit)], time + index * 60_000)
