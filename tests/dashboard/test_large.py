"""The page on many nodes, and in states that are hard to hold still. Its requests are mocked."""

from itertools import combinations, count
from pathlib import Path

import pytest
from playwright.sync_api import expect

from _sketchcast_coordinator.service.dashboard import assets
from _sketchcast_coordinator.service.dashboard.drawing import draw
from _sketchcast_coordinator.service.dashboard.models import (
    Delivered,
    LinkState,
    NodeState,
    State,
    Totals,
)
from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.protocol.rest import FileStatus, LinkBytes, Progress, Published

pytestmark = pytest.mark.slow

GERMANY = load_topology(str(Path(__file__).parents[1] / "data/topologies/germany50.yaml"))
STATIC = Path(assets.__file__).with_name("static")
URL = "http://127.0.0.1:8"  # never reached: the test answers every request in the browser
SIZE = 64 << 20
NOW = 1_800_000_000


def node_state(name, state="ready", file_state="current", error=None):
    caches = name in GERMANY.caches
    file = FileStatus(
        name="db",
        version=7 if caches else None,
        size=SIZE,
        digest="00",
        newest=7,
        state=file_state,
        error=error,
    )
    role = "terminal" if name in GERMANY.terminals else "relay"
    return NodeState(
        name=name,
        has_storage=caches,
        url=None,
        role="source" if name == GERMANY.source else role,
        state=state,
        kappa=caches,
        delta=caches,
        caching=caches,
        files=[file],
    )


def link_states(topology, **plan):
    return [
        LinkState(tail=k.tail, head=k.head, capacity=k.capacity, connected=True, traffic=0, **plan)
        for k in topology.links
    ]


def answers(unusual=(), under_way=()):
    drawing, nodes = draw(GERMANY), {name: node_state(name) for name in GERMANY.nodes}
    carried = [
        LinkBytes(tail=link.tail, head=link.head, bytes=340_000, form="sketch")
        if link.head in GERMANY.caches
        else LinkBytes(tail=link.tail, head=link.head, bytes=SIZE // 2, form="whole")
        for link in GERMANY.links
    ]
    version = {"name": "db", "kind": "file", "version": 7, "size": SIZE, "seconds": 1}
    state = State(
        drawing=drawing.id,
        name=GERMANY.name,
        now=NOW,
        is_fleet=False,
        ready=not unusual,
        scheme="paper",
        caching="edge+peer",
        offers_given=False,
        nodes=list((nodes | {node.name: node for node in unusual}).values()),
        links=link_states(GERMANY, rate=1.4, stripes=8),
        files=nodes[GERMANY.terminals[0]].files,
        plan=Totals(cost=900, iterations=10, converged=False, g=16),
        trace=((5, 1e6), (10, 900)),
        under_way=under_way,
        delivered=[
            Delivered(
                id="a", ways={"whole": SIZE, "sketch": 1}, baseline=SIZE, lacking=0, **version
            )
        ],
    )
    delivery = Published(digest="00", links=carried, **version)
    return {"drawing": drawing, "state": state, "a": delivery}


@pytest.fixture
def served(page):
    """The answers by the last part of their path. One that is missing goes unanswered."""
    bodies = answers()

    def answer(route):
        name = route.request.url.rpartition("/")[2] or "index.html"
        if name in bodies:
            route.fulfill(json=bodies[name].model_dump(by_alias=True))
        elif (STATIC / name).exists():
            route.fulfill(path=STATIC / name)
        else:
            route.abort()

    page.route("**/*", answer)
    page.goto(f"{URL}/#key=any")
    expect(page.locator(".node")).to_have_count(47)
    return bodies


def test_47_nodes_fit_one_screen_and_nothing_overlaps(page, served):
    boxes = page.locator(".node, .label rect").evaluate_all(
        "(all) => all.map((element) => element.getBoundingClientRect().toJSON())"
    )
    view = page.locator("#viewport").evaluate("(view) => view.getBoundingClientRect().toJSON()")
    assert len(boxes) > 47
    assert page.locator(".link").count() == len(GERMANY.links)
    assert page.evaluate("document.documentElement.scrollHeight") == 800
    for box in boxes:
        assert view["left"] <= box["left"] < box["right"] <= view["right"]
        assert view["top"] <= box["top"] < box["bottom"] <= view["bottom"]
    for a, b in combinations(boxes, 2):
        beside = a["right"] <= b["left"] or b["right"] <= a["left"]
        assert beside or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]


def test_what_is_amiss_is_said_in_words(page, served):
    unusual = {
        "down": node_state("n1", "unreachable"),
        "planning": node_state("n0", "planning"),
        "lapsed": node_state("n12", file_state="lapsed"),
        "failed": node_state("t0", file_state="failed", error="<i>No space left"),
        "40%": node_state("t1", file_state="updating"),
    }
    progress = Progress(name="db", version=8, terminals={"t1": 40, "t2": 100})
    served.update(answers(unusual.values(), [progress]))
    for word, node in unusual.items():
        expect(page.locator(f'.node[data-key="{node.name}"] small')).to_have_text(word)
    expect(page.locator("#under-way")).to_contain_text("1 of 2 stored")
    expect(page.locator("#cost .figure")).to_contain_text("not converged")
    page.locator('.node[data-key="t0"]').click()
    expect(page.locator("#facts")).to_contain_text("failed: <i>No space left")


