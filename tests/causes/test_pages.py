"""Which incidents page: replays, held against the definition."""

import csv
import random
import re
from collections import Counter

import pytest

from oncewatch.operators.records import iso, milliseconds
from tests.support.causes import (
    BEHIND,
    NODE_DOWN,
    Definition,
    Span,
    as_defined,
    node_rule,
    spans_of,
)
from tests.support.needs import shared
from tests.support.runs import Reading, write_csv, write_rules
from tests.support.streams import START

LINKS = [("core", "a"), ("core", "b"), ("a", "x"), ("a", "y"), ("b", "y")]


def replay(folder, rules, outages, links, header="upstream,downstream", **flags):
    """`outages` are (alarm, host, from, to) in seconds."""
    rows = [(START + 1000 * first, alarm, host, "major") for alarm, host, first, _ in outages]
    rows += [(START + 1000 * last, alarm, host, "cleared") for alarm, host, _, last in outages]
    rows.append((START + 10**6, "chat", "core", ""))
    alarms = write_csv(folder / "alarms.csv", "time,alarm,host,severity", rows)
    topology = write_csv(folder / "links.csv", header, links)
    rules = write_rules(folder / "rules.yaml", *rules)
    return Reading(rules, alarms, topology=topology, **flags).outcome()


def paged(outcome):
    return ", ".join(
        f"{' '.join(r['group'].values())} at {(milliseconds(r['time']) - START) // 1000}"
        for r in outcome.paged
    )


def downs(text):
    found = re.findall(r"(\w+) (\d+)-(\d+)", text)
    return [("node down", host, int(first), int(last)) for host, first, last in found]


@pytest.mark.parametrize(
    ("outages", "pages"),
    [
        ("a 0-100, x 5-105", "a at 30"),
        ("x 0-100, a 20-100", "a at 30"),
        ("x 0-100, a 40-100", "x at 30, a at 70"),
        ("a 0-100, x 5-200", "a at 30, x at 130"),
        ("a 0-100, y 5-100", "a at 30, y at 35"),
        ("a 0-100, b 2-100, y 5-100", "a at 30, b at 32"),
        ("a 0-10, a 20-25, x 0-100", "x at 30"),
        ("x 0-10", ""),
        ("x 0-30", ""),
        ("x 0-100, a 30-100", "a at 30"),
        ("core 0-100, stranger 1-100", "core at 30, stranger at 31"),
    ],
)
def test_the_manuals_table(tmp_path, outages, pages):
    assert paged(replay(tmp_path, [NODE_DOWN], downs(outages), LINKS)) == pages


def test_causes_change_no_incident_record(tmp_path):
    outages = downs("a 0-100, x 5-200, y 7-9")
    plain, held = (replay(tmp_path, [rule], outages, LINKS) for rule in (node_rule(), NODE_DOWN))
    assert plain.incidents == held.incidents and len(plain.incidents) == 6 and not plain.pages


def test_a_cut_fibre_is_a_cause(tmp_path):
    cut = node_rule("cut", "loss of light")
    rules = [cut, node_rule(caused_by=[BEHIND | {"rule": ["node-down", "cut"]}])]
    outages = [("loss of light", "F1", 2, 100), *downs("a 0-100, x 3-100")]
    links = [("core", "a", "F1"), ("a", "x", "")]
    assert paged(replay(tmp_path, rules, outages, links, "a,b,link", core=["core"])) == "F1 at 2"


@pytest.mark.parametrize(
    ("outages", "pages"),
    [
        ("a 20-190, x 25-195", ""),
        ("a 20-190, x 25-400", "x at 230"),
        ("a 20-400, x 25-400", "a at 230"),
        ("a 20-190, y 25-195", "y at 55"),
    ],
)
def test_planned_work_pages_nobody_and_hides_nothing_after_it(tmp_path, outages, pages):
    window = [(iso(START + 10_000), iso(START + 200_000), "a")]
    planned = write_csv(tmp_path / "planned.csv", "start,end,host", window)
    outcome = replay(tmp_path, [NODE_DOWN], downs(outages), LINKS, maintenance=planned)
    assert paged(outcome) == pages


def graph(pick):
    """Return a tree, a ring or a mesh."""
    size, kind = pick.randint(4, 11), pick.choice(["tree", "ring", "mesh"])
    links = [(pick.randrange(n), n) for n in range(1, size)]
    if kind == "ring":
        ring = pick.randint(3, size)
        links[: ring - 1] = [(n, (n + 1) % ring) for n in range(ring)]
    elif kind == "mesh":
        links += [tuple(pick.sample(range(size), 2)) for _ in range(pick.randint(1, size))]
    return [(f"n{a}", f"n{b}") for a, b in links]


