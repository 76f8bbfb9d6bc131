import random
import re
from collections import Counter

import numpy as np
import pytest

from benchmarks.mining import right_of_twenty
from benchmarks.planted import TROUBLES, planted
from oncewatch.rules import load_rules
from tests.support.needs import shared
from tests.support.runs import Reading, oncewatch, write_csv
from tests.support.streams import START

CHAIN = ["NO", "010", "a: [b]", "电源"]


@pytest.fixture
def history(tmp_path):
    """A chain of four and a rarer pair, among alarms that are a hundred times commoner."""
    pick, rows = random.Random(3), []
    for sequence, number in [(CHAIN, 200), (["x", "y"], 60), (["fan"], 20_000), (["door"], 20_000)]:
        for _ in range(number):
            time, site = START + pick.randrange(86_400_000), pick.randrange(8)
            rows += [(time := time + pick.randrange(1000, 20_000), a, site) for a in sequence]
    return write_csv(tmp_path / "alarms.csv", "time,alarm,site", rows)


def mine(alarms, out, *flags, **options):
    return oncewatch("mine", "--input", alarms, "--out", out, *flags, **options)


def test_planted_episodes_win_whole_and_their_rules_give_the_same_counts(history, tmp_path):
    out = tmp_path / "mined.yaml"
    mine(history, out, "--by", "site", "--within", "2m")
    rules = load_rules(out)
    assert sorted(list(rule.episode.sequence) for rule in rules[:2]) == [CHAIN, ["x", "y"]]
    assert not any({"fan", "door"} & set(rule.episode.sequence) for rule in rules)
    assert [rule for rule in rules[2:] if set(rule.episode.sequence) <= set(CHAIN)] == []

    counted = Counter(update["rule"] for update in Reading(out, history).outcome().frequencies)
    stated = re.findall(r"# ([\d,]+) occurrences", out.read_text())
    assert [f"{counted[rule.name]:,}" for rule in rules] == stated
    assert "--overwrite" in mine(history, out, "--within", "2m", status=2)


@pytest.mark.parametrize("trouble", TROUBLES)
def test_planted_causes_are_found_among_bursts_common_causes_and_chatter(trouble):
    mined, counted = right_of_twenty(planted(trouble, 200, 6000))
    assert mined >= max(0.8, counted)


def test_a_history_without_episodes_writes_no_rules(tmp_path):
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm", [(START, "a")])
    assert "no episode" in mine(alarms, tmp_path / "mined.yaml", "--within", "1m", status=2)
    assert not (tmp_path / "mined.yaml").exists()


def test_on_real_alarms_the_top_pairs_beat_the_raw_count(tmp_path):
    flags = ["--map", "time=start_timestamp", "--time-unit", "s", "--by", "device_id"]
    flags += ["--within", "5m", "--max-length", 2]
    mine(shared("data/microwave/Alarm.csv"), tmp_path / "mined.yaml", *flags)
    graph = np.load(shared("data/microwave/DAG.npy"))
    pairs = [tuple(map(int, rule.episode.sequence)) for rule in load_rules(tmp_path / "mined.yaml")]
    assert len(pairs) == 20
    assert sum(graph[pair] for pair in pairs) > 8
