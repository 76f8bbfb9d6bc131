"""A real browser."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.needs import program

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
"""Without these, Chromium calls home as it starts."""


@contextmanager
def opened(**options):
    """Yield a page, on which no script may fail."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)
        page, troubles = browser.new_page(**options), []
        page.on("pageerror", lambda error: troubles.append(error))
        yield page
        assert troubles == []
