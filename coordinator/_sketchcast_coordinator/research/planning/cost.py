"""The paper's Ψ* of any rates and caches, in the topology's own unit."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from _sketchcast_coordinator.topology.model import Link, Topology


def link_cost(link: Link, rate: float) -> float:
    """The paper's f_ij. It is infinite on a full M/M/1 link."""
    kind, weight = link.cost.kind, link.cost.weight
    if kind == "mm1" and weight:
        return weight * rate / (link.capacity - rate) if rate < link.capacity else math.inf
    return weight * rate * (rate if kind == "quadratic" else 1)


def cache_cost(topology: Topology, node: str, stored: float) -> float:
    """The paper's f_i."""
    cost = topology.node_cache_costs.get(node, topology.cache_cost)
    return cost.weight * {"none": 0, "linear": stored, "quadratic": stored * stored}[cost.kind]


def sketch_cost(topology: Topology, link: Link) -> float:
    """The paper's f_ij(2ε)."""
    return link_cost(link, 2 * topology.change * topology.rate)


def network_cost(
    topology: Topology, rates: Mapping[tuple[str, str], float], caches: Collection[str]
) -> float:
    first_round = later_round = 0.0
    stored: dict[str, float] = defaultdict(float)
    for link in topology.links:
        rate = rates[link.tail, link.head]
        stored[link.tail] += rate
        whole = link_cost(link, rate)
        first_round += whole
        later_round += sketch_cost(topology, link) if link.head in caches else whole
    later_round += sum(cache_cost(topology, node, stored[node]) for node in sorted(caches))
    return first_round + (topology.rounds - 1) * later_round if topology.rounds > 1 else first_round
