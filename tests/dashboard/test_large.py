"""The page on 47 nodes, and in states that are hard to hold still. Its requests are mocked."""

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
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.protocol.rest import FileStatus, LinkBytes, Progress, Published

pytestmark = pytest.mark.slow

GERMANY = load_topology(str(Path(__file__).parents[1] / "data/topologies/germany50.yaml"))
STATIC = Path(assets.__file__).with_name("static")
URL = "http://127.0.0.1:8"  # never reached: the test answers every request in the browser
SIZE = 64 << 20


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


def answers(unusual=(), under_way=()):
    drawing, nodes = draw(GERMANY), {name: node_state(name) for name in GERMANY.nodes}
    carried = [
        LinkBytes(tail=link.tail, head=link.head, bytes=340_000, form="sketch")
        if link.head in GERMANY.caches
        else LinkBytes(tail=link.tail, head=link.head, bytes=SIZE // 2, form="whole")
        for link in GERMANY.links
    ]
    version = {"name": "db", "version": 7, "size": SIZE, "seconds": 1}
    state = State(
        drawing=drawing.id,
        name=GERMANY.name,
        ready=not unusual,
        scheme="paper",
        caching="edge+peer",
        offers_given=False,
        nodes=list((nodes | {node.name: node for node in unusual}).values()),
        links=[LinkState(rate=1.4, stripes=8, connected=True, traffic=0)] * len(carried),
        plan=Totals(cost=900, iterations=10, converged=False, g=16),
        trace=((5, 1e6), (10, 900)),
        under_way=under_way,
        delivered=[Delivered(id="a", whole_bytes=SIZE, sketch_bytes=1, baseline=SIZE, **version)],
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
        route.fulfill(json=state.model_copy(update={"links": links}).model_dump())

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
