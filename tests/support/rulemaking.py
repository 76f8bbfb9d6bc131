"""Seeded rules that use every key."""

_CONDITIONS = [
    {"severity": "Major"},
    {"severity": ["minor", "major"]},
    {"severity": {"not": "major"}},
    {"severity": {"like": "m?n*"}},
    {"severity": {"matches": "^m", "not": "minor"}},
    {"peers": {"at_least": 2}},
    {"peers": {"less_than": 2}},
    {"peers": {"not": {"more_than": 1, "at_most": 2}}},
    {"vendor": "acme"},
]


def _selector(pick, anything):
    selector = pick.choice(
        [{"alarm": "a"}] * 3
        + [{"alarm": "b"}] * 2
        + [{"alarm": ["A", "b"]}, {"like": "a*"}, {"like": ["?b", "x"]}, {"cleared": "a"}, anything]
        + [{"alarm": "x", "cleared": ["a", "b"]}]
    )
    return selector | ({"where": pick.choice(_CONDITIONS)} if pick.random() < 0.25 else {})


def any_rule(pick, name, spans, anything=None):
    """`spans` has the seconds to choose from. `anything` is the selector that every alarm fits."""

    def maybe(chance, key, value):
        return {key: value} if pick.random() < chance else {}

    def span(kind):
        return f"{pick.choice(spans[kind])}s"

    def selector():
        return _selector(pick, anything or {})

    sequence = [selector() for _ in range(pick.choice([1, 1, 2, 2, 3]))]
    sequence[0] = sequence[0] | maybe(0.2, "times", 2)
    rule = {"name": name, "sequence": sequence, "by": "cell"}
    if len(sequence) + ("times" in sequence[0]) > 1:
        rule["within"] = pick.choice([span("within")] * 4 + ["unlimited"])
    rule |= maybe(0.3, "frequency", "distinct") | maybe(0.4, "ties", "any-order")
    rule |= maybe(0.2, "unless", [selector()]) | maybe(0.1, "where", pick.choice(_CONDITIONS))
    rule |= maybe(0.25, "order", "any")
    for key, chance in (
        () if "order" in rule else (("not_followed_by", 0.45), ("not_preceded_by", 0.25))
    ):
        rule |= maybe(chance, key, selector() | {"for": span("absent")})
    incident = pick.choice(
        [
            {"at_least": pick.choice([1, 1, 2])},
            {"per": "district", "more_than": pick.choice([0, 1, 2])},
            {"per": "district", "at_least": 2, "count": "locations"},
            {"per": "district", "more_than": "40%"},
        ]
    )
    incident |= maybe(0.6, "until", [selector() for _ in range(pick.choice([1, 1, 2]))])
    incident |= maybe(0.6, "over", span("over"))
    incident |= maybe(0.35, "for", span("for")) | maybe(0.35, "keep_for", span("keep_for"))
    return rule | {"incident": incident}
