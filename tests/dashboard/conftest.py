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
def browser():
    """Per module, since playwright holds an event loop that other tests would trip over."""
    from playwright.sync_api import Error, expect, sync_playwright

    expect.set_options(timeout=60_000)
    installed = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=next(installed, None))
        except Error:
            if os.environ.get("CI") == "true":
                raise
            pytest.skip("no Chromium; install it, or run `playwright install chromium`")
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A fresh tab. A script error, a dialog or a breach of the page's policy fails the test."""
    page = browser.new_page(viewport={"width": 1280, "height": 800}, reduced_motion="reduce")
    faults = []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on(
        "console",
        lambda message: (
            message.type == "error"
            and not message.text.startswith("Failed to load resource")
            and faults.append(message.text)
        ),
    )
    yield page
    page.close()
    assert not faults
