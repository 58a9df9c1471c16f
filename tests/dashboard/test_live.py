"""The routes and the page, against real daemons. Each test leaves the cluster as it found it."""

import json
import os
import random
import re
import signal
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from _sketchcast_coordinator.service import login
from tests.dashboard.network import LINKS, RELAY, SOURCE, TERMINALS
from tests.fleet.harness import Fleet
from tests.integration.harness import TOKEN, eventually, http, rest, rewrite_pages

pytestmark = pytest.mark.slow

CONTENT = random.Random(0).randbytes(1 << 20)
KEYED_ROUTES = [
    ("GET", "state"),
    ("GET", "drawing"),
    ("GET", "deliveries/0"),
    ("GET", "nodes/s"),
    ("PUT", "nodes/s/cache"),
    ("PUT", "choice"),
    ("PUT", "files/f"),
]


def make_key(token=TOKEN):
    return login.dashboard_link("", token).partition("=")[2]


@pytest.fixture
def expired_key(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(login, "_LIFETIME_SECONDS", -1)
        return make_key()


@pytest.fixture
def dashboard(page, cluster):
    page.goto(login.dashboard_link(cluster.url, TOKEN))
    expect(page.locator("#health")).to_have_text("4 nodes ready")
    return page


def node(page, name):
    return page.locator(".node").filter(has=page.get_by_text(name, exact=True))


def pick(page, name, content):
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Choose a file").click()
    chooser.value.set_files({"name": name, "mimeType": "text/plain", "buffer": content})


def expect_version(page, name, version, *, whole):
    """The page shows this version, which went whole over so many of the links."""
    expect(page.locator("#caption")).to_contain_text(f"{name}version {version},")
    expect(page.locator(".link.whole")).to_have_count(whole)
    expect(page.locator(".link:is(.sketch, .aligned)")).to_have_count(len(LINKS) - whole)


def choose(page, cluster, label, holds):
    page.get_by_role("radio", name=label, exact=True).check()
    eventually(lambda: (status := cluster.status())["ready"] and holds(status))
    expect(page.get_by_role("radio", name=label, exact=True)).to_be_checked()


def test_outside_a_fleet_nothing_is_called_a_replica(dashboard):
    dashboard.get_by_role("radio", name="Terminals").check()
    expect(dashboard.locator("#roster th").first).to_have_text("Terminal")
    expect(dashboard.get_by_label("Find a terminal")).to_be_visible()
    assert "replica" not in dashboard.locator("body").inner_text().lower()


def test_the_key_opens_the_dashboards_routes_and_no_others(cluster):
    key = make_key()
    assert http(f"{cluster.url}/dashboard/state", token=key)[0] == 200
    for url in (cluster.url, cluster.urls[SOURCE]):
        paths = rest(f"{url}/openapi.json")["paths"]
        assert not any("dashboard" in path for path in paths)
        public = [(m.upper(), p) for p in paths if p.startswith("/v1") for m in paths[p]]
        assert len(public) >= 5
        for method, path in [*public, ("GET", "/internal/activity")]:
            assert http(url + path.format(name="f", path="p"), method, token=key)[0] == 401, path
    assert http(f"{cluster.url}/dashboard/key", "POST", token=key)[0] == 401


def test_nothing_is_shown_or_changed_without_a_good_key(cluster, expired_key):
    elsewhere = {"Origin": "http://127.0.0.1:1"}
    for method, path in KEYED_ROUTES:
        url = f"{cluster.url}/dashboard/{path}"
        for key in (None, "nonsense", expired_key, make_key("another token")):
            assert http(url, method, token=key)[0] == 401, path
        assert http(url, method, headers=elsewhere, token=make_key())[0] == 403, path


def test_bad_requests_are_refused_with_their_cause(cluster):
    for method, path, body, status, cause in [
        ("PUT", "choice", b'{"caching": "all"}', 400, "caching"),
        ("PUT", "nodes/s/cache", b'{"enabled": "no"}', 400, "enabled"),
        ("PUT", "files/a%2Fb", b"", 400, "slash"),
        ("GET", "nodes/nobody", None, 404, "no node 'nobody'"),
        ("GET", "deliveries/0", None, 404, "history"),
        ("GET", "static/..%2Froutes.py", None, 404, "Not Found"),
    ]:
        got, _, answer = http(f"{cluster.url}/dashboard/{path}", method, body)
        assert (got, cause in json.loads(answer)["error"]) == (status, True), answer


def test_the_page_comes_with_a_strict_policy(cluster):
    status, headers, _ = http(cluster.url, token=None)
    policy = headers["Content-Security-Policy"]
    assert status == 200
    assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(
        policy.split("; ")
    )
    assert "unsafe" not in policy


def test_the_page_asks_for_the_token_and_keeps_only_a_key(page, cluster, expired_key):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(cluster.url)
    expect(page.locator("#login")).to_contain_text("SKETCHCAST_TOKEN")
    expect(page.get_by_label("Token")).to_be_focused()
    page.goto(f"{cluster.url}/#key={expired_key}")
    expect(page.locator("#login-fault")).to_contain_text("expired")
    assert page.url == f"{cluster.url}/"

    page.keyboard.type("wrong\n")
    expect(page.locator("#login-fault")).to_contain_text("not this cluster's token")
    page.keyboard.type(f"{TOKEN}\n")
    expect(page.locator(".node")).to_have_count(4)
    (stored,) = page.evaluate("Object.values({...localStorage, ...sessionStorage})")
    assert login.is_dashboard_key(TOKEN, stored)
    assert page.context.cookies() == []
    page.reload()
    expect(page.locator(".node")).to_have_count(4)
    assert all(url.startswith(f"{cluster.url}/") and TOKEN not in url for url in requested)


def test_a_file_goes_whole_and_then_sketched_and_names_stay_text(dashboard, cluster):
    page, name = dashboard, "<svg onload=alert(1)> 5%?#.bin"
    expect(page.locator("#network-name")).to_have_text("<b>net")
    expect(page.locator(".label .load")).to_have_text(["1 of 2"] * 3)
    expect(page.locator("#cost .figure")).to_contain_text(f"{cluster.status()['plan']['cost']:.5g}")
    expect(page.locator("#cost polyline")).to_have_count(1)

    pick(page, name, CONTENT)
    expect_version(page, name, 1, whole=3)
    expect(page.locator("#bytes .figure")).to_contain_text("100% of 3.15 MB")
    page.emulate_media(reduced_motion="no-preference")
    page.evaluate("""() => {
        window.packets = new Set();
        const note = (changes) => changes.forEach((c) => packets.add(c.target.classList[1]));
        const moves = {subtree: true, attributeFilter: ["transform"]};
        new MutationObserver(note).observe(document.querySelector("#packets"), moves);
    }""")
    pick(page, name, changed := rewrite_pages(CONTENT, 2))
    expect_version(page, name, 2, whole=0)
    assert eventually(lambda: page.evaluate("[...packets]")) == ["sketch"]
    page.emulate_media(reduced_motion="reduce")
    expect(page.locator("#outcome")).to_have_text(f"Version 2 of {name} is at every terminal.")
    for terminal in TERMINALS:
        assert cluster.copy(terminal, name).read_bytes() == changed
        expect(node(page, terminal)).to_have_accessible_name(
            f"{terminal}: terminal, κ 1.00 · δ 1, caching, v2"
        )

    page.get_by_role("button", name=f"{name} version 1:").click()
    expect_version(page, name, 1, whole=3)
    page.get_by_role("button", name="Back to the newest").click()
    expect_version(page, name, 2, whole=0)
    node(page, RELAY).click()
    expect(page.locator("#facts")).to_contain_text(name)
    expect(page.locator("#inspected")).to_have_text(f"Node {RELAY}")
    assert page.locator("main img, [onload], [onerror]").count() == 0


def test_dropped_files_are_published_and_a_refusal_is_shown(dashboard, cluster):
    drop = """(name) => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File(["dropped"], name));
        document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
    }"""
    dashboard.evaluate(drop, "back\\slash")
    expect(dashboard.locator("#outcome")).to_contain_text("holds a slash")
    dashboard.evaluate(drop, "note")
    expect(dashboard.locator("#outcome")).to_contain_text("Version 1 of note")
    assert cluster.copy(TERMINALS[0], "note").read_bytes() == b"dropped"


def test_a_cache_is_taken_and_given_back_by_keyboard(dashboard, cluster):
    page = dashboard
    cluster.publish("kept", CONTENT)
    node(page, SOURCE).focus()
    for key in ("ArrowRight", "ArrowRight", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    terminal = page.locator("#inspected").inner_text().removeprefix("Node ")
    assert terminal in TERMINALS
    expect(page.locator("#raw-status")).to_contain_text(f'"pid": {cluster.status(terminal)["pid"]}')
    expect(page.locator("#raw-plan")).to_contain_text('"delta": 1')

    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(node(page, terminal)).to_contain_text("cache taken")
    assert not cluster.status(terminal)["caching"]
    cluster.publish("kept", rewrite_pages(CONTENT, 1))
    expect_version(page, "kept", 2, whole=2)

    page.keyboard.press("Enter")
    expect(node(page, terminal)).to_contain_text("caching")
    assert cluster.status(terminal)["caching"]
    page.keyboard.press("Escape")
    expect(page.locator("#inspector")).to_be_hidden()
    expect(node(page, terminal)).to_be_focused()


def test_caching_and_scheme_are_switched(dashboard, cluster):
    page, name = dashboard, "dashboard-sample.bin"
    expect(page.get_by_role("radio", name="Peer", exact=True)).to_be_checked()
    page.get_by_role("button", name="Send a sample").click()
    expect_version(page, name, 1, whole=3)
    choose(page, cluster, "Paper", lambda status: status["scheme"] == "paper")
    page.get_by_role("button", name="Change 1% of the sample").click()
    expect_version(page, name, 2, whole=1)

    for label, caches in [
        ("None", set()),
        ("Edge", {RELAY}),
        ("Edge + peer", {RELAY, *TERMINALS}),
        ("Peer", set(TERMINALS)),
    ]:
        choose(page, cluster, label, lambda status, c=caches: set(status["plan"]["caches"]) == c)
        expect(page.locator(".node.cache-on")).to_have_count(len(caches))
    assert cluster.status()["scheme"] == "paper"
    choose(page, cluster, "Passthrough", lambda status: status["scheme"] == "passthrough")


def test_a_frozen_node_shows_as_down_until_it_is_back(dashboard, cluster):
    pid = rest(f"{cluster.url}/dashboard/nodes/{quote(RELAY, safe='')}")["status"]["pid"]
    os.kill(pid, signal.SIGSTOP)
    try:
        expect(node(dashboard, RELAY)).to_have_accessible_name(re.compile("relay, down"))
        expect(dashboard.locator("#health")).to_have_text("1 of 4 nodes down")
        expect(dashboard.locator(".link.cut")).to_have_count(3)
    finally:
        os.kill(pid, signal.SIGCONT)
    expect(dashboard.locator("#health")).to_have_text("4 nodes ready")


def test_a_fleet_from_its_first_replica_on(page, tmp_path):
    (site := tmp_path / "site").mkdir()
    text = "".join(f"<p>Line {i * i}</p>\n" for i in range(20_000))
    (site / "index.html").write_text(text)
    with Fleet(tmp_path) as fleet:
        page.goto(re.search(r"http\S+#key=\S+", fleet.source.output + fleet.source.log)[0])
        expect(page.locator("#roster")).to_contain_text("No replica has joined yet")
        page.get_by_role("radio", name="Network").check()
        expect(page.locator(".node")).to_have_count(1)
        page.get_by_role("radio", name="Replicas").check()

        fleet.join("near")
        far = fleet.join("far")
        fleet.wait_until_linked("near", "far")
        rows = page.locator("#roster tr:has(td)")
        fleet.source.run("publish", site)
        expect(rows).to_contain_text(
            ["farcurrentsite/ v1compressed", "nearcurrentsite/ v1compressed"]
        )

        far.kill()
        (site / "index.html").write_text("<h1>News</h1>" + text)
        fleet.source.run("publish", site, "--wait", "connected")
        expect(rows).to_contain_text(["1 version of site", "site/ v2aligned"])
        expect(rows.first).to_contain_text(re.compile(r"fardown.* s ago"))
        expect(page.locator("#caption")).to_contain_text(
            re.compile(r"aligned: 9[0-9.]+% saved; 1 rep")
        )

        pick(page, "note", b"typed")
        expect(page.locator("#outcome")).to_contain_text("at every terminal that is connected")
        fleet.source.run("remove", "site", "--wait", "connected")
        expect(page.locator("#names tr").last).to_contain_text("siteremoved")