def test_a_link_moves_while_its_counter_grows_during_a_delivery(page, served):
    progress = Progress(name="db", version=8, terminals={"t1": 40})
    state = served["state"].model_copy(update={"under_way": [progress]})
    traffic = count(10_000, 10_000)

    def answer(route):
        busy = state.links[0].model_copy(update={"traffic": next(traffic)})
        links = [busy, *state.links[1:]]
        route.fulfill(json=state.model_copy(update={"links": links}).model_dump(by_alias=True))

    page.route("**/state", answer)
    expect(page.locator(".link:has(.moving)")).to_have_attribute("data-to", GERMANY.links[0].head)
    page.unroute("**/state")
    expect(page.locator(".moving")).to_have_count(0)


def test_a_click_counts_though_the_state_changes_during_it(page, served):
    page.locator('.node[data-key="t1"]').hover()
    page.mouse.down()
    served.update(answers([node_state("n1", "unreachable")]))
    expect(page.locator("#health")).to_have_text("1 of 47 nodes down")
    page.mouse.up()
    expect(page.locator("#inspected")).to_have_text("Node t1")
    expect(page.locator('.node[data-key="n1"]')).to_contain_text("down")


def test_the_page_outlasts_the_coordinator(page, served):
    state = served.pop("state")
    expect(page.locator("#health")).to_contain_text("the coordinator does not answer")
    page.get_by_role("radio", name="None").click()
    expect(page.locator("#notice")).to_contain_text("Cannot change the caching")
    served["state"] = state
    expect(page.locator("#health")).to_have_text("47 nodes ready")
    expect(page.get_by_role("radio", name="Edge + peer")).to_be_checked()


def fleet_answers(size=200):
    """A fleet in which web-7 is off, web-30 is stuck, and web-5 has recovered."""
    names = ["source", *(f"web-{i}" for i in range(1, size + 1))]
    links = tuple(Link(names[(i - 1) // 6], names[i], 1) for i in range(1, size + 1) if i != 7)
    topology = Topology("fleet", "source", tuple(names[1:]), links, 1, ())
    newest = {"version": 7, "newest": 7, "size": SIZE, "digest": "00", "error": None}
    site = FileStatus(
        name="site", kind="folder", state="current", way="aligned", bytes=4100, **newest
    )
    gone = FileStatus(name="old.db", kind="removed", state="current", **newest)
    old = site.model_copy(update={"version": 4, "way": None, "bytes": None})
    full = old.model_copy(update={"state": "failed", "error": "<i>No space left on device"})
    lagging = {"behind": {"site": 3}, "behind_seconds": 7300}
    unusual = {
        "source": {"role": "source"},
        "web-5": {"last_error": "its command failed", "last_error_at": NOW - 300},
        "web-7": {"state": "unreachable", "last_seen": NOW - 3 * 86400, "files": [old], **lagging},
        "web-30": {"files": [full], **lagging},
    }
    usual = {"role": "terminal", "state": "ready", "files": [site], "last_seen": NOW}
    version = {"name": "site", "kind": "folder", "version": 7, "size": SIZE, "seconds": 1}
    carried = [
        LinkBytes(tail=k.tail, head=k.head, bytes=4100, form="sketch", way="aligned") for k in links
    ]
    sums = {"ways": {"aligned": 4100 * len(links)}, "baseline": SIZE * len(links), "lacking": 2}
    drawing = draw(topology)
    state = answers()["state"].model_copy(
        update={
            "drawing": drawing.id,
            "is_fleet": True,
            "plan": None,
            "nodes": [
                NodeState(name=name, has_storage=True, url=None, **usual | unusual.get(name, {}))
                for name in names
            ],
            "links": link_states(topology, rate=None, stripes=None),
            "files": [site, gone],
            "delivered": [Delivered(id="b", **sums, **version)],
        }
    )
    return {
        "drawing": drawing,
        "state": state,
        "b": Published(digest="00", links=carried, **version),
    }


def test_of_200_replicas_those_in_trouble_come_first(page, served):
    served.update(fleet_answers())
    rows = page.locator("#roster tr:has(td)")
    expect(rows).to_have_count(200)
    assert [rows.nth(i).locator("td").all_inner_texts() for i in (0, 1, 6)] == [
        [
            "web-30",
            "failing",
            "site/ v4 of 7",
            "",
            "3 versions of site, 2 h",
            "now",
            "<i>No space left on device",
        ],
        ["web-7", "down", "site/ v4 of 7", "", "3 versions of site, 2 h", "3 d ago", ""],
        [
            "web-5",
            "current",
            "site/ v7",
            "aligned, 4.1 kB",
            "",
            "now",
            "5 min ago: its command failed",
        ],
    ]
    expect(page.locator("#caption")).to_contain_text("816 kB aligned: 99.99% saved; 2 replicas")
    expect(page.locator("#names td")).to_have_text(
        ["site/", "v7", "4.1 kB aligned", "2", "old.db", "removed", "", "0"]
    )
    for absent in ("#choices", "#cost"):
        expect(page.locator(absent)).to_be_hidden()
    assert page.evaluate("document.documentElement.scrollHeight") == 800

    page.get_by_role("button", name="2 behind").click()
    expect(rows).to_have_count(2)
    page.get_by_role("button", name="200 all").click()
    page.get_by_label("Find a replica").fill("WEB-19")
    expect(rows).to_have_count(11)
    page.get_by_role("button", name="old.db").click()
    expect(page.locator("#caption")).to_have_text("old.dbis removed")
    expect(rows.first).to_contain_text("old.db removed")

    page.get_by_role("radio", name="Network").check()
    expect(page.locator(".link")).to_have_count(199)
