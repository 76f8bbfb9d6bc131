"""The live page, in a real browser."""

import re
import subprocess
from contextlib import ExitStack

import psutil
import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from oncewatch.job.legend import legend_of
from oncewatch.job.plan import load_plan
from oncewatch.job.settings import load_settings
from oncewatch.job.status.files import STATUS_LEGEND, StatusFiles
from oncewatch.job.status.server import LOOPBACK, serving
from oncewatch.operators.causes.picture import Painter
from tests.support.boards import RULES, view
from tests.support.browser import FLAGS
from tests.support.needs import program
from tests.support.runs import (
    COMMAND,
    PATIENCE_S,
    eventually,
    free_port,
    kill_tree,
    write_csv,
    write_rules,
)
from tests.support.streams import START

HOSTILE = "</script><img src=x onerror=alert(1)>"
AHEAD_MS = -600_000
"""A status from the future stays fresh, however slow the test's machine is."""


@pytest.fixture
def server(tmp_path):
    with ExitStack() as stack:
        stack.url = stack.enter_context(serving(StatusFiles(tmp_path, {}), LOOPBACK, 0, None))
        yield stack


@pytest.fixture
def page():
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)
        page, troubles = browser.new_page(), []
        page.on("request", lambda r: r.url.startswith(f"http://{LOOPBACK}:") or troubles.append(r))
        page.on("pageerror", lambda error: troubles.append(error))
        yield page
        assert troubles == []


def test_the_page_follows_an_incident_and_says_when_it_is_stale(job, server, page):
    job.tell("matched", {RULES[0].state_id: 3})
    job.tell("rejected", "bad-time", 1, "", HOSTILE)
    job.tell("viewed", [view(1, HOSTILE, annotations={"runbook": HOSTILE}), view(2)])
    job.write(ago_ms=AHEAD_MS)
    page.goto(f"{server.url}/#{view(1)['id']}")
    expect(page.locator("#detail-title")).to_have_text(f"outage in {HOSTILE}")
    expect(page.locator("#evidence circle")).to_have_count(4)
    expect(page.locator("#steps")).to_contain_text("●hum●trip")
    expect(page.locator("#unmatched")).to_contain_text("<i>idle")
    assert page.locator("img, i").count() == 0 and HOSTILE in page.inner_text("#rejects")

    page.locator("#incidents tr", has_text="North").click()
    job.tell("viewed", [view(2, value=7), view(1, status="resolved")])
    job.write(ago_ms=AHEAD_MS - 1000)
    expect(page.locator("#detail-note")).to_contain_text("Now 7 of 40")
    expect(page.locator("#detail-locations span")).to_have_count(7)
    expect(page.locator("#recent tbody tr")).to_contain_text([HOSTILE])
    assert page.locator("#problems").is_hidden()

    job.write(ago_ms=60_000)
    expect(page.locator("#problems")).to_contain_text("The job is not running")
    expect(page.locator("#health")).to_have_text("stale")


def test_ten_thousand_incidents_are_sent_a_page_at_a_time_and_can_be_searched(job, server, page):
    job.tell(
        "viewed", [view(n, f"D{n}", severity="major" if n else "critical") for n in range(10_000)]
    )
    job.write(ago_ms=AHEAD_MS)
    page.goto(server.url)
    expect(page.locator("#incidents tbody tr")).to_have_count(100)
    expect(page.locator("#detail-title")).to_have_text("outage in D0")
    assert page.inner_text("#totals dd >> nth=0") == "10,000"
    assert len(requests.get(f"{server.url}/api/incidents", timeout=60).content) < 30_000
    page.fill("#search", "d4321-1")
    expect(page.locator("#incidents tbody tr")).to_have_text([re.compile("D4321")])


