import json
from itertools import groupby

import pytest
from playwright.sync_api import sync_playwright

from oncewatch.job.legend import write_legend
from oncewatch.job.results import LEGEND
from tests.support.browser import FLAGS
from tests.support.causes import NODE_DOWN
from tests.support.needs import program
from tests.support.runs import Reading, oncewatch, write_csv, write_rules
from tests.support.streams import START

HOSTILE = "</script><img src=x onerror=alert(1)><b>$title"
SHARE = {"per": "district", "at_least": "50%", "over": "1h"}
RULES = [
    {"name": "pair", "sequence": ["a", "b"], "within": "1m", "by": "cell", "incident": SHARE},
    {
        "name": "<i>lone",
        "sequence": ["c"],
        "within": "1m",
        "by": "cell",
        "incident": {"at_least": 2},
    },
]


@pytest.fixture
def results(tmp_path):
    """A running job's folder: no summary, and a part file that is not committed yet."""
    cells = [("North", cell) for cell in ("C1", "C17", "C3", "C4")] + [("South", HOSTILE)]
    inventory = write_csv(tmp_path / "cells.csv", "district,cell", cells)
    pairs = [(0, "C1"), (10, "C17"), (20, "C3"), (200, "C1")]
    rows = [(START + 60_000 * m + n, a, cell) for m, cell in pairs for n, a in enumerate("ab")]
    rows += [(START + 5000, "c", HOSTILE), (START + 6000, "c", HOSTILE), (HOSTILE, "a", "C1")]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,cell", rows)
    reading = Reading(write_rules(tmp_path / "rules.yaml", *RULES), alarms, inventory=inventory)
    return saved(reading, tmp_path)


def saved(reading, tmp_path):
    streams = vars(reading.outcome()) | {"rejects": [r._asdict() for r in reading.rejects]}
    del streams["pending"], streams["has_pages"]
    for name, found in streams.items():
        (folder := tmp_path / "out" / name).mkdir(parents=True)
        (folder / "part-0.jsonl").write_text("".join(json.dumps(r) + "\n" for r in found))
        (folder / ".part-1.jsonl.inprogress").write_text('{"half": ')
    write_legend(tmp_path / "out", reading.plan)
    return tmp_path / "out"


@pytest.fixture
def browse(tmp_path):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)
        page, troubles, report = browser.new_page(), [], tmp_path / "page.html"
        page.on(
            "request", lambda request: request.url == report.as_uri() or troubles.append(request)
        )
        page.on("console", lambda message: message.type == "error" and troubles.append(message))
        page.on("pageerror", lambda error: troubles.append(error))

        def browse(folder):
            oncewatch("report", folder, "--out", report)
            page.goto(report.as_uri())
            return page

        yield browse
        assert troubles == []


def totals(page):
    page.wait_for_selector("body[aria-busy=false]", timeout=120_000)
    return page.locator("#totals dd").all_inner_texts()


def plotted(page, chart, axis):
    return page.locator(f"#{chart}").evaluate(f"chart => chart.data[0].{axis}")


def test_the_page_draws_the_results_and_filters_them(results, browse):
    page = browse(results)
    assert totals(page) == ["2", "1", "6", "4"]
    page.locator("#incidents tbody tr", has_text="North").click()
    assert page.inner_text("#detail-note").endswith("at 2 of 4: at least 50% over 1h.")
    assert plotted(page, "curve", "y") == [0, 1, 2, 3, 2, 1, 0, 0]
    assert "opens at 2" in page.text_content("#curve")
    assert page.locator("#evidence th").all_inner_texts() == ["Location", "a", "b"]
    assert page.locator("#evidence td:first-child").all_inner_texts() == ["C1", "C17"]
    assert plotted(page, "reasons", "x") == [1]

    page.fill("#location", "c1")
    assert totals(page) == ["1", "0", "2", "1"]
    page.fill("#location", "north")
    assert (totals(page)[2], plotted(page, "worst", "x")) == ("4", [2, 1, 1])
    page.select_option("#rule", "<i>lone")
    assert totals(page) == ["0", "0", "0", "0"]
    page.fill("#location", "")
    assert (totals(page)[2], sum(plotted(page, "history", "y"))) == ("2", 2)


def test_a_down_now_incident_is_drawn_with_its_deadlines_and_stops(tmp_path, browse):
    incident = {"per": [], "at_least": 2, "count": "locations", "for": "1m", "keep_for": "2m"}
    rule = {
        "name": "down",
        "sequence": ["a"],
        "by": "cell",
        "incident": incident | {"until": ["up"]},
    }
    rules = write_rules(
        tmp_path / "rules.yaml", rule | {"not_followed_by": {"alarm": "up", "for": "1m"}}
    )
    rows = [(0, "a", "C1"), (2, "up", "C1"), (3, "a", "C2"), (4, "a", "C3"), (9, "up", "C2")]
    rows = [(START + 60_000 * minute, *others) for minute, *others in [*rows, (30, "z", "C1")]]
    page = browse(
        saved(Reading(rules, write_csv(tmp_path / "a.csv", "time,alarm,cell", rows)), tmp_path)
    )
    assert totals(page) == ["1", "0", "3", "3"]
    assert page.inner_text("#detail-note").endswith("2 locations, for 1m, kept for 2m, until up.")
    assert [value for value, _ in groupby(plotted(page, "curve", "y"))] == [0, 1, 0, 1, 2, 1]
    assert page.locator("#evidence th").all_inner_texts() == [
        "Location",
        "a",
        "Deadline",
        "Stopped",
    ]
    cells = page.locator("#evidence td:not(:nth-child(2))").all_inner_texts()
    assert cells == ["C2", "+1m", "+6m", "C3", "+1m", "not yet"]


