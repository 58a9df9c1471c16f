"""The three networks of the paper over real sockets, under each kind of caching."""

import json
import os
import random
import signal
from dataclasses import replace

import pytest

from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_coordinator.topology.writing import dump_topology
from _sketchcast_node.planning.view import CacheCost
from tests.integration.harness import Cluster, by_link, eventually, rest, rewrite_pages, run

BLOCKS, EPSILON = 500, 10
SIZE, HEADERS = BLOCKS * 4096, 4096
FIRST = random.Random(1).randbytes(SIZE)


@pytest.fixture(
    scope="module",
    params=[
        "butterfly",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("service", "cdn")),
    ],
)
def setting(request, tmp_path_factory):
    with Cluster(request.param, tmp_path_factory.mktemp("up")) as cluster:
        yield cluster, load_topology(request.param), cluster.status()["plan"]


def test_daemons_reach_the_plan_that_one_process_does(setting):
    _, topology, plan = setting
    alone = json.loads(run("plan", topology.name, "--json").stdout)
    assert plan["cost"] == pytest.approx(alone["cost"], rel=1e-9)
    assert sorted(plan["caches"]) == sorted(alone["caches"])
    for ends, link in by_link(alone).items():
        assert by_link(plan)[ends]["rate"] == pytest.approx(link["rate"], rel=1e-9)
        assert by_link(plan)[ends]["stripes"] == link["stripes"]


def test_a_node_is_told_no_link_but_its_own(setting):
    cluster, topology, _ = setting
    for node in topology.nodes:
        own = {(k.tail, k.head) for k in topology.links if node in (k.tail, k.head)}
        known = {end for link in own for end in link} | set(topology.terminals)
        config = json.loads((cluster.data / node / "node.json").read_text())["config"]
        named = {n for n in topology.nodes if json.dumps(n) in json.dumps(config)}
        assert named == known
        assert set(by_link(cluster.status(node))) == own


@pytest.mark.parametrize("scheme", ["paper", "passthrough"])
@pytest.mark.parametrize("caching", ["none", "edge", "peer", "edge+peer"])
def test_each_link_carries_what_the_scheme_says(setting, caching, scheme):
    cluster, topology, _ = setting
    topology = replace(topology.with_caching(caching), scheme=scheme, cache_cost=CacheCost())
    plan = cluster.seed(dump_topology(topology))["plan"]
    assert bool(plan["caches"]) == (caching != "none")
    name, content = f"{caching} {scheme}", FIRST
    for version in range(3):
        content = rewrite_pages(content, EPSILON, version) if version else content
        links = by_link(cluster.publish(name, content, budget=f"{100 * EPSILON / BLOCKS}%"))
        for terminal in topology.terminals:
            assert cluster.copy(terminal, name).read_bytes() == content
        assert set(links) == set(by_link(plan))
        for (tail, head), planned in by_link(plan).items():
            share, sent = planned["stripes"] / plan["g"], links[tail, head]
            if not share:
                assert sent["bytes"] < HEADERS
            elif version and takes_sketches(head, plan, topology):
                assert sent["form"] == "sketch"
                assert sent["bytes"] <= 2 * EPSILON * 4096 * share + HEADERS
            else:
                assert sent["form"] == "whole"
                assert SIZE * share <= sent["bytes"] <= SIZE * share + HEADERS


def takes_sketches(node, plan, topology):
    if node in plan["caches"]:
        return True
    heads = [link["to"] for link in plan["links"] if link["from"] == node and link["stripes"]]
    passes = topology.scheme == "passthrough" and node not in topology.terminals
    return passes and all(takes_sketches(head, plan, topology) for head in heads)


def test_the_source_publishes_with_the_coordinator_killed(setting):
    cluster, topology, _ = setting
    coordinator = cluster.status()["pid"]
    os.kill(cluster.process.pid, signal.SIGSTOP)  # or it would bring the coordinator back
    try:
        os.kill(coordinator, signal.SIGKILL)
        for content in (FIRST, rewrite_pages(FIRST, 3)):
            cluster.publish("alone", content, url=cluster.urls["s"])
            assert all(cluster.copy(t, "alone").read_bytes() == content for t in topology.terminals)
        assert rest(cluster.urls["s"] + "/v1/plan")["links"]
    finally:
        os.kill(cluster.process.pid, signal.SIGCONT)
    assert eventually(lambda: (s := cluster.status())["ready"] and s)["pid"] != coordinator
