"""Whatever crashes, the nodes that are up come to one plan, and talk only to their neighbours."""

import random
from collections import deque
from dataclasses import replace

import pytest

from _sketchcast_coordinator.research.planning.runner import exchange
from _sketchcast_coordinator.topology.model import Link
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.planning.attempts import Attempts
from _sketchcast_node.planning.planner import Planner

BUTTERFLY = load_topology("butterfly").with_caching("none")


class Network:
    """Links keep their order, and are otherwise as slow as the random generator likes."""

    def __init__(self, topology, seed=0, off=()):
        self.topology, self.rng = topology, random.Random(seed)
        self.nodes, self.stored, self.queues, self.messages = {}, {}, {}, 0
        for node in topology.nodes:
            if node not in off:
                self.start(node)

    def start(self, node):
        # A clock that jumps about: a source may come back with lower numbers than it has used.
        number = self.rng.randrange(1, 20)
        self.nodes[node] = Attempts(self.topology.view(node), self.stored.get(node), number)
        self.link_up()

    def stop(self, node):
        for ends in [ends for ends in self.queues if ends[0] == node]:
            self.cut(*ends)
        self.stored[node] = self.nodes.pop(node).outcome

    def link_up(self):
        for link in self.topology.links:
            ends = (link.tail, link.head)
            if ends not in self.queues and set(ends) <= set(self.nodes):
                self.queues[ends], self.queues[ends[::-1]] = deque(), deque()
                for node, peer in (ends, ends[::-1]):
                    self.nodes[node].connect(peer)
                    self.flush(node)

    def cut(self, *ends):
        for node, peer in (ends, ends[::-1]):
            del self.queues[node, peer]
            self.nodes[node].disconnect(peer)
            self.flush(node)

    def flush(self, node):
        for peer, *message in self.nodes[node].drain():
            self.queues[node, peer].append(message)  # a KeyError for anyone but a neighbour

    def run(self, steps=200_000):
        """Returns whether all has come to rest."""
        idle = 0
        for _ in range(steps):
            busy = [ends for ends, queue in self.queues.items() if queue]
            idle = 0 if busy else idle + 1
            if idle > 30:
                return True
            if not busy or self.rng.random() < 0.05:
                for name, node in self.nodes.items():
                    node.tick()
                    self.flush(name)
                continue
            sender, receiver = ends = self.rng.choice(busy)
            self.nodes[receiver].receive(sender, *self.queues[ends].popleft())
            self.flush(receiver)
            self.messages += 1
        return False

    def plans(self):
        assert self.run()
        planned = {name: node.outcome for name, node in self.nodes.items() if node.is_planned}
        assert len({outcome.id for outcome in planned.values()}) == 1
        return {name: outcome.plan for name, outcome in planned.items()}


def planned_alone(topology):
    planners = {node: Planner(topology.view(node)) for node in topology.nodes}
    deque(exchange(planners), 0)
    return {node: planner.plan for node, planner in planners.items()}


def without(topology, *gone):
    return replace(
        topology,
        terminals=tuple(t for t in topology.terminals if t not in gone),
        links=tuple(k for k in topology.links if not {k.tail, k.head} & set(gone)),
    )


@pytest.fixture(scope="module")
def undisturbed():
    return planned_alone(BUTTERFLY)


def disturb(network):
    rng = network.rng
    for _ in range(6):
        network.run(rng.choice([1, 5, 20, 50, 100, 400]))
        node = rng.choice(network.topology.nodes)
        if node not in network.nodes:
            network.start(node)
        elif rng.random() < 0.3 and network.queues:
            network.cut(*rng.choice(list(network.queues)))
            network.run(rng.choice([0, 10, 100]))
            network.link_up()
        else:
            network.stop(node)
            if rng.random() < 0.4:
                network.stored.pop(node)
            if rng.random() < 0.6:
                network.start(node)
    for node in network.topology.nodes:
        if node not in network.nodes:
            network.start(node)


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 40), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_kills_wipes_and_cuts_lead_to_the_same_plan(seeds, undisturbed):
    for seed in seeds:
        disturb(network := Network(BUTTERFLY, seed))
        assert network.plans() == undisturbed, seed


def test_the_nodes_that_are_up_plan_and_plan_again_when_one_returns(undisturbed):
    network = Network(BUTTERFLY, off=["t2"])
    assert network.plans() == planned_alone(without(BUTTERFLY, "t2"))
    network.start("t2")
    assert network.plans() == undisturbed


def test_a_node_that_the_source_cannot_reach_is_left_out():
    cut_off = {k.head for k in BUTTERFLY.links if k.tail == "3"}
    plans = Network(BUTTERFLY, off=["3"]).plans()
    assert plans == planned_alone(without(BUTTERFLY, "3", *cut_off))


def test_links_too_narrow_for_the_rate_are_planned_for_a_lower_one():
    links = (Link("s", "r", 100), Link("r", "t", 100), Link("s", "t", 3))
    topology = replace(BUTTERFLY, links=links, terminals=("t",), rate=80)
    network = Network(topology, off=["r"])
    plan = network.plans()["s"]
    assert plan.converged and plan.links[0].stripes == plan.g and plan.links[0].rate < 3
    network.start("r")
    assert network.plans() == planned_alone(topology)


def test_a_node_that_leaves_or_restarts_causes_no_planning(undisturbed):
    network = Network(BUTTERFLY)
    network.run()
    outcome = network.nodes["s"].outcome
    for node in BUTTERFLY.nodes:
        network.messages = 0
        network.stop(node)
        network.run()
        network.start(node)
        assert network.plans() == undisturbed
        assert network.nodes["s"].outcome is outcome
        assert network.messages < 10 * len(BUTTERFLY.links)


def test_views_may_change_one_node_at_a_time():
    network = Network(BUTTERFLY)
    network.run()
    links = (*BUTTERFLY.links, Link("t1", "t3", 9))
    wider = replace(BUTTERFLY, links=links, terminals=(*BUTTERFLY.terminals, "t3"), rounds=7)
    for node in network.rng.sample(BUTTERFLY.nodes, len(BUTTERFLY.nodes)):
        network.nodes[node].configure(wider.view(node))
        assert network.nodes[node].outcome and not network.nodes[node].is_planned
        network.flush(node)
        network.run(150)
    network.topology = wider
    network.start("t3")
    assert network.plans() == planned_alone(wider)


@pytest.mark.parametrize("payload", [b"", b"\1", b"\1\x92\xa5Start\x80", b"\1\x92\x90\x80"])
def test_a_malformed_signal_is_refused(payload):
    with pytest.raises(ProtocolError, match="malformed"):
        Attempts(BUTTERFLY.view("s"), None).receive("1", 1, payload)
