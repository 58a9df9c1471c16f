"""Seeded random networks for the planner's tests and benchmarks."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from _sketchcast_coordinator.topology.flows import smallest_cut
from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_node.planning.view import CacheCost, LinkCost

Family = Literal["backbone", "wide", "mixed", "tight"]
FAMILIES: dict[Family, str] = {
    "backbone": "M/M/1 links of capacity 4 to 40, at 80% of the min-cut",
    "wide": "capacities over four orders of magnitude",
    "mixed": "all three link costs, with weights from 0 to 10",
    "tight": "at 99% of the min-cut",
}


def random_network(nodes: int, seed: int, family: Family = "backbone") -> Topology:
    """Points in a square, each fed by its two nearest neighbours that are closer to the source.

    Up to eight terminals and eight relays have storage. Terminals may relay, and relays may lead
    to no terminal.
    """
    random = np.random.default_rng([nodes, seed])
    points = random.random((nodes, 2))
    points = points[np.argsort(np.linalg.norm(points - points[0], axis=1))]
    capacity, cost = _link_makers(random, family)
    links = [
        Link(f"n{tail}", f"n{head}", capacity(), cost())
        for head in range(1, nodes)
        for tail in np.argsort(np.linalg.norm(points[:head] - points[head], axis=1))[:2]
    ]
    count = min(8, max(2, nodes // 5))
    caches = tuple(f"n{i}" for i in 1 + random.permutation(nodes - 1)[: 2 * count])
    terminals = caches[:count]
    rate = (0.99 if family == "tight" else 0.8) * smallest_cut(links, "n0", terminals).capacity
    weight = random.uniform(0.1, 1)
    return Topology(
        name=f"{family}-{nodes}-{seed}",
        source="n0",
        terminals=terminals,
        links=tuple(links),
        rate=rate,
        caches=caches,
        cache_cost=(
            CacheCost(kind="linear", weight=weight / rate)
            if seed % 2
            else CacheCost(kind="quadratic", weight=weight / rate**2)
        ),
    )


def _link_makers(
    random: np.random.Generator, family: Family
) -> tuple[Callable[[], float], Callable[[], LinkCost]]:
    def capacity() -> float:
        if family == "wide":
            return float(10 ** random.uniform(0, 4))
        return float(random.choice([4, 10, 25, 40]))

    def cost() -> LinkCost:
        if family != "mixed":
            return LinkCost()
        kind = random.choice(["mm1", "linear", "quadratic"]).item()
        return LinkCost(kind=kind, weight=random.choice([0, 0.1, 1, 1, 10]).item())

    return capacity, cost
