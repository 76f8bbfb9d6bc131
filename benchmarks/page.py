"""A real job with many incidents open: its page, its status, and how soon it takes up a change."""

import json
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from benchmarks.contenders import ONCEWATCH
from benchmarks.timing import Figures, run
from oncewatch.job.status.files import StatusFiles
from oncewatch.operators.records import iso
from tests.support.browser import FLAGS
from tests.support.runs import LiveJob, free_port, kill_tree

_CELLS_PER_SITE = 20


def crowded_page(folder: Path, cells: int, incidents: int) -> Figures:
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "in").mkdir(parents=True)
    rules, inventory, work = (folder / name for name in ("rules.yaml", "cells.csv", "work.csv"))
    share = {"per": "site", "at_least": "25%", "until": ["up"]}
    rule = {"name": "down", "sequence": ["a", "b"], "within": "1m", "by": "cell", "incident": share}
    rules.write_text(json.dumps({"version": 1, "rules": [rule]}))
    listed = "site,cell\n" + "".join(f"s{n // _CELLS_PER_SITE},c{n}\n" for n in range(cells))
    inventory.write_text(listed)
    work.write_text("start,end,site\n")
    flags = [
        "--rules",
        rules,
        "--inventory",
        inventory,
        "--maintenance",
        work,
        "--watch",
        "--follow",
    ]
    flags += ["--input", folder / "in", "--out", folder / "out", "--state", folder / "state"]
    flags += [
        "--max-delay",
        "1s",
        "--checkpoint-interval",
        "5s",
        "--page-port",
        port := free_port(),
    ]
    job, status = LiveJob(folder / "job.txt", *flags), StatusFiles(folder / "state", {})

    def seconds_until(path: Path, text: str, is_done: Callable[[], bool]) -> float:
        start = time.perf_counter()
        path.write_text(text)
        job.wait(is_done)
        return round(time.perf_counter() - start, 1)

    def opened() -> int:
        return sum(incident["status"] == "opened" for incident in status.incidents())

    try:
        job.started()
        now, hit = time.time_ns() // 1_000_000, range(0, incidents * _CELLS_PER_SITE, 4)
        alarms = (f"{now - 1000},a,c{cell}\n{now},b,c{cell}\n" for cell in hit)
        text = "time,alarm,cell\n" + "".join(alarms)
        figures = {
            "all open s": seconds_until(folder / "in/1.csv", text, lambda: opened() == incidents)
        }
        time.sleep(20)
        figures |= _browsed(f"http://127.0.0.1:{port}")
        figures["status s"] = round(run([*ONCEWATCH, "status", str(folder / "state")]).seconds, 1)
        # Each change resolves one incident, and is timed until the status no longer has that.
        last = f"s{incidents - 1}"
        window = f"start,end,site\n{iso(now)},{iso(now + 86_400_000)},{last}\n"
        figures["maintenance s"] = seconds_until(work, window, lambda: opened() == incidents - 1)
        time.sleep(20)
        grown = f"{listed}s{incidents - 2},new\n"
        figures["inventory s"] = seconds_until(inventory, grown, lambda: opened() == incidents - 2)
        time.sleep(20)
        text = json.dumps({"version": 1, "rules": [rule, rule | {"name": "new"}]})
        figures["rules s"] = seconds_until(rules, text, lambda: len(status.rules() or ()) == 2)
        return figures
    finally:
        kill_tree(job.process)


def _browsed(url: str) -> Figures:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        page, start = browser.new_page(), time.perf_counter()
        page.goto(url)
        expect(page.locator("#incidents tbody tr")).to_have_count(100, timeout=60_000)
        shown = time.perf_counter()
        page.fill("#search", "s4321")
        expect(page.locator("#incidents tbody tr")).to_have_count(1, timeout=60_000)
        return {
            "opens s": round(shown - start, 1),
            "finds s": round(time.perf_counter() - shown, 1),
        }
