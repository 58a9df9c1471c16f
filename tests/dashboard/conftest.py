"""One browser and one small cluster for all tests here. The cluster's names look like markup."""

import os
import shutil

import pytest

from tests.dashboard.network import TOPOLOGY
from tests.integration.harness import Cluster


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with Cluster(TOPOLOGY, tmp_path_factory.mktemp("dashboard")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def tab():
    """Shared, since a window is dear; per module, since playwright holds the event loop."""
    from playwright.sync_api import Error, expect, sync_playwright

    expect.set_options(timeout=60_000)
    installed = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(
                executable_path=next(installed, None), args=["--disable-gpu"]
            )
        except Error:
            if os.environ.get("CI") == "true":
                raise
            pytest.skip("no Chromium; install it, or run `playwright install chromium`")
        yield browser.new_page(viewport={"width": 1280, "height": 800})
        browser.close()


@pytest.fixture
def page(tab):
    """A blank tab. A script error, a dialog or a breach of the page's policy fails the test."""
    faults = []

    def on_console(message):
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    listeners = {
        "console": on_console,
        "pageerror": lambda error: faults.append(error.message),
        "dialog": lambda dialog: faults.append(dialog.message),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    tab.emulate_media(reduced_motion="reduce")
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    tab.evaluate("sessionStorage.clear()")
    tab.goto("about:blank")
    tab.unroute_all(behavior="ignoreErrors")
    assert not faults
