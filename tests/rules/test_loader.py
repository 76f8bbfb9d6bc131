import pytest

from oncewatch.rules import Cleared, UsageError, load_rules
from oncewatch.rules.advice import warnings_for
from oncewatch.rules.durations import format_duration, parse_duration

RULE = "version: 1\nrules:\n  - name: r\n    sequence: [a, b]\n    within: 3m\n    by: cell\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        path = tmp_path / "rules.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_rules(path)

    return load


def test_names_are_taken_as_typed(load):
    (rule,) = load(RULE.replace("a, b", "NO, on, 010, 1.10, null, {cleared: 1e3}"))
    assert rule.episode.sequence == ("NO", "on", "010", "1.10", "null", Cleared("1e3"))


def test_defaults(load):
    (rule,) = load(RULE + "    incident: {at_least: 2}\n")
    assert (rule.episode.frequency, rule.episode.ties) == ("non-overlapped", "strict")
    assert (rule.incident.per, rule.incident.severity) == (("cell",), "major")
    assert rule.incident.condition == "at least 2"


def test_every_mistake_is_reported_at_once_with_its_line(load):
    text = RULE.replace("within", "withn") + "    ties: strikt\n  - {name: R, sequence: []}\n"
    with pytest.raises(UsageError) as error:
        load(text)
    assert [line.split("rules.yaml:")[1] for line in str(error.value).splitlines()] == [
        "5: rule 'r': unknown key 'withn'; did you mean 'within'?",
        "7: rule 'r': 'ties': 'strikt' is not one of strict, any-order; did you mean 'strict'?",
        "8: rule 'R': a rule lacks the key 'within'",
        "8: rule 'R': the name is taken by line 3",
        "8: rule 'R': 'sequence' needs 1 to 1000 steps, not 0",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("- a", "must be a mapping"),
        ("version: 1\nrules: []", "'rules' is empty"),
        (RULE.replace("version: 1", "version: 2"), "'2' is not one of 1"),
        (RULE + "    by: site\n", ":7: rule 'r': the key 'by' is repeated"),
        (RULE + "  - [", "not valid YAML"),
        (RULE + "---\n" + RULE, "single document"),
        (RULE + "\0", "control characters"),
        (RULE.replace("3m", "180"), "like 500ms"),
        (RULE.replace("[a, b]", "a, b"), "must be a list"),
        (RULE.replace("a, b", ", ".join("a" * 1001)), "1 to 1000 steps"),
        (RULE.replace("cell", "[cell, Cell]"), "names a column twice"),
        (RULE + "    incident: {over: 1h}", "exactly one of"),
        (RULE + "    incident: {at_least: 1, more_than: 1}", "exactly one of"),
        (RULE + "    incident: {at_least: 0}", "always holds"),
        (RULE + "    incident: {at_least: 0.1}", "neither a count"),
        (RULE + "    incident: {at_least: 5%}", "wider level"),
        (RULE + "    incident: {per: d, more_than: 100%}", "never pass 100%"),
        (RULE + "    incident: {at_least: 1, over: 0s}", "longer than zero"),
        (RULE.replace("a, b", "é").encode("latin-1"), ":4: not UTF-8"),
        ("a: &a [*a]", "contains itself"),
    ],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(UsageError, match=message):
        load(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_unicode_encoding_and_line_end(load, encoding, line_end):
    text = RULE.replace("a, b", "低电压, b")
    assert load(text.replace("\n", line_end).encode(encoding)) == load(text)


def test_anchors_and_merge_keys(load):
    first, second = load(RULE.replace("- name", "- &r\n    name") + "  - {<<: *r, name: s}\n")
    assert (second.name, second.episode) == ("s", first.episode)


def test_only_what_affects_matching_names_the_state(load):
    def state_id(text):
        return load(text)[0].state_id

    assert state_id(RULE) == state_id(RULE.replace("a, b", "A,  B") + "    incident: {at_least: 1}")
    for change in [("a, b", "b, a"), ("3m", "4m"), ("cell", "site")]:
        assert state_id(RULE) != state_id(RULE.replace(*change))


@pytest.mark.parametrize(
    ("sequence", "warned"), [("a, b, a", True), ("a, a, b", True), ("a, b", False)]
)
def test_a_possible_lower_bound_is_warned_of(load, sequence, warned):
    (rule,) = load(RULE.replace("a, b", sequence) + "    frequency: distinct\n")
    assert any("lower bound" in warning for warning in warnings_for(rule)) == warned


@pytest.mark.parametrize(
    ("text", "ms"), [("500ms", 500), ("1h30m", 5_400_000), ("2d", 172_800_000), ("0s", 0)]
)
def test_durations(text, ms):
    assert (parse_duration(text), format_duration(ms)) == (ms, text)


@pytest.mark.parametrize(
    ("texts", "said"),
    [
        ("labels: {severity: x}", "the label 'severity' is set by oncewatch"),
        ("labels: {my-team: x}", "'my-team' must be letters"),
        ("annotations: {a: '{{ cel }}'}", "cannot fill in 'cel'; did you mean 'cell'"),
        ("annotations: {a: {{ cell }}}", "put it in quotes"),
    ],
)
def test_a_label_that_could_not_be_sent_is_refused(tmp_path, texts, said):
    rule = f"{{name: r, sequence: [a], by: cell, incident: {{at_least: 1, {texts} }} }}"
    (tmp_path / "rules.yaml").write_text(f"version: 1\nrules: [{rule}]")
    with pytest.raises(UsageError, match=said):
        load_rules(tmp_path / "rules.yaml")
