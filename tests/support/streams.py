"""A seeded stream with its rules, and what a replay makes of it."""

import json
import random
import re

from tests.support.runs import Reading, canonical, write_csv, write_rules

START = 1_711_000_000_000
_SINCE_FORMAT = {"rule_version": 6, "peak": 7, "peak_time": 7, "reason": 7}
SHARE = {"per": "district", "more_than": "30%", "over": "40s"}
RULES = [
    {"name": "abc", "sequence": list("abc"), "within": "60s", "by": "cell", "incident": SHARE},
    {
        "name": "aab",
        "sequence": list("aab"),
        "unless": ["u"],
        "within": "20s",
        "by": "district",
        "frequency": "distinct",
        "ties": "any-order",
        "incident": {"at_least": 4, "over": "15s"},
    },
]


class Scenario:
    def __init__(self, folder, size=3000, start=START, in_minutes=False):
        """`in_minutes` it is 60 times as slow, so that a pause between files ends no incident."""
        self.folder = folder
        rules = re.sub(r'(?<=\d)s"', 'm"' if in_minutes else 's"', json.dumps(RULES))
        self.rules = write_rules(folder / "rules.yaml", *json.loads(rules))
        rows = [(f"d{cell % 2}", f"c{cell}") for cell in range(16)]
        self.inventory = write_csv(folder / "inventory.csv", "district,cell", rows)
        self.flags = ["--rules", self.rules, "--inventory", self.inventory]
        self.random = pick = random.Random(7)
        times = [start + (15_000 if in_minutes else 250) * index for index in range(size)]
        self.events = [
            {"time": time, "alarm": pick.choice("aaabbbcccxxu"), "cell": f"c{pick.randrange(16)}"}
            for time in times
        ]

    def disordered(self, events, by_ms):
        return sorted(events, key=lambda event: event["time"] + self.random.randrange(by_ms))

    def expected(self, events=None):
        path = write_jsonl(self.folder / "all.jsonl", events or self.events)
        outcome = Reading(self.rules, path, inventory=self.inventory).outcome()
        assert outcome.frequencies
        return {
            "frequencies": canonical(outcome.frequencies),
            "incidents": canonical(outcome.incidents),
        }


def write_jsonl(path, events):
    draft = path.with_suffix(".tmp")
    draft.write_text("".join(json.dumps(event) + "\n" for event in events))
    return draft.replace(path)


def settles(read, expected, wait, state_format=7):
    """Wait until as much is committed as expected, then compare.

    A replay's time stops with its input, so what a live job resolves after that is passed over.
    Output that begins in an earlier `state_format` lacks the fields that came after it.
    """
    later = {name for name, since in _SINCE_FORMAT.items() if since > state_format}

    def is_later(field, record):
        return field in later or (field == "group" and "count" in record and state_format < 7)

    def plain(records):
        return canonical({k: v for k, v in r.items() if not is_later(k, r)} for r in records)

    expected = {name: plain(map(json.loads, lines)) for name, lines in expected.items()}
    incidents = list(map(json.loads, expected.get("incidents", ())))
    still_open = {r["id"] for r in incidents} - {
        r["id"] for r in incidents if r["status"] != "opened"
    }

    def found(name):
        ran_on = [(incident, "resolved") for incident in still_open]
        return plain(r for r in read(name) if (r.get("id"), r.get("status")) not in ran_on)

    wait(lambda: all(len(found(name)) >= len(records) for name, records in expected.items()))
    assert {name: found(name) for name in expected} == expected
