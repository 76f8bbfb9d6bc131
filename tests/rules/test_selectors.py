"""Selectors as a rule file has them: what is refused, what is warned of, and what fits."""

import json
import random
from fnmatch import fnmatchcase
from itertools import product

import jsonschema
import pyarrow as pa
import pytest
import yaml

from oncewatch.operators import Counter, occurrences
from oncewatch.rules import UsageError, load_rules
from oncewatch.rules.advice import warnings_for
from oncewatch.rules.fitting import Values
from oncewatch.rules.overlap import may_overlap
from oncewatch.rules.parsing.files import PACKS
from oncewatch.rules.selectors import Selector

SCHEMA = json.loads((PACKS.parent / "schema.json").read_text())
DEFAULTS = {"sequence": "[a, b]", "within": "1m", "by": "cell"}


@pytest.fixture
def load(tmp_path):
    """The given keys come first, from line 4. None leaves a key out."""

    def load(**keys):
        keys |= {key: value for key, value in DEFAULTS.items() if key not in keys}
        lines = "".join(f"    {key}: {value}\n" for key, value in keys.items() if value)
        (tmp_path / "rules.yaml").write_text(f"version: 1\nrules:\n  - name: r\n{lines}")
        return load_rules(tmp_path / "rules.yaml")[0]

    return load


@pytest.mark.parametrize(
    ("keys", "reason", "by_schema"),
    [
        ({"unless": "[{alarm: a, times: 2}]"}, "'times' has no meaning in 'unless'", True),
        ({"sequence": "[{alarm: a, for: 1m}]"}, "'for' has no meaning in 'sequence'", True),
        ({"sequence": "[{alarm: a, times: 0}]"}, "from 1 to 1000", True),
        ({"sequence": "[a, {alarm: a, times: 1000}]"}, "1 to 1000 steps, not 1001", False),
        ({"sequence": "[[a, b]]"}, "write {alarm: [a, b]}", True),
        ({"sequence": "[{alarm: []}]"}, "an empty list", True),
        ({"sequence": "[{lik: a}]"}, "did you mean 'like'", True),
        ({"where": "{}"}, "'where' is empty", True),
        ({"where": "{x: {}}"}, "the condition on 'x' is empty", True),
        ({"where": "{x: ''}"}, "the value of 'x' is empty", True),
        ({"where": "{x: {at_least: many}}"}, "'many' is not a number", True),
        ({"where": "{x: {at_most: .nan}}"}, "is not a number", False),
        ({"where": "{x: {matches: '(a)\\1'}}"}, "not an RE2 pattern", False),
        ({"where": "{x: {matches: '(?=a)'}}"}, "no look-around", False),
        ({"where": "{x: {matches: [a]}}"}, "must be a single value", True),
        ({"not_followed_by": "a"}, "needs a selector with a 'for'", True),
        ({"not_preceded_by": "{alarm: a}"}, "needs a selector with a 'for'", True),
        ({"not_followed_by": "{alarm: a, for: unlimited}"}, "as a duration", True),
        ({"not_followed_by": "{for: 1m}", "order": "any"}, "'order: any' has none", True),
        ({"not_preceded_by": "{for: 1m}", "order": "any"}, "from the first step", True),
        ({"ties": "strict", "order": "any"}, "may share an instant", True),
        ({"incident": "{at_least: 1, until: []}"}, "'until' is empty", True),
        ({"incident": "{at_least: 1, until: a}"}, "must be a list", True),
        ({"incident": "{at_least: 2, count: locations}"}, "a wider level in 'per'", False),
        ({"incident": "{per: d, at_least: 2%, count: occurrences}"}, "always of locations", False),
    ],
)
def test_what_has_no_clear_meaning_is_refused_with_its_line(
    load, tmp_path, keys, reason, by_schema
):
    with pytest.raises(UsageError) as error:
        load(**keys)
    assert "rules.yaml:4: rule 'r': " in str(error.value) and reason in str(error.value)
    written = yaml.safe_load((tmp_path / "rules.yaml").read_text())
    assert jsonschema.Draft7Validator(SCHEMA).is_valid(written) != by_schema


def test_only_one_step_needs_no_window(load):
    assert load(sequence="[a]", within=None).episode.sequence == ("a",)
    with pytest.raises(UsageError, match="lacks the key 'within'"):
        load(sequence="[{alarm: a, times: 2}]", within=None)


@pytest.mark.parametrize("pack", ["telecom", "telecom-down-now", "network"])
def test_a_pack_fits_the_schema_and_has_no_warning(pack):
    jsonschema.validate(yaml.safe_load((PACKS / f"{pack}.yaml").read_text()), SCHEMA)
    assert [warning for rule in load_rules(pack) for warning in warnings_for(rule)] == []