def test_a_legend_without_thresholds_gives_the_same_page(results):
    oncewatch("report", results)
    page, legend = (
        (results / "report.html").read_text(),
        json.loads(read := (results / LEGEND).read_text()),
    )
    assert legend.pop("thresholds")["at least 50% over 1h"]["over_ms"] == 3_600_000
    (results / LEGEND).write_text(json.dumps(legend))
    oncewatch("report", results)
    assert (results / "report.html").read_text() == page

    (results / LEGEND).write_text(read.replace("3600000", "7200000"))
    oncewatch("report", results)
    assert (results / "report.html").read_text() != page


def test_names_from_the_input_stay_text(results, browse):
    page = browse(results)
    totals(page)
    assert page.inner_text("#detail-title") == f"<i>lone in {HOSTILE}"
    assert HOSTILE in page.inner_text("#rejects")
    assert HOSTILE[:40] in page.text_content("#worst")
    assert "<i>lone" in page.text_content("#history")
    assert page.locator("img, b, i").count() == 0


def test_a_job_that_has_written_nothing_yet_gives_an_empty_page(tmp_path, browse):
    (tmp_path / "empty/frequencies").mkdir(parents=True)
    assert totals(browse(tmp_path / "empty")) == ["0"] * 4


def test_a_curve_that_lacks_its_occurrences_says_so(results, browse):
    (results / "frequencies/part-0.jsonl").unlink()
    page = browse(results)
    totals(page)
    assert "the curve is incomplete" in page.inner_text("#detail-note")


def test_a_wrong_folder_or_a_damaged_record_is_named(results, tmp_path):
    assert "holds no results" in oncewatch("report", tmp_path, status=2)
    (results / "incidents/part-1.jsonl").write_text("{")
    assert "part-1.jsonl:1 is not a JSON record" in oncewatch("report", results, status=2)


def test_maintenance_is_listed_and_left_out_of_curves_and_evidence(tmp_path, browse):
    cells = write_csv(
        tmp_path / "cells.csv",
        "district,site,cell",
        [("N", c[0], c) for c in ("A1", "B1", "C1", "D1")],
    )
    minutes = [(0, "A1"), (5, "B1"), (15, "C1")]
    rows = [(START + 60_000 * m + n, a, cell) for m, cell in minutes for n, a in enumerate("ab")]
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,cell", rows)
    work = write_csv(
        tmp_path / "work.csv", "start,end,site", [(START + 60_000, START + 600_000, "B")]
    )
    rules = write_rules(tmp_path / "rules.yaml", RULES[0])
    page = browse(saved(Reading(rules, alarms, inventory=cells, maintenance=work), tmp_path))
    assert totals(page) == ["1", "1", "3", "3"]
    assert page.inner_text("#detail-note").endswith(
        "1h. Grey bars mark maintenance at its locations."
    )
    assert page.locator("#evidence td:first-child").all_inner_texts() == ["A1", "C1"]
    assert "inside one: 1" in page.inner_text("#planned") and "site B" in page.inner_text(
        "#planned"
    )


def test_root_causes_come_first_with_their_symptoms_folded_and_drawn(browse, tmp_path):
    links = [("wan", "core"), ("wan", "apart"), *(("core", f"r{n}") for n in range(30))]
    links += [(f"r{n % 30}", f"c{n}") for n in range(3000)]
    hosts = ["apart", *(host for _, host in reversed(links[2:])), "core"]
    rows = [(START + n, "node down", host) for n, host in enumerate(hosts)]
    alarms = write_csv(
        tmp_path / "alarms.csv", "time,alarm,host", [*rows, (START + 10**5, "x", "")]
    )
    topology = write_csv(tmp_path / "links.csv", "parent,child", links)
    reading = Reading(write_rules(tmp_path / "rules.yaml", NODE_DOWN), alarms, topology=topology)
    page = browse(saved(reading, tmp_path))
    assert totals(page)[:2] == ["3,032", "2"]
    places = page.locator("#incidents tbody td:nth-child(5)")
    assert places.all_inner_texts() == ["core", "apart"]
    labels = page.locator("#network .node-label").all_text_contents()
    assert {"core", "wan", "r0", "100 nodes", "23 more nodes, 2,323 symptoms"} <= set(labels)
    page.get_by_role("button", name="3,030 symptoms").click()
    assert places.all_inner_texts()[:3] == ["core", "c2999", "c2998"]
