"""Both pages against the output files, on the real log, in a real browser; and their one search."""

import json
import random
from collections import Counter
from itertools import groupby

import pytest
from playwright.sync_api import expect

from oncewatch.job.status.search import plain, terms_of
from oncewatch.operators.records import milliseconds
from tests.support.browser import opened
from tests.support.needs import ROOT, shared
from tests.support.runs import (
    PATIENCE_S,
    LiveJob,
    Reading,
    free_port,
    kill_tree,
    oncewatch,
    records,
    write_rules,
)

PHONE = {"viewport": {"width": 390, "height": 760}, "is_mobile": True, "has_touch": True}
RULES = [
    {
        "name": "chain",
        "sequence": ["0", "1"],
        "within": "5m",
        "by": "device_id",
        "incident": {"per": [], "at_least": 3, "over": "30m", "severity": "critical"},
    },
    {
        "name": "burst",
        "sequence": ["3"],
        "by": "device_id",
        "incident": {"at_least": 9, "over": "2h"},
    },
]
NAMES = ["Old Town", "Zürich", "Zu\u0308rich 2", "31", "131", "310", "North, NS5", "贵阳", "a.b"]


def has_all(terms, name):
    return all(term(plain(name)) for term in terms)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("31", ["31"]),
        ("10", []),
        (" old\u00a0 TOWN", ["Old Town"]),
        ("town old", ["Old Town"]),
        ("zurich", ["Zürich"]),
        ("zür", ["Zürich", "Zu\u0308rich 2"]),
        ("North, NS5", ["North, NS5"]),
    ],
)
def test_a_search_finds_what_a_person_means(text, found):
    terms = terms_of(text, set(map(plain, NAMES)))
    assert [name for name in NAMES if has_all(terms, name)] == found


def test_both_pages_search_alike():
    pick = random.Random(1)
    pieces = [*NAMES, " ", ",", "\u3000", "，", "1", "ü", "ß", "İ", "(", ".", "\u200b", "ＮＳ"]
    texts = ["".join(pick.choices(pieces, k=pick.randint(1, 3))) for _ in range(2000)]
    script = """([texts, names]) => texts.map((text) => {
        const terms = termsOf(text, new Set(names.map(plain)));
        return names.map((name) => terms.every((term) => term(plain(name))));
    })"""
    with opened() as page:
        page.add_script_tag(path=ROOT / "job/report/search.js")
        in_browser = page.evaluate(script, [texts, NAMES])
    known = set(map(plain, NAMES))
    assert in_browser == [[has_all(terms_of(t, known), n) for n in NAMES] for t in texts]


@pytest.mark.jvm
def test_the_report_shows_what_the_files_hold(tmp_path):
    out, rules = tmp_path / "out", write_rules(tmp_path / "rules.yaml", *RULES)
    flags = ["--input", shared("data/microwave/Alarm.csv"), "--map", "time=start_timestamp"]
    oncewatch("run", "--rules", rules, *flags, "--time-unit", "s", "--out", out)
    oncewatch("report", out)
    updates, incidents = records(out, "frequencies"), records(out, "incidents")
    ends = {own["id"]: own for own in incidents if own["status"] == "resolved"}
    starts = {own["id"]: own for own in incidents if own["status"] == "opened"}
    places = Counter(update["location"]["device_id"] for update in updates)
    expected = len(starts), len(starts) - len(ends), len(updates), len(places)
    url = (out / "report.html").as_uri()

    with opened() as page:
        page.goto(f"{url}#?sort=-peak")
        page.wait_for_selector("body[aria-busy=false]")
        assert page.locator("#totals dd").all_inner_texts()[:4] == [f"{n:,}" for n in expected]
        peaks = page.locator("#incidents tbody td:last-child").all_inner_texts()
        highest = sorted((own["peak"] for own in ends.values()), reverse=True)
        assert [int(peak.replace(",", "")) for peak in peaks[:50] if peak] == highest[:50]

        drawn = page.evaluate("""async () => {
            const { incidents, columns: { curveTimes, curveValues } } = await loadReport();
            const part = (all, curve) => [...all.subarray(...curve)];
            return incidents.map(({ id, curve }) =>
                [id, [part(curveTimes, curve), part(curveValues, curve)]]);
        }""")
        for own, curve in drawn:
            if end := ends.get(own):
                span = range(milliseconds(starts[own]["time"]), milliseconds(end["time"]) + 1)
                values = [value for time, value in zip(*curve, strict=True) if int(time) in span]
                assert max(values) == end["peak"] and min(values) == end["value"], json.dumps(end)
        assert max(len(list(groupby(curve[1]))) for _, curve in drawn) > 100

        short = next(own for own in places if sum(own in other for other in places) > 1)
        page.fill("#location", short)
        page.wait_for_url(f"**find={short}**")
        assert page.locator("#totals dd").all_inner_texts()[2:4] == [f"{places[short]:,}", "1"]

    with opened(**PHONE) as page:
        worst = max(ends.values(), key=lambda own: own["peak"])
        page.goto(f"{url}#{worst['id'].upper()}).")
        page.wait_for_selector("body[aria-busy=false]")
        assert f"Its peak was {worst['peak']:,}," in page.inner_text("#outcome")
        box = page.locator("#outcome").bounding_box()
        assert box["y"] > 0 and box["y"] + box["height"] < PHONE["viewport"]["height"]
        assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.jvm
def test_the_live_page_shows_what_the_files_hold(tmp_path, request):
    out, rules = tmp_path / "out", write_rules(tmp_path / "rules.yaml", *RULES)
    log, port = shared("data/microwave/Alarm.csv"), free_port()
    replay = Reading(rules, log, map=["time=start_timestamp"], time_unit="s").outcome()
    flags = ["--rules", rules, "--input", log, "--map", "time=start_timestamp", "--time-unit", "s"]
    flags += ["--follow", "--max-delay", "1s", "--state", tmp_path / "state", "--page-port", port]
    job = LiveJob(tmp_path / "job.txt", *flags, "--out", out)
    request.addfinalizer(lambda: kill_tree(job.process))
    job.wait(lambda: len(records(out, "incidents")) >= len(replay.incidents))
    incidents, updates = records(out, "incidents"), records(out, "frequencies")
    ends = {own["id"]: own for own in incidents if own["status"] == "resolved"}

    with opened() as page:
        expect.set_options(timeout=1000 * PATIENCE_S)
        page.goto(f"http://127.0.0.1:{port}/#?sort=-value")
        expect(page.locator("#totals dd").first).to_have_text(f"{len(incidents) - 2 * len(ends):,}")
        counts = Counter(update["rule"] for update in updates)
        occurrences = page.locator("#rules tbody td:nth-child(5)")
        expect(occurrences).to_have_text([f"{counts[rule['name']]:,}" for rule in RULES])
        expect(page.locator("#recent tbody tr")).to_have_count(len(ends))
        rows = page.locator("#recent tbody tr").evaluate_all(
            "rows => rows.map((row) => [row.dataset.id, [...row.cells].map((c) => c.textContent)])"
        )
        for own, (time, severity, rule, _, worst, reason) in rows:
            end = ends[own]
            assert (time, worst) == (end["time"][:19].replace("T", " "), f"{end['peak']:,}")
            assert (severity, rule, reason) == (end["severity"], end["rule"], end["reason"])
        assert ends[rows[0][0]]["peak"] == max(own["peak"] for own in ends.values())