def test_the_two_telecom_packs_differ_only_in_their_shares():
    for paper, now in zip(load_rules("telecom"), load_rules("telecom-down-now"), strict=True):
        assert paper.state_id == now.state_id
        assert bool(now.until) == paper.incident.share == (paper.incident != now.incident)


def test_state_is_named_by_what_a_rule_means(load):
    """The first two ids are stored in checkpoints."""
    assert load().state_id == "r/8cb41a77106b"
    assert load(where="{x: [1, b], y: {at_least: 2}}").state_id == "r/037822461142"
    assert load(where="{Y: {at_least: 2.0}, x: [B, 1]}").state_id == "r/037822461142"
    assert load(sequence="[{alarm: [A]}, {alarm: b, times: 1}]").state_id == load().state_id
    assert load(incident="{at_least: 1, until: [x], for: 1m}").state_id == load().state_id
    changes = [{}, {"order": "any"}, {"ties": "any-order"}, {"sequence": "[{like: a}, b]"}]
    changes += [
        {k: f"{{for: {n}s}}"} for k in ("not_followed_by", "not_preceded_by") for n in (0, 1)
    ]
    assert len({load(**change).state_id for change in changes}) == len(changes)


@pytest.mark.parametrize(
    ("keys", "is_bound"),
    [
        ({"sequence": "[{like: 'BGP*'}, {like: 'OSPF*'}]"}, False),
        ({"sequence": "[{like: 'BGP*'}, {like: '*down'}]"}, True),
        ({"sequence": "[{where: {s: major}}, {where: {s: [minor]}}]"}, False),
        ({"sequence": "[{where: {s: major}}, {where: {s: {not: [major, x]}}}]"}, False),
        ({"sequence": "[{where: {n: {less_than: 2}}}, {where: {n: {at_least: 2}}}]"}, False),
        ({"sequence": "[{where: {n: {at_most: 2}}}, {where: {n: {at_least: 2}}}]"}, True),
        ({"sequence": "[{}, {cleared: a}]"}, False),
        ({"sequence": "[a, b, a]", "order": "any"}, False),
        ({"not_followed_by": "{alarm: x, for: 1m}"}, True),
        ({"not_preceded_by": "{alarm: x, for: 1m}"}, False),
    ],
)
def test_check_warns_where_a_distinct_count_can_fall_short(load, keys, is_bound):
    rule = load(frequency="distinct", **keys)
    assert any("lower bound" in warning for warning in warnings_for(rule)) == is_bound


def test_two_globs_overlap_exactly_if_some_name_fits_both():
    pick, names = random.Random(1), ["".join(n) for k in range(7) for n in product("ab", repeat=k)]
    for _ in range(500):
        globs = ["".join(pick.choices("ab*?", k=pick.randint(1, 3))) for _ in range(2)]
        expected = any(all(fnmatchcase(name, glob) for glob in globs) for name in names)
        assert may_overlap(*(Selector(globs=(glob,)) for glob in globs)) == expected, globs


@pytest.mark.parametrize(
    ("condition", "passing", "failing"),
    [
        ("Major  Fault", ["major fault", "ＭＡＪＯＲ FAULT"], ["major", ""]),
        ("'a*'", ["A*"], ["ab"]),
        ("[007, NO]", ["007", "no"], ["7", "false"]),
        ("{like: 'É?[x].*'}", ["é中[X].", "éa[x].\nb"], ["éax.", "é[x].", ""]),
        ("{like: '*'}", ["x"], [""]),
        ("{matches: ' up$|^$'}", ["link up"], ["linkup", "link UP", ""]),
        (
            "{at_least: -1.5, less_than: 1e3}",
            ["-1.5", "+7", ".5", "9e2"],
            ["1000", "nan", "1,5", ""],
        ),
        ("{not: {more_than: 0}}", ["0", "", "inf", "high"], ["1"]),
        ("{not: {not: a}}", ["a"], ["b", ""]),
        ("{matches: '(a+)+$'}", ["a"], ["a" * 100_000 + "b"]),
    ],
)
def test_conditions(load, condition, passing, failing):
    ((_, loaded),) = load(where=f"{{x: {condition}}}").episode.sequence[0].where
    met = Values(pa.array(passing + failing)).meet(loaded).tolist()
    assert met == [True] * len(passing) + [False] * len(failing)


def test_the_public_counter_takes_names_and_globs_but_no_columns(load):
    episode = load(sequence="[{like: 'a*'}, {alarm: [ab, c]}]", order="any").episode
    assert [o.times for o in occurrences(episode, [(1, "ab"), (2, "ax"), (3, "c")])] == [(2, 1)]
    counter = Counter(episode)
    counter.feed([(1, "ab")])
    assert Counter.restore(episode, counter.snapshot()).feed([(2, "ab"), (3, "z")])[0].count == 1
    with pytest.raises(ValueError, match="no columns"):
        Counter(load(where="{x: y}").episode)