def test_serve_binds_to_loopback_only_reads_and_is_missed_when_it_ends(job, tmp_path, page):
    job.write(ago_ms=AHEAD_MS)
    url = f"http://{LOOPBACK}:{(port := free_port())}"
    process = subprocess.Popen([*COMMAND, "serve", tmp_path, "--page-port", str(port)])
    try:
        (listener,) = eventually(psutil.Process(process.pid).net_connections)
        assert listener.laddr == (LOOPBACK, port)
        assert requests.post(f"{url}/api/status", timeout=60).status_code == 405
        assert requests.get(f"{url}/manifest.json", timeout=60).status_code == 404
        assert requests.get(url, headers={"host": "other.example"}, timeout=60).status_code == 403
        page.goto(url)
        expect(page.locator("#period")).to_contain_text("As of")
    finally:
        kill_tree(process)
    expect(page.locator("#problems")).to_contain_text("server does not answer")
    expect(page.locator("#health")).to_have_text("stale")


def test_a_root_cause_comes_first_with_its_symptoms_folded_and_drawn(job, server, page):
    root, *symptoms = views = [view(n, f"D{n}", is_held=True) for n in range(2000)]
    job.tell("viewed", [*views[::-1], view(5000, "Apart", severity="critical")])
    standings = {own["id"]: {"paged": False, "causes": [root["id"]]} for own in symptoms}
    job.tell("explained", standings | {root["id"]: {"paged": True, "causes": []}})
    picture = Painter(None).draw((HOSTILE, ""), [], [("outage", "")] * 1999)
    job.tell("explained", {root["id"]: {"picture": picture}})
    job.write(ago_ms=AHEAD_MS)
    page.goto(server.url)
    places = page.locator("#incidents tbody td:nth-child(4)")
    expect(places).to_have_text(["D0", "Apart"])
    expect(page.locator("#network .node-label")).to_have_text([HOSTILE, "outage: 1,999"])
    page.get_by_role("button", name="1,999 symptoms").click()
    expect(places).to_have_text([*(f"D{n}" for n in range(101)), "Apart"])
    page.locator("#incidents tr", has_text="D17").click()
    expect(page.locator("#paging")).to_have_text("It has not paged. Root causes: outage in D0.")


def test_a_phone_shows_the_linked_incident_first_with_its_recorded_peak(
    job, server, page, tmp_path
):
    cells = [{"cell": f"Zürich {n}"} for n in range(130)]
    wide = view(7, value=4, locations=cells[:100], further_locations=cells[100:])
    job.tell("viewed", [wide, *(view(n, f"D{n}") for n in range(100, 250))])
    ending = {"status": "resolved", "peak": 6, "peak_time": wide["time"], "reason": "maintenance"}
    job.tell("viewed", [wide | ending, *(view(n, status="resolved") for n in range(100, 250))])
    job.write(ago_ms=AHEAD_MS)
    work = write_csv(
        tmp_path / "work.csv", "start,end,cell,note", [(START, 2 * START, "C7", "mast")]
    )
    rules = write_rules(tmp_path / "rules.yaml", {"name": "r", "sequence": ["a"], "by": "cell"})
    plan = load_plan(load_settings({"rules": rules, "maintenance": work}))
    (tmp_path / STATUS_LEGEND).write_bytes(legend_of(plan))

    page.set_viewport_size({"width": 390, "height": 760})
    page.goto(f"{server.url}/#{wide['id']}).")
    expect(page.locator("#detail-note")).to_contain_text("At its worst 6 of 40")
    expect(page.locator("#detail-note")).to_contain_text("maintenance")
    expect(page.locator("#detail-note")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    expect(page.locator("#maintenance")).to_contain_text("mast")
    expect(page.locator("#rules")).to_contain_text("hum > trip")

    page.fill("#search", "zurich  129")
    expect(page.locator("#recent tbody tr")).to_have_text([re.compile("North")])
    page.reload()
    expect(page.locator("#search")).to_have_value("zurich  129")
    page.goto(f"{server.url}/#?sort=-where")
    expect(page.locator("#recent tbody td:nth-child(4)").nth(1)).to_have_text("D249")