def rules_with_causes(pick):
    def wait():
        return pick.choice([{}, {}, {"wait": "0s"}, {"wait": "10s"}, {"wait": "45s"}])

    mains = {"rule": "mains", "same": pick.choice(["site", "site", []])}
    both = BEHIND | {"rule": ["node-down", "card"]}
    of_nodes = pick.choice([[BEHIND], [BEHIND, mains], [both], [BEHIND, BEHIND | {"rule": "card"}]])
    of_cards = pick.choice([[BEHIND], [both, mains], [mains]])
    return [
        node_rule(caused_by=of_nodes, **wait()),
        node_rule("card", "card", caused_by=of_cards, **wait()),
        node_rule("mains", "mains", "site", **wait()),
        node_rule("slow", "slow", caused_by=[{"rule": ["node-down", "card"], "same": "host"}]),
    ]


def flapping(pick, hosts, alarms, step):
    outages = []
    for alarm, host in dict.fromkeys((pick.choice(alarms), host) for host in hosts):
        edges = sorted(pick.sample(range(0, 300, step), pick.choice([2, 2, 4, 8])))
        outages += [(alarm, host, *edges[n : n + 2]) for n in range(0, len(edges), 2)]
    return outages


def assert_as_defined(outcome, definition, spans):
    assert as_defined(outcome.pages) == definition.pages(spans, START + 10**6)
    pages = {r["id"]: milliseconds(r["time"]) for r in outcome.paged} | {"maintenance": 0}
    assert len(pages) == len(outcome.paged) + 1
    # The promise itself, second by second.
    uncovered, rules, roots, before = Counter(), {s.id: s.rule for s in spans}, {}, None
    for time in range(START, START + 400_000, 1000):
        now = [span for span in spans if span.opened <= time < span.resolved]
        roots, before = roots if now == before else definition.roots(now), now
        for own, causes in roots.items():
            is_covered = any(pages.get(each, time + 1) <= time for each in {own, *causes})
            uncovered[own] = 0 if is_covered else uncovered[own] + 1000
            assert uncovered[own] <= definition.wait_of(rules[own])


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_pages_are_as_defined_on_trees_rings_and_meshes(tmp_path, first):
    seen = Counter()
    for seed in range(first, first + 100):
        pick = random.Random(seed)
        links, rules, is_two_way = graph(pick), rules_with_causes(pick), pick.random() < 0.5
        nodes = sorted({node for link in links for node in link})
        cores = pick.choice([["n0"], ["n0"], pick.sample(nodes, 2)])
        sites = {host: pick.choice(["s1", "s2", "s3"]) for host in [*nodes, "stranger"]}
        flags = {"inventory": write_csv(tmp_path / "sites.csv", "host,site", sites.items())}
        work = [
            Span("maintenance", "node-down", {"host": host, "site": sites[host]}, *sorted(times))
            for host in pick.sample(nodes, pick.choice([0, 0, 1, 2]))
            for times in [pick.sample(range(START, START + 300_000, 5000), 2)]
        ]
        rows = [(iso(w.opened), iso(w.resolved), w.values["host"], w.rule) for w in work]
        flags["maintenance"] = write_csv(tmp_path / "work.csv", "start,end,host,rule", rows)
        hosts, alarms = pick.choices(list(sites), k=16), ["node down"] * 6 + ["card", "slow"]
        outages = flapping(pick, hosts, [*alarms, "mains"], pick.choice([1, 5, 10]))
        header = "a,b" if is_two_way else "parent,child"
        outcome = replay(tmp_path, rules, outages, links, header, core=cores, **flags)

        definition = Definition(rules, links + [(b, a) for a, b in links if is_two_way], cores)
        spans = spans_of(outcome.incidents, lambda g, s=sites: {"site": s.get(g.get("host"))} | g)
        assert_as_defined(outcome, definition, spans + work)
        seen.update(min(2, len(r.get("causes", ()))) for r in outcome.pages)
        seen.update("planned" for r in outcome.pages if "maintenance" in r)
    assert min(seen[0], seen[1], 5 * seen[2], 5 * seen["planned"]) > 200, seen


@pytest.mark.parametrize("name", ["bellsouth", "cogentco", "gtsce", "kdl"])
def test_pages_are_as_defined_on_a_real_network(tmp_path, name):
    with shared(f"data/topologies/{name}.csv").open() as file:
        _, *links = map(tuple, csv.reader(file))
    nodes, explained = sorted({node for link in links for node in link}), 0
    for seed in range(5):
        pick = random.Random(seed)
        cores = pick.sample(nodes, 1 + seed % 2)
        outages = flapping(pick, pick.sample(nodes, min(90, len(nodes) // 2)), ["node down"], 10)
        outcome = replay(tmp_path, [NODE_DOWN], outages, links, "a,b", core=cores)
        definition = Definition([NODE_DOWN], links + [(b, a) for a, b in links], cores)
        assert_as_defined(outcome, definition, spans_of(outcome.incidents))
        explained += sum(record["status"] == "explained" for record in outcome.pages)
    assert explained > 20
