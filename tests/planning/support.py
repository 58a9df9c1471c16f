"""Networks, and checks that share no code with the planner."""

import json
from collections import defaultdict
from functools import cache
from pathlib import Path

import networkx as nx
import pytest

from _sketchcast_coordinator.research.planning.runner import exchange, make_plan
from _sketchcast_coordinator.topology.reading import load_topology, parse_topology
from _sketchcast_node.planning.planner import Planner

DATA = Path(__file__).parent.parent / "data" / "topologies"
OPTIMA = json.loads((DATA / "optima.json").read_text())


@cache
def network(name):
    path = DATA / f"{name}.yaml"
    return load_topology(str(path) if path.exists() else name)


@cache
def planned(name):
    return make_plan(network(name))


def build(links, terminals=("t",), **keys):
    """A network from (tail, head, capacity) or (tail, head, capacity, cost kind, weight)."""
    rows = [
        {"from": tail, "to": head, "capacity": capacity}
        | ({"cost": {"kind": cost[0], "weight": cost[1]}} if cost else {})
        for tail, head, capacity, *cost in links
    ]
    document = {"source": "s", "terminals": terminals, "links": rows, **keys}
    return parse_topology(json.dumps(document).encode(), "test")


def planners_of(topology, method="proximal", seed=0):
    return {node: Planner(topology.view(node, method, seed)) for node in topology.nodes}


def finished(topology, method="proximal", seed=0):
    planners = planners_of(topology, method, seed)
    for _ in exchange(planners):
        pass
    return planners


def psi(topology, rates, kappa):
    """The paper's Ψ, term by term. `kappa` may leave out the nodes that do not cache."""

    def f(link, sigma):
        if link.cost.kind == "mm1" and link.cost.weight:
            assert sigma < link.capacity
            return link.cost.weight * sigma / (link.capacity - sigma)
        return link.cost.weight * sigma ** (2 if link.cost.kind == "quadratic" else 1)

    total = sum(f(link, rates[link.tail, link.head]) for link in topology.links)
    for node in topology.nodes[1:]:
        inbound = [link for link in topology.links if link.head == node]
        later = sum(f(link, rates[link.tail, node]) for link in inbound)
        if share := kappa.get(node, 0):
            cost = topology.node_cache_costs.get(node, topology.cache_cost)
            stored = sum(rate for (tail, _), rate in rates.items() if tail == node)
            storage = cost.weight * {"none": 0, "linear": stored, "quadratic": stored**2}[cost.kind]
            sketches = sum(f(link, 2 * topology.change * topology.rate) for link in inbound)
            later = (1 - share) * later + share * (storage + sketches)
        total += (topology.rounds - 1) * later
    return total


def smallest_flow(topology, capacities):
    graph = nx.DiGraph()
    graph.add_edges_from((*arc, {"capacity": size}) for arc, size in capacities.items())
    return min(nx.maximum_flow_value(graph, topology.source, t) for t in topology.terminals)


def stripes_of(plan):
    return defaultdict(int, {(link.tail, link.head): link.stripes for link in plan.links})


def check(topology, plan):
    """What every converged plan promises."""
    assert plan.converged
    assert set(plan.caches) <= set(topology.caches)
    assert plan.cost == pytest.approx(psi(topology, plan.rates, dict.fromkeys(plan.caches, 1)))
    for link, share in zip(topology.links, plan.links, strict=True):
        assert 0 <= share.rate < link.capacity
        assert 0 <= share.stripes <= (plan.g if share.rate else 0)
    billionths = {arc: round(rate / topology.rate * 1e9) for arc, rate in plan.rates.items()}
    assert smallest_flow(topology, billionths) >= 1e9 * (1 - 3e-5)
    assert smallest_flow(topology, stripes_of(plan)) >= plan.g
    if plan.rounded_cost is not None:
        rounded = {arc: count * topology.rate / plan.g for arc, count in stripes_of(plan).items()}
        expected = psi(topology, rounded, dict.fromkeys(plan.caches, 1))
        assert plan.rounded_cost == pytest.approx(expected)
