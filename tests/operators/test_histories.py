"""A history's alarm stands for the union of its rows, in a replay, live and in `explain`."""

import random

import pytest

from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.batches import join
from oncewatch.job.settings import load_settings
from oncewatch.job.workbench.misses import Explanation
from oncewatch.job.workbench.sightings import read_sightings
from oncewatch.operators.batches.events import NO_END
from oncewatch.operators.counting.spans import without_repeats
from oncewatch.operators.records import iso, milliseconds
from tests.support.crowds import Crowd
from tests.support.runs import Reading, write_csv, write_rules
from tests.support.stages import WALL, rows

CLEAR, CELLS, END = {"cleared": "a"}, ("c0", "c1", "c2"), 40
RULES = [
    {
        "name": "down",
        "sequence": ["a"],
        "by": "cell",
        "incident": {"at_least": 1, "until": [CLEAR]},
    },
    {"name": "long", "sequence": ["a"], "by": "cell", "not_followed_by": CLEAR | {"for": "4s"}},
    {"name": "clears", "sequence": [CLEAR], "by": ["cell", "alarm"], "frequency": "distinct"},
]


class History(Crowd):
    """Rows that overlap, touch and have no length. One may lack its end, or gain it later."""

    def __init__(self, seed, folder):
        self.pick = pick = random.Random(seed)
        self.end, self.rows = END, []
        for cell in CELLS:
            for start in pick.choices(range(20), k=pick.randint(1, 7)):
                self.rows.append((cell, start, start + pick.choice([0, 0, 1, 2, 5, 9])))
            self.rows += [(cell, pick.randrange(20), None)] * (pick.random() < 0.3)
        pick.shuffle(self.rows)
        cells = [(at(start), "a", cell, at(end)) for cell, start, end in self.rows]
        self.path = write_csv(
            folder / "a.csv", "time,alarm,cell,end", [*cells, (at(END), "z", "c0", "")]
        )
        rules = write_rules(folder / "rules.yaml", *RULES)
        self.reading = Reading(rules, self.path, map=["cleared_at=end"])
        self._plan, self._batch = self.reading.plan, join([b.batch for b in self.reading.blocks])
        self._named = self._plan.locator().alarms

    def stands(self, cell, second):
        own = [row[1:] for row in self.rows if row[0] == cell]
        ended = {start for start, end in own if end is not None}
        return any(
            start <= second and (start not in ended if end is None else second < end)
            for start, end in own
        )


def at(second):
    return "" if second is None else WALL + 1000 * second


def seconds(records, rule, cell, field):
    own = (
        r
        for r in records
        if r["rule"] == rule and cell in r.get("group", r.get("location")).values()
    )
    return sorted((milliseconds(r[field]) - WALL) // 1000 for r in own)


@pytest.mark.parametrize("way", ["whole", "in slices", "live"])
def test_an_alarm_stands_for_the_union_of_its_rows(tmp_path, way):
    for seed in range(40):
        history = History(seed, tmp_path)
        runs = history.live() if way == "live" else [history.replayed(1 if way == "whole" else 6)]
        updates, incidents = (
            [r for run in runs for r in getattr(run, n)] for n in ("updates", "incidents")
        )
        for cell in CELLS:
            stands = [history.stands(cell, second) for second in range(-1, END)]
            turns = [second for second in range(END) if stands[second] != stands[second + 1]]
            assert seconds(incidents, "down", cell, "time") == turns, (seed, cell)
            deadlines = []
            for start in sorted({row[1] for row in history.rows if row[0] == cell}):
                if all(stands[start + 1 : start + 6]) and start > max(deadlines, default=-1):
                    deadlines.append(start + 4)
            assert seconds(updates, "long", cell, "end") == deadlines, (seed, cell)
            ends = [end for own, _, end in history.rows if own == cell and end is not None]
            assert seconds(updates, "clears", cell, "end") == sorted(ends), (seed, cell)


def test_explain_agrees(tmp_path):
    for seed in range(15):
        stages = (history := History(seed, tmp_path)).replayed()
        settings = load_settings({"input": [history.path], "map": ["cleared_at=end"]})
        for rule in history.reading.plan.rules[:2]:
            sightings, end = read_sightings(settings, Plan([rule], None), {"cell": "c1"})
            explained = Explanation(rule.episode, sightings, iso, end)
            ends = [(own.end - WALL) // 1000 for own in explained.occurrences]
            assert ends == seconds(stages.updates, rule.name, "c1", "end")
            stops = [(own.time - WALL) // 1000 for own in explained.stops(rule.until)]
            assert stops == seconds(stages.stops, rule.name, "c1", "time")


def test_an_open_row_that_comes_again_is_left_out_though_a_late_clear_is_counted_twice():
    spans, given = rows([(5, "a"), (8, "a")]), rows([(5, "a"), (7, "b"), (8, "a")])
    spans.data["position"] = ~NO_END
    counted = rows([(7, "b"), (8, "a"), (9, "b")])
    assert without_repeats(spans, given, counted).data["time"].tolist() == [8]
