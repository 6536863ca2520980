import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.api.harness import serving, unavailable
from tests.dashboard.driver import Dashboard

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    """One for each module: while Playwright runs, it owns this thread's event loop."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        unavailable("the browser tests need chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def dashboard(browser):
    """A fresh tab. Every test also shows that the page logs no error and calls nothing but its controller."""
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        board = Dashboard(context.new_page())
        yield board
        assert board.faults == []
        assert [call.url for call in board.calls if not call.url.startswith(f"{board.origin}/")] == []


@pytest.fixture
def api(dashboard):
    """A fresh controller in this process. The tab closes first, so that it never misses the controller."""
    with serving() as api:
        yield api
        dashboard.page.close()
