"""Planning comes to the same end whatever crashes, and talks only to neighbours."""

import random
from collections import deque

import pytest

from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.daemon.attempts import Attempts

TOPOLOGY = load_topology("service")
LINKS = [(link.tail, link.head) for link in TOPOLOGY.links]


def plan_with_faults(rng, faults):
    nodes = {node: Attempts(TOPOLOGY.view(node), has_plan=False) for node in TOPOLOGY.nodes}
    queues, plans = {}, {}

    def flush(node):
        for peer, step in nodes[node].drain():
            queues[node, peer].append(step)  # a KeyError for anyone but a neighbour
        if (planner := nodes[node].planner) and planner.plan:
            assert plans.setdefault(node, planner.plan) == planner.plan

    def reconnect(link):
        for node, peer in (link, link[::-1]):
            nodes[node].disconnect(peer)
            queues[node, peer] = deque()
        for node, peer in (link, link[::-1]):
            nodes[node].connect(peer)
            flush(node)

    def run(steps):
        for _ in range(steps):
            if not (busy := [ends for ends, queue in queues.items() if queue]):
                return
            sender, receiver = ends = rng.choice(busy)
            nodes[receiver].receive(sender, queues[ends].popleft())
            flush(receiver)

    for link in LINKS:
        reconnect(link)
    for _ in range(faults):
        run(rng.choice([1, 10, 100, 290, 1000]))
        node = rng.choice(TOPOLOGY.nodes)
        own = [link for link in LINKS if node in link]
        if rng.random() < 0.3:
            reconnect(rng.choice(own))
            continue
        if rng.random() < 0.4:
            plans.pop(node, None)
        nodes[node] = Attempts(TOPOLOGY.view(node), has_plan=node in plans)
        for link in own:
            reconnect(link)
    run(100_000)
    assert not any(queues.values())
    return plans


@pytest.fixture(scope="module")
def undisturbed():
    return plan_with_faults(random.Random(0), 0)


@pytest.mark.parametrize("seed", range(8))
def test_kills_wipes_and_cuts_lead_to_the_same_plan(seed, undisturbed):
    assert len(undisturbed) == len(TOPOLOGY.nodes)
    assert plan_with_faults(random.Random(seed), 4) == undisturbed
